"""Formulas for `Loop`s over nodes: the primitives before the fluxes, and the rates of change after them.

A condition that fixes a value replaces its row of f by `rate * (target - value)`. The system stays an ODE that can be
projected, a state that meets the condition keeps meeting it, and the steady Jacobian stays regular.
"""

from romflow.physics import spalart_allmaras
from romflow.physics.equations import Constants, Equations
from romflow.physics.gas import GAMMA, gas_state, viscosity
from romflow.physics.viscous import stress
from romflow.physics.wall_law import wall_state
from romflow.simd.functions import Number, Vector, vector, where


def primitives(equations: Equations, constants: Constants, state: Vector) -> list[Vector]:
    gas = gas_state(state[0, : equations.gas])
    if not equations.viscous:
        return [gas]
    volume = 1.0 / gas[0]
    temperature = gas[-1] * volume
    if not equations.turbulent:
        return [vector([*gas, temperature])]
    eddy = spalart_allmaras.eddy_viscosity(state[0, -1], viscosity(equations, constants, temperature))
    return [vector([*gas, state[0, -1] * volume, temperature, eddy])]


def _molecular_viscosity(equations: Equations, constants: Constants, node: Vector) -> Number:
    return viscosity(equations, constants, node[equations.unknowns])


def _keep_in_plane(equations: Equations, change: Vector, node: Vector, mirror: Vector, rate: Number) -> Vector:
    """Hold the momentum along `mirror`, the unit normal of a symmetry plane or zero, at zero."""
    velocity = equations.velocity
    change[velocity] -= mirror * (mirror @ change[velocity] + (rate * node[0]) * (mirror @ node[velocity]))
    return change


def free_node(
    equations: Equations,
    constants: Constants,
    net: Vector,
    primitive: Vector,
    gradient: Vector,
    inverse_volume: Number,
    rate: Number,
    mirror: Vector,
    length: Number,
) -> list[Vector]:
    """A node on no viscous wall. `length` is the turbulence model's length scale."""
    node, change = primitive[0], net[0] * inverse_volume
    if equations.turbulent:
        nu = _molecular_viscosity(equations, constants, node) / node[0]
        vorticity = spalart_allmaras.vorticity(gradient[0][:, equations.velocity])
        change[-1] += node[0] * spalart_allmaras.source(node[equations.gas], nu, vorticity, length)
    return [_keep_in_plane(equations, change, node, mirror, rate)]


def _wall_law(
    equations: Equations, constants: Constants, node: Vector, normal: Vector, delta: Number
) -> tuple[Vector, Number]:
    molecular = _molecular_viscosity(equations, constants, node)
    return wall_state(node[0], node[equations.velocity], molecular, normal, delta)


def wall_function_node(
    equations: Equations,
    constants: Constants,
    net: Vector,
    primitive: Vector,
    inverse_volume: Number,
    rate: Number,
    mirror: Vector,
    normal: Vector,
    area: Number,
    delta: Number,
) -> list[Vector]:
    """The wall law's stress brakes the node and sets its turbulence variable. The wall, at rest, takes no energy."""
    node, change = primitive[0], net[0] * inverse_volume
    shear, nu_tilde = _wall_law(equations, constants, node, normal, delta)
    change[equations.velocity] -= shear * (area * inverse_volume)
    if equations.turbulent:
        change[-1] = rate * node[0] * (nu_tilde - node[equations.gas])
    return [_keep_in_plane(equations, change, node, mirror, rate)]


def no_slip_node(
    equations: Equations,
    constants: Constants,
    net: Vector,
    primitive: Vector,
    inverse_volume: Number,
    rate: Number,
    temperature: Number,
) -> list[Vector]:
    """Momentum and the turbulence variable stay zero. A positive `temperature` ties the energy to the density."""
    node, change = primitive[0], net[0] * inverse_volume
    change[equations.velocity] = node[equations.velocity] * (-rate * node[0])
    isothermal = (temperature * change[0] + rate * (temperature * node[0] - node[equations.pressure])) / (GAMMA - 1.0)
    change[equations.pressure] = where(temperature > 0.0, isothermal, change[equations.pressure])
    if equations.turbulent:
        change[-1] = -rate * node[0] * node[equations.gas]
    return [change]


def wall_function_traction(
    equations: Equations, constants: Constants, primitive: Vector, normal: Vector, delta: Number
) -> list[Vector]:
    """The viscous force per unit area on a wall, from the wall law."""
    return [_wall_law(equations, constants, primitive[0], normal, delta)[0]]


def no_slip_traction(
    equations: Equations, constants: Constants, primitive: Vector, gradient: Vector, normal: Vector
) -> list[Vector]:
    """The viscous force per unit area on a wall, from the nodal gradient of the velocity."""
    molecular = _molecular_viscosity(equations, constants, primitive[0])
    return [-(stress(molecular, gradient[0][:, equations.velocity]) @ normal)]
