"""Signs that a flow's result is wrong although the solver has converged, as warnings."""

from collections.abc import Iterator, Mapping

import numpy as np

from romflow.arrays import Floats
from romflow.flow.conditions import CONDITIONS
from romflow.flow.settings import Problem
from romflow.flow.transfer import no_slip_faces
from romflow.mesh.graph import edges_of
from romflow.mesh.mesh import Mesh
from romflow.mesh.wall_distance import distance_to_faces
from romflow.physics.gas import GAMMA, pressure

# The end of the viscous sublayer, within which a no-slip wall takes its friction from the first cell.
_LARGEST_Y_PLUS = 5.0
#: Of a typical turbulent boundary layer, over the free stream's speed.
_FRICTION_VELOCITY = 0.04
# A supersonic pocket ends in a shock that matters from about this Mach number on. Airfoils have one beyond the second.
_SHOCKING_MACH, _TRANSONIC_MACH = 1.1, 0.7
_WALL_REMEDY = "its friction will be wrong: refine the mesh there to y+ = 1, or use 'wall-function'"
_SHOCK_REMEDY = (
    "without the limiter its shocks will oscillate and its drag will be wrong: set space.limiter = 'van-albada'"
)


def _is_unlimited(problem: Problem) -> bool:
    return problem.space.limiter == "none" and problem.space.reconstruction != "constant"


def resolved_walls(problem: Problem) -> list[str]:
    return [
        name for name, each in problem.boundaries.items() if CONDITIONS[each.kind].fixes_velocity
    ] * problem.equations.turbulent


def expected_doubts(problem: Problem, mesh: Mesh) -> Iterator[str]:
    """Before a run, from a mesh that has at least the cells on the `resolved_walls`."""
    if _is_unlimited(problem) and problem.flow.mach > _TRANSONIC_MACH:
        yield f"at Mach {problem.flow.mach:g} the flow is likely to have shocks, and {_SHOCK_REMEDY}"
    conditions = problem.boundaries.values()
    periodic, cooled = any(each.partner for each in conditions), any(each.temperature_ratio for each in conditions)
    if problem.closed and periodic and any(problem.flow.body_force or ()) and not cooled:
        yield "flow.body_force can heat this closed domain without end: give a wall a temperature_ratio"
    if problem.closed and problem.steady and not periodic:
        yield "a steady run does not keep the mass of a closed domain, so its pressure's level is arbitrary"
    if not (markers := resolved_walls(problem)):
        return
    walls, edges = no_slip_faces(problem, mesh), edges_of(mesh)
    edges = np.vstack([edges, edges[:, ::-1]])
    edges = edges[np.isin(edges[:, 0], walls) & ~np.isin(edges[:, 1], walls)]
    heights = distance_to_faces(mesh.points[edges[:, 1]], walls, mesh.points)
    for marker in markers:
        own = heights[np.isin(edges[:, 0], mesh.faces[mesh.on_markers([marker])])]
        if len(own) and (y_plus := np.median(own) * _FRICTION_VELOCITY / problem.constants.viscosity) > _LARGEST_Y_PLUS:
            yield f"y+ on the no-slip wall '{marker}' will be about {y_plus:.0f}, so {_WALL_REMEDY}"


def largest_mach(problem: Problem, state: Floats) -> float:
    gas = state[:, : problem.equations.gas]
    return float(np.sqrt(((gas[:, 1:-1] ** 2).sum(axis=1) / (GAMMA * gas[:, 0] * pressure(gas.T))).max(initial=0.0)))


def found_doubts(problem: Problem, mach: float, surface: Mapping[str, np.ndarray]) -> Iterator[str]:
    """From a run's last state: its `largest_mach`, and the columns of its surface."""
    if _is_unlimited(problem) and mach > _SHOCKING_MACH:
        yield f"the flow reaches Mach {mach:.3g}, and {_SHOCK_REMEDY}"
    for marker in resolved_walls(problem):
        y_plus = surface["y_plus"][surface["marker"] == marker]
        if (median := np.median(y_plus)) > _LARGEST_Y_PLUS:
            found = f"has a median of {median:.0f} and reaches {y_plus.max():.0f}"
            yield f"y+ on the no-slip wall '{marker}' {found}, so {_WALL_REMEDY}"
