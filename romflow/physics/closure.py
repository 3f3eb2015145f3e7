"""What the RANS equations ask of a one-equation turbulence model.

With n for its variable nu_tilde, the eddy viscosity closes the stress and the heat flux, and

    d(rho n)/dt + div(rho u n) = rho source + div(diffusivity grad n) + drift . grad n.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from romflow.simd.functions import Number, Vector


class Closure(ABC):
    """Pointwise formulas. The class itself is compiled into the kernels; `viscosity` is always the molecular one."""

    #: nu_tilde over the molecular viscosity in the free stream and in all inflow.
    free_stream_ratio: ClassVar[float]
    #: The same ratio in a typical boundary layer, which scales the unknown.
    typical_ratio: ClassVar[float]

    @staticmethod
    @abstractmethod
    def eddy_viscosity(density_nu_tilde: Number, viscosity: Number) -> Number: ...

    @staticmethod
    @abstractmethod
    def diffusivity(density_nu_tilde: Number, viscosity: Number) -> Number: ...

    @staticmethod
    @abstractmethod
    def drift(density: Number, diffusivity: Number, density_slope: Vector, slope: Vector) -> Vector:
        """It is linear in the slopes of the density and of nu_tilde, which may be gradients or differences."""

    @staticmethod
    @abstractmethod
    def source(nu_tilde: Number, nu: Number, velocity_gradient: Vector, length: Number) -> Number:
        """Production minus destruction, per unit mass. It is taken at each node."""

    @staticmethod
    @abstractmethod
    def log_layer_value(friction_velocity: Number, distance: Number) -> Number:
        """nu_tilde at `distance` from a wall, which a wall function imposes."""
