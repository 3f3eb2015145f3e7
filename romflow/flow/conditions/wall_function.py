"""The wall function: a slip wall at the distance delta from the true one, with the shear stress of the law of the wall.

The stress is rho u_tau^2 against the tangential velocity, and nu_tilde is held at its value in the logarithmic layer.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from romflow.arrays import Floats
from romflow.flow.conditions.base import StrongCondition, Term
from romflow.flow.conditions.symmetry import keep_in_plane
from romflow.flow.patch import Patch
from romflow.physics.equations import Constants, Equations
from romflow.physics.gas import molecular_viscosity, with_body_force
from romflow.physics.wall_law import wall_state
from romflow.section import Positive
from romflow.simd.functions import Number, Vector

if TYPE_CHECKING:
    from romflow.flow.settings import Flow, Problem

# y+ = 100 for the friction velocity of a typical turbulent boundary layer, 4% of the free stream's speed.
_DEFAULT_DELTA_REYNOLDS = 2500.0
_NU_TILDE_WEIGHT = 0.02


class WallFunction(StrongCondition):
    delta: Positive | None = None
    """the distance from the true wall to the mesh. By default 2500 `reynolds_length` / `reynolds`, about y+ = 100."""

    wall = True
    viscous_wall = True
    impermeable = True
    precedence = 1

    def mistakes(self, flow: Flow, varied: Collection[str]) -> Iterator[str]:
        if "reynolds" in varied and not self.delta:
            yield "the wall cannot move with the Reynolds number: give its delta"

    def defaults(self, flow: Flow) -> dict[str, Any]:
        if self.delta or not flow.reynolds:
            return {}
        return {"delta": _DEFAULT_DELTA_REYNOLDS * flow.free_stream_viscosity}

    def wall_offset(self, flow: Flow) -> float:
        return self.delta or self.defaults(flow).get("delta", 0.0)

    def face_values(self, problem: Problem) -> list[float]:
        return [self.wall_offset(problem.flow)]

    @classmethod
    def rows(cls, problem: Problem, patch: Patch) -> Term:
        wall = {"normal": patch.normals, "area": patch.areas, "delta": patch.values[:, 0]}
        return Term(wall_function_node, "net primitive", {"mirrors": patch.mirrors, **wall})

    @classmethod
    def traction(cls, patch: Patch) -> tuple[Term, Floats]:
        term = Term(wall_function_traction, "primitive", {"normal": patch.normals, "delta": patch.values[:, 0]})
        return term, patch.areas

    @classmethod
    def first_heights(cls, patch: Patch, cell_heights: Floats) -> Floats:
        return patch.values[:, 0]

    @classmethod
    def weigh_rows(cls, problem: Problem, patch: Patch, weights: Floats) -> None:
        """The rows that tie nu_tilde to the wall law count little.

        They are stiff, so they multiply the basis's error there many times over. At full weight that would be most of
        the residual, and minimising it would pull the flow off its course.
        """
        weights[patch.nodes, problem.equations.gas :] = _NU_TILDE_WEIGHT


def _wall_law(
    equations: Equations, constants: Constants, node: Vector, normal: Vector, delta: Number
) -> tuple[Vector, Number]:
    molecular = molecular_viscosity(equations, constants, node)
    return wall_state(node[0], node[equations.velocity], molecular, normal, delta)


def wall_function_node(
    equations: Equations,
    constants: Constants,
    net: Vector,
    primitive: Vector,
    inverse_volume: Number,
    rate: Number,
    mirrors: Vector,
    normal: Vector,
    area: Number,
    delta: Number,
) -> list[Vector]:
    """The wall law's stress brakes the node and sets its turbulence variable. The wall, at rest, takes no energy."""
    node, change = primitive[0], net[0] * inverse_volume
    shear, friction_velocity = _wall_law(equations, constants, node, normal, delta)
    change[equations.velocity] -= shear * (area * inverse_volume)
    if equations.closure:
        nu_tilde = equations.closure.log_layer_value(friction_velocity, delta)
        change[-1] = rate * node[0] * (nu_tilde - node[equations.gas])
    return [keep_in_plane(equations, with_body_force(equations, constants, change, node), node, mirrors, rate)]


def wall_function_traction(
    equations: Equations, constants: Constants, primitive: Vector, normal: Vector, delta: Number
) -> list[Vector]:
    """The viscous force per unit area on a wall, from the wall law."""
    return [_wall_law(equations, constants, primitive[0], normal, delta)[0]]
