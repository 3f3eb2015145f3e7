"""Which equations are solved, and the constants of one flow.

Units are the free stream's density and speed and the mesh's length. "Temperature" is pressure over density.

| Vector | Components |
|---|---|
| state | density, momentum (d), total energy, and with turbulence density * nu_tilde |
| gas state | density, velocity (d), pressure |
| primitives | the gas state, then nu_tilde with turbulence, the temperature with viscosity, the eddy viscosity |
"""

from typing import Literal, NamedTuple

from romflow.physics.closure import Closure

LowMach = Literal["none", "rieper", "weiss-smith"]


class Equations(NamedTuple):
    """The choices that are compiled into the kernels."""

    dimension: int
    viscous: bool
    closure: type[Closure] | None
    sutherland: bool = False
    #: Whether the viscous terms are taken on the edges, as on any mesh that is not simplicial.
    on_edges: bool = False
    #: Whether there is a body force.
    forced: bool = False

    @property
    def turbulent(self) -> bool:
        return self.closure is not None

    @property
    def pressure(self) -> int:
        """The position of the pressure among the primitives, and of the energy in the state."""
        return self.dimension + 1

    @property
    def gas(self) -> int:
        """The length of the gas state. It is also the position of the turbulence variable."""
        return self.dimension + 2

    @property
    def unknowns(self) -> int:
        """The length of the state. It is also the position of the temperature among the primitives."""
        return self.gas + self.turbulent

    @property
    def primitives(self) -> int:
        return self.unknowns + self.viscous + self.turbulent

    @property
    def differentiated(self) -> int:
        """How many of the primitives have nodal gradients."""
        return self.unknowns if self.on_edges else self.gas

    @property
    def velocity(self) -> slice:
        return slice(1, self.pressure)


class Scheme(NamedTuple):
    """The equations together with the way that the states on the two sides of an edge are reconstructed."""

    equations: Equations
    reconstruction: Literal["constant", "linear", "v6"]
    limited: bool
    low_mach: LowMach = "none"
    #: Whether Roe's flux and the reconstruction follow the shock sensor.
    strong_shocks: bool = False
    #: Whether the mesh has other cells than simplices.
    native: bool = False


class Constants(NamedTuple):
    """The numbers that can change without compiling again."""

    temperature: float  #: of the free stream, which is also its pressure
    viscosity: float  #: of the free stream: one over the Reynolds number
    sutherland: float  #: Sutherland's temperature over the free stream's
    dissipation: float  #: the factor on Roe's upwind term
    mach_cutoff: float = 1.0  #: the least reference Mach number of Roe's flux
    force_x: float = 0.0  #: per unit volume
    force_y: float = 0.0
    force_z: float = 0.0
