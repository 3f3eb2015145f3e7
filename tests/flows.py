"""Small meshes, flows and states for the tests."""

import numpy as np
from mpi4py import MPI

from romflow.flow import periodic_system
from romflow.flow.outline import whole_submesh
from romflow.flow.outputs import Outputs, output_submesh
from romflow.flow.settings import Boundary, Flow, Problem, Space
from romflow.mesh.elements import SIDES as SIDES_OF
from romflow.mesh.elements import Shape, by_shape, cell_sides, padded
from romflow.mesh.grid import grid_mesh
from romflow.mesh.native import mesh_of
from romflow.mesh.probes import locate_probes
from romflow.mesh.simplex import group_by_nodes
from romflow.solvers.full_model import FullModel
from romflow.solvers.newton import Newton
from romflow.solvers.nonmonotone import STEADY_FILL, NonmonotoneSolver
from romflow.solvers.steady import FIRST_CFL
from romflow.stepping.march import Level, march
from romflow.stepping.tables import SCHEMES

SIDES = ("left", "right", "bottom", "top", "front", "back")
SELF = MPI.COMM_SELF


def _cut(mesh, kind):
    """A mesh of boxes with some or all of them cut into smaller cells that are no simplices, or not only such."""
    points, boxes, faces = mesh.points, mesh.cells, mesh.faces
    third = np.minimum((3 * points[boxes, 0].mean(axis=1) / points[:, 0].max()).astype(int), 2)
    if mesh.dimension == 2:
        cells = [boxes[third != 1], boxes[third == 1][:, [0, 1, 2]], boxes[third == 1][:, [0, 2, 3]]]
        return points, cells, [(faces, mesh.face_markers)]
    third = np.full(len(boxes), {"prisms": 1, "pyramids": 2}[kind]) if kind != "mixed" else third
    cells = [boxes[third == 0], *(boxes[third == 1][:, half] for half in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]))]
    centres = len(points) + np.arange(np.count_nonzero(third == 2))
    for side in SIDES_OF[Shape.HEXAHEDRON]:
        pyramids = np.column_stack([boxes[third == 2][:, side], centres])
        if kind == "mixed":
            # Those on the last side become two tetrahedra.
            last = (points[pyramids[:, :4], 0] == points[:, 0].max()).all(axis=1)
            cells += [pyramids[last][:, [0, 1, 2, 4]], pyramids[last][:, [0, 2, 3, 4]]]
            pyramids = pyramids[~last]
        cells.append(pyramids)
    points = np.vstack([points, points[boxes[third == 2]].mean(axis=1)])
    sides = cell_sides(padded([block for block in cells if len(block)]), 3)
    outer = sides[np.bincount(labels := group_by_nodes(sides))[labels] == 1]
    ends = np.stack([points[outer] == 0.0, points[outer] == points.max(axis=0)], axis=3).all(axis=1)
    return points, cells, [(block, ends.reshape(-1, 6).argmax(axis=1)[own]) for _, own, block in by_shape(outer, 2)]


def box(*cells, size=1.0, distortion=0.0, seed=0, kind="simplices", warp=0.0):
    """A box whose inner nodes are moved at random by up to `distortion` of a cell. Its sides stay flat.

    The `kind` of its cells may also be "boxes", "prisms", "pyramids" or "mixed". A `warp` bends and stretches it
    smoothly.
    """
    lengths = np.broadcast_to(size, len(cells))
    axes = [np.linspace(0.0, length, count + 1) for length, count in zip(lengths, cells, strict=True)]
    points, names = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), SIDES[: 2 * len(cells)]
    mesh = grid_mesh(points, names, kind != "simplices")
    if kind not in ("simplices", "boxes"):
        points, blocks, faces = _cut(mesh, kind)
        markers = {name: [block[marker == k] for block, marker in faces] for k, name in enumerate(names)}
        mesh = mesh_of(points, blocks, markers, native=True)
    inside, unit = (mesh.points > 0.0) & (mesh.points < lengths), mesh.points / lengths
    shift = np.random.default_rng(seed).uniform(-distortion, distortion, mesh.points.shape) / cells
    mesh.points[:] += inside * lengths * (shift + warp * np.sin(np.pi * unit) * np.cos(3 * np.roll(unit, 1, axis=1)))
    return mesh


def flow_system(mesh, conditions, space=None, steady=False, **flow):
    """`conditions` is one condition for every marker, or one for each in the order of SIDES, or a dictionary.

    In a list, "periodic" pairs a side with the opposite one.
    """
    if not isinstance(conditions, dict):
        listed = [conditions] * 6 if isinstance(conditions, str) else conditions
        paired = [{"kind": c, "partner": SIDES[k ^ 1]} if c == "periodic" else c for k, c in enumerate(listed)]
        conditions = dict(zip(SIDES, paired, strict=False))
    boundaries = {name: Boundary(kind=c) if isinstance(c, str) else Boundary(**c) for name, c in conditions.items()}
    problem = Problem(Flow(**{"mach": 0.5, **flow}), Space(**space or {}), boundaries, mesh.dimension, steady=steady)
    return periodic_system.flow_system(problem, whole_submesh(problem, mesh))


def steady_state(system, tolerance=1e-10):
    solver = NonmonotoneSolver(Newton(system, SELF, fill=STEADY_FILL), system.free_stream_state())
    assert solver.approach(tolerance, 300, FIRST_CFL)
    return solver.state


def rough_state(system, seed=1, size=0.05):
    """The free stream with noise in every variable. The turbulence variable takes both signs."""
    rng = np.random.default_rng(seed)
    return system.free_stream_state() + size * system.scales * rng.standard_normal((system.rows, system.variables))


def conservative(density, velocity, pressure):
    """(nodes, d + 2) from (nodes,), (nodes, d) and (nodes,), for a ratio of specific heats of 1.4."""
    energy = pressure / 0.4 + 0.5 * density * (velocity**2).sum(axis=1)
    return np.column_stack([density, density[:, None] * velocity, energy])


def trajectory(model, start, dt, steps, scheme=SCHEMES["bdf2"]):
    return np.array([start, *(level.past[0] for level in march(model, scheme, dt, Level(0, 0.0, [start]), steps))])


def full_model(system, tolerance):
    return FullModel(Newton(system, SELF), tolerance)


def sector(around, angle, kind="boxes", length=None):
    """Part of an annulus between the radii 1 and 2, whose sides `left` and `right` are `angle` degrees apart.

    With a `length` it has three dimensions, and its axis is x.
    """
    mesh = box(around, 5, *[4] * bool(length), kind=kind)
    turn, radius = np.radians(angle) * (1.0 - mesh.points[:, 0]), 1.0 + mesh.points[:, 1]
    across = [radius * np.cos(turn), radius * np.sin(turn)]
    mesh.points[:] = np.column_stack([length * mesh.points[:, 2], *across] if length else across)
    return mesh


def forces(system, state):
    probes = locate_probes(system.submesh.mesh, {})
    outputs = Outputs(system.problem, output_submesh(system.problem, system.submesh, probes), probes)
    return dict(zip(outputs.names, outputs.measure(state[outputs.nodes]), strict=True))
