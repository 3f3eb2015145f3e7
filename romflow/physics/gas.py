"""A calorically perfect gas: p = (gamma - 1) (rho E - rho u.u / 2), with a constant viscosity or Sutherland's.

Sutherland (1893), "The viscosity of gases and molecular force", Phil. Mag. 36, 507-531.
"""

import numpy as np

from romflow.arrays import Floats
from romflow.physics.equations import Constants, Equations
from romflow.simd.functions import Number, Vector, sqrt, vector

GAMMA = 1.4
#: The specific heat at constant pressure, for a temperature that is pressure over density.
HEAT_CAPACITY = GAMMA / (GAMMA - 1.0)
SUTHERLAND_KELVIN = 110.4


def pressure(state: Vector) -> Number:
    """From (density, momentum, total energy). The components may also be arrays over nodes."""
    return (GAMMA - 1.0) * (state[-1] - 0.5 * sum(state[1:-1] * state[1:-1]) * (1.0 / state[0]))


def total_energy(gas: Vector) -> Number:
    """Per unit volume, from (density, velocity, pressure). The components may also be arrays over nodes."""
    return gas[-1] * (1.0 / (GAMMA - 1.0)) + 0.5 * gas[0] * sum(gas[1:-1] * gas[1:-1])


def gas_state(state: Vector) -> Vector:
    """(density, velocity, pressure) from (density, momentum, total energy)."""
    return vector([state[0], *(state[1:-1] * (1.0 / state[0])), pressure(state)])


def conserved_state(gas: Floats) -> Floats:
    """The inverse of `gas_state`, for components that are arrays over nodes."""
    return np.vstack([gas[0], gas[0] * gas[1:-1], total_energy(gas)])


def linearised_flux(gas: Vector, gradient: Vector, moment: Vector) -> Vector:
    """M : grad F, the sum of M[a, b] dF_a/dx_b, for the convective flux F and the gas state's `gradient`."""
    density, velocity = gas[0], gas[1:-1]
    along = (velocity @ moment) @ gradient
    mass = along[0] + density * sum((moment * gradient[:, 1:-1].T).ravel())
    kinetic, expansion = 0.5 * (velocity @ velocity), mass - along[0]
    momentum = velocity * mass + along[1:-1] * density + moment @ gradient[:, -1]
    energy = (
        kinetic * mass
        + density * (velocity @ along[1:-1])
        + HEAT_CAPACITY * (along[-1] + gas[-1] * expansion / density)
    )
    return vector([mass, *momentum, energy])


def sound_speed(gas: Vector) -> Number:
    return sqrt(GAMMA * gas[-1] / gas[0])


def stagnation_ratio(mach_squared: Number) -> Number:
    """Total over static temperature. The pressures' ratio is this to the power `HEAT_CAPACITY`."""
    return 1.0 + 0.5 * (GAMMA - 1.0) * mach_squared


def viscosity(equations: Equations, constants: Constants, temperature: Number) -> Number:
    """The molecular viscosity: constant, or by Sutherland's law mu ~ T^1.5 / (T + S)."""
    if not equations.sutherland:
        return constants.viscosity
    ratio = temperature * (1.0 / constants.temperature)
    return constants.viscosity * (1.0 + constants.sutherland) * ratio * sqrt(ratio) / (ratio + constants.sutherland)


def molecular_viscosity(equations: Equations, constants: Constants, primitive: Vector) -> Number:
    """`viscosity` at the temperature among the primitives."""
    return viscosity(equations, constants, primitive[equations.unknowns])


def with_body_force(equations: Equations, constants: Constants, change: Vector, primitive: Vector) -> Vector:
    """Add the force f to the momentum's rate of `change`, and its work f.u to the energy's."""
    if equations.forced:
        force = vector([constants.force_x, constants.force_y, constants.force_z][: equations.dimension])
        change[equations.velocity] += force
        change[equations.pressure] += force @ primitive[equations.velocity]
    return change
