"""Formulas for `Loop`s over nodes: the primitives before the fluxes, and the rates of change after them."""

from romflow.flow.conditions.symmetry import keep_in_plane
from romflow.physics.equations import Constants, Equations
from romflow.physics.gas import gas_state, molecular_viscosity, viscosity, with_body_force
from romflow.simd.functions import Number, Vector, vector


def primitives(equations: Equations, constants: Constants, state: Vector) -> list[Vector]:
    gas = gas_state(state[0, : equations.gas])
    if not equations.viscous:
        return [gas]
    volume = 1.0 / gas[0]
    temperature = gas[-1] * volume
    if not equations.closure:
        return [vector([*gas, temperature])]
    eddy = equations.closure.eddy_viscosity(state[0, -1], viscosity(equations, constants, temperature))
    return [vector([*gas, state[0, -1] * volume, temperature, eddy])]


def free_node(
    equations: Equations,
    constants: Constants,
    net: Vector,
    primitive: Vector,
    gradient: Vector,
    inverse_volume: Number,
    rate: Number,
    mirrors: Vector,
    length: Number,
) -> list[Vector]:
    """f = net flux / volume + source, where no condition sets the rows. `length` is the model's length scale."""
    node, change = primitive[0], net[0] * inverse_volume
    if equations.closure:
        nu = molecular_viscosity(equations, constants, node) / node[0]
        source = equations.closure.source(node[equations.gas], nu, gradient[0][:, equations.velocity], length)
        change[-1] += node[0] * source
    return [keep_in_plane(equations, with_body_force(equations, constants, change, node), node, mirrors, rate)]
