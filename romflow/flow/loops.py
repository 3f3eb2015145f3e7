"""Setting up the loops of the residual on a submesh: which formula runs over which entities, with which geometry."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.flow import convection, diffusion, nodal
from romflow.flow.boundaries import faces_of_kind, mirror_normals, no_slip_patch, unit_vectors, wall_function_patch
from romflow.flow.settings import Boundary, Problem
from romflow.mesh.dual import DualMetrics, crossing_lengths, gradient_weights, reconstruction_weights
from romflow.mesh.simplex import face_normals
from romflow.mesh.submesh import Submesh
from romflow.mesh.upwind_cells import upwind_cells
from romflow.physics.equations import Equations
from romflow.physics.gas import HEAT_CAPACITY, sound_speed, stagnation_ratio
from romflow.physics.spalart_allmaras import DES_CONSTANT
from romflow.simd.loop import Loop
from romflow.simd.stencil import Stencil


class Loops(NamedTuple):
    """The stages of the residual, in their order."""

    primitives: Loop
    #: The fields `slopes` for the reconstruction, and `gradient` if that is another and the turbulence model needs it.
    stencils: dict[str, Stencil]
    convection: Loop
    #: Diffusion and boundary fluxes, which read only the primitives of an entity's own nodes.
    compact: list[Loop]
    #: From net flux to rate of change. Each row is in exactly one of them.
    rates: list[Loop]


def field_shapes(equations: Equations) -> dict[str, tuple[int, ...]]:
    """The shape of a node's row in each field."""
    return {
        "state": (equations.unknowns,),
        "primitive": (equations.primitives,),
        "gradient": (equations.dimension, equations.gas),
        "slopes": (equations.dimension, equations.gas),
        "net": (equations.unknowns,),
    }


def make_loop(
    problem: Problem, formula: Callable[..., Any], nodes: Ints, fields: str, options: Any = None, **geometry: Floats
) -> Loop:
    """A loop that reads the named `fields`. One over nodes sets its results; any other adds them up."""
    shapes = field_shapes(problem.equations)
    return Loop(
        formula,
        options or problem.equations,
        problem.constants,
        nodes[:, None] if nodes.ndim == 1 else nodes,
        {name: shapes[name] for name in fields.split()},
        geometry,
        accumulate=nodes.ndim > 1,
    )


def build_loops(problem: Problem, submesh: Submesh, metrics: DualMetrics) -> Loops:
    mirrors = mirror_normals(problem, submesh)
    compact = list(_face_loops(problem, submesh, mirrors))
    if problem.equations.viscous:
        cells = np.flatnonzero(submesh.mesh.cells.min(axis=1) < submesh.rows)
        geometry = {"shape_gradients": metrics.shape_gradients[cells, 1:], "volume": metrics.cell_volumes[cells]}
        compact.append(make_loop(problem, diffusion.viscous_cell, submesh.mesh.cells[cells], "primitive", **geometry))
    return Loops(
        make_loop(problem, nodal.primitives, np.arange(len(submesh.nodes)), "state"),
        _stencils(problem, submesh, metrics),
        _edge_loop(problem, submesh, metrics),
        compact,
        _rate_loops(problem, submesh, metrics, mirrors),
    )


def _stencils(problem: Problem, submesh: Submesh, metrics: DualMetrics) -> dict[str, Stencil]:
    true = Stencil(*gradient_weights(metrics, submesh.layer_ends[problem.layers - 1]))
    slopes = true._replace(weights=reconstruction_weights(submesh.mesh.points, *true))
    if slopes.weights is true.weights or not problem.equations.turbulent:
        return {"slopes": slopes}
    return {"slopes": slopes, "gradient": true._replace(starts=true.starts[: submesh.rows + 1])}


def first_order_loop(problem: Problem, edge_loop: Loop) -> Loop:
    """The edges of `edge_loop` without reconstruction, for the preconditioner."""
    scheme = problem.scheme._replace(reconstruction="constant", limited=False)
    geometry = {name: edge_loop.geometry(name) for name in ("normal", "area")}
    return make_loop(problem, convection.constant_edge, edge_loop.nodes[:, :2], "primitive", scheme, **geometry)


def _edge_loop(problem: Problem, submesh: Submesh, metrics: DualMetrics) -> Loop:
    wanted = metrics.edges[:, 0] < submesh.rows
    edges, scheme = metrics.edges[wanted], problem.scheme
    geometry = dict(zip(("normal", "area"), unit_vectors(metrics.normals[wanted]), strict=True))
    if scheme.reconstruction == "constant":
        return make_loop(problem, convection.constant_edge, edges, "primitive", scheme, **geometry)
    geometry["edge"] = submesh.mesh.points[edges[:, 1]] - submesh.mesh.points[edges[:, 0]]
    if scheme.reconstruction == "linear":
        return make_loop(problem, convection.linear_edge, edges, "primitive slopes", scheme, **geometry)
    behind, geometry["weights"], geometry["found"] = upwind_cells(submesh.mesh, metrics.shape_gradients, edges)
    nodes = np.hstack([edges, behind[:, 0], behind[:, 1]])
    return make_loop(problem, convection.v6_edge, nodes, "primitive slopes", scheme, **geometry)


def _open_condition(problem: Problem, boundary: Boundary) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The formula of a far field, an inlet or an outlet, and the numbers that it imposes."""
    if boundary.kind == "farfield":
        return convection.given_state_face, {"outside": problem.free_stream}
    if boundary.kind == "outlet":
        return convection.outlet_face, {"pressure": problem.pressure * (boundary.pressure_ratio or 1.0)}
    stagnation = stagnation_ratio(problem.flow.mach**2)
    pressure = problem.pressure * (boundary.total_pressure_ratio or stagnation**HEAT_CAPACITY)
    temperature = problem.pressure * (boundary.total_temperature_ratio or stagnation)
    direction = np.array([*(boundary.direction or problem.wind_axes[1]), 0.0][: problem.dimension])
    direction /= np.linalg.norm(direction)
    mach = boundary.mach or problem.flow.mach
    if mach < 1.0:
        return convection.subsonic_inlet_face, {"totals": [pressure, temperature], "direction": direction}
    pressure /= stagnation_ratio(mach**2) ** HEAT_CAPACITY
    outside = np.array([pressure * stagnation_ratio(mach**2) / temperature, *direction, pressure])
    outside[1:-1] *= mach * sound_speed(outside)
    return convection.given_state_face, {"outside": outside}


def _face_loops(problem: Problem, submesh: Submesh, mirrors: Floats) -> Iterator[Loop]:
    mesh = submesh.mesh

    def loop(formula: Callable[..., Any], faces: Ints, **imposed: Any) -> Loop:
        normal, area = unit_vectors(face_normals(mesh.points, mesh.faces[faces]))
        repeated = {name: np.broadcast_to(value, (len(faces), *np.shape(value))) for name, value in imposed.items()}
        return make_loop(problem, formula, mesh.faces[faces], "primitive", normal=normal, area=area, **repeated)

    # The pressure on a face acts only on rows that no-slip walls and symmetry planes replace, so theirs are left out.
    weak = np.zeros(len(mesh.points), dtype=bool)
    weak[: submesh.rows] = ~mirrors.any(axis=1)
    symmetry = faces_of_kind(problem, mesh, ["symmetry"])
    closed = faces_of_kind(problem, mesh, ["slip", "wall-function"])
    yield loop(convection.slip_face, np.append(closed, symmetry[weak[mesh.faces[symmetry]].any(axis=1)]))
    for index, marker in enumerate(mesh.markers):
        if problem.boundaries[marker].kind in ("farfield", "inlet", "outlet"):
            formula, imposed = _open_condition(problem, problem.boundaries[marker])
            yield loop(formula, np.flatnonzero(mesh.face_markers == index), nu_tilde=problem.nu_tilde, **imposed)


def _rate_loops(problem: Problem, submesh: Submesh, metrics: DualMetrics, mirrors: Floats) -> list[Loop]:
    """A no-slip wall takes precedence over a wall function at a node that they share."""
    rows = submesh.rows
    inverse_volume = 1.0 / metrics.dual_volumes[:rows]
    # Fixed values are restored as fast as sound crosses the node's cell.
    rate = sound_speed(problem.free_stream) / crossing_lengths(metrics, rows)
    length = submesh.wall_distance[:rows]
    if problem.flow.model == "des":
        length = np.minimum(length, DES_CONSTANT * metrics.cell_sizes[:rows])

    def loop(formula: Callable[..., Any], nodes: Ints, fields: str = "net primitive", **geometry: Any) -> Loop:
        return make_loop(
            problem, formula, nodes, fields, inverse_volume=inverse_volume[nodes], rate=rate[nodes], **geometry
        )

    solid, law = no_slip_patch(problem, submesh), wall_function_patch(problem, submesh)
    law = law.without(solid.nodes)
    free = np.setdiff1d(np.arange(rows), np.append(solid.nodes, law.nodes))
    wall: dict[str, Any] = {"normal": law.normals, "area": law.areas, "delta": law.values}
    return [
        loop(nodal.free_node, free, "net primitive gradient", mirror=mirrors[free], length=length[free]),
        loop(nodal.wall_function_node, law.nodes, mirror=mirrors[law.nodes], **wall),
        loop(nodal.no_slip_node, solid.nodes, temperature=solid.values),
    ]
