"""What a run reports: the probes' pressures, the forces, and the wall's pressure and friction."""

import numpy as np

from romflow.arrays import Floats, Ints, positions
from romflow.flow import nodal
from romflow.flow.boundaries import faces_of_kind, no_slip_patch, patch, wall_function_patch
from romflow.flow.loops import field_shapes, make_loop
from romflow.flow.settings import DYNAMIC_PRESSURE, WALLS, Problem
from romflow.mesh.dual import dual_metrics, gradient_weights
from romflow.mesh.probes import Probes
from romflow.mesh.submesh import Submesh
from romflow.simd.stencil import Stencil


def output_submesh(problem: Problem, submesh: Submesh, probes: Probes) -> Submesh:
    """The rows of `submesh` that lie on a wall or around a probe, with one layer."""
    wall = patch(submesh, faces_of_kind(problem, submesh.mesh, WALLS)).nodes
    probed = np.flatnonzero(np.isin(submesh.nodes[: submesh.rows], probes.nodes))
    return submesh.extract(np.union1d(wall, probed), layers=1)


class Outputs:
    """The share of the outputs that falls to the rows of an `output_submesh`. The shares of all ranks add up.

    Attributes:
        nodes: the global numbers of the nodes whose state the methods take.
        names: of the values that `measure` returns.
    """

    def __init__(self, problem: Problem, submesh: Submesh, probes: Probes) -> None:
        self._problem, self._submesh = problem, submesh
        self.names, self.markers = [*probes.names, "cl", "cd"], submesh.mesh.markers
        rows, shapes = submesh.rows, field_shapes(problem.equations)
        law, solid = wall_function_patch(problem, submesh), no_slip_patch(problem, submesh)
        # Only the stress on a no-slip wall needs the neighbours.
        self.nodes = submesh.nodes if len(solid.nodes) else submesh.nodes[:rows]
        self._gradients = Stencil(*gradient_weights(dual_metrics(submesh.mesh), rows)) if len(solid.nodes) else None
        self._fields = {
            "primitive": np.zeros((len(self.nodes), *shapes["primitive"])),
            "gradient": np.zeros((rows, *shapes["gradient"])),
        }
        self._primitives = make_loop(problem, nodal.primitives, np.arange(len(self.nodes)), "state")
        self._loops = {
            "wall-function": make_loop(
                problem, nodal.wall_function_traction, law.nodes, "primitive", normal=law.normals, delta=law.values
            ),
            "no-slip": make_loop(
                problem, nodal.no_slip_traction, solid.nodes, "primitive gradient", normal=solid.normals
            ),
        }
        self._patches = {"wall-function": law, "no-slip": solid}
        self._tractions = {kind: np.zeros((rows, problem.dimension)) for kind in WALLS}
        self._wall = patch(submesh, faces_of_kind(problem, submesh.mesh, WALLS))
        self._force_axes = problem.wind_axes / (DYNAMIC_PRESSURE * problem.flow.reference_area)
        self._pressure = problem.pressure

        mine = np.isin(probes.nodes, submesh.nodes[:rows])
        self._probe_weights = np.zeros((len(probes.names), rows))
        columns = positions(submesh.nodes[:rows], probes.nodes[mine])
        self._probe_weights[np.nonzero(mine)[0], columns] = probes.weights[mine] / problem.pressure

    def _update(self, state: Floats) -> Floats:
        """Bring the tractions up to date, and return the pressure at the rows."""
        primitive = self._fields["primitive"]
        self._primitives.evaluate({"state": state}, primitive)
        if self._gradients:
            self._gradients.apply(primitive, self._fields["gradient"])
        for kind, loop in self._loops.items():
            loop.evaluate(self._fields, self._tractions[kind])
        return primitive[: self._submesh.rows, self._problem.dimension + 1]

    def measure(self, state: Floats) -> Floats:
        """Each probe's pressure over the free stream's, then the lift and drag coefficients."""
        pressure = self._update(state)
        force = (pressure[self._wall.nodes] - self._pressure) @ self._wall.area_vectors
        for kind, wall in self._patches.items():
            # A wall law's stress acts on the whole area. A stress tensor acts on the area vector, shorter at a corner.
            areas = wall.areas if kind == "wall-function" else np.linalg.norm(wall.area_vectors, axis=1)
            force += areas @ self._tractions[kind][wall.nodes]
        return np.concatenate([self._probe_weights @ pressure, self._force_axes @ force])

    def surface(self, state: Floats) -> tuple[Ints, Floats]:
        """The marker of each wall node, and its (x, y, z, cp, cf_x, cf_y, cf_z). A node comes once for each marker."""
        problem, mesh = self._problem, self._submesh.mesh
        cp = problem.pressure_coefficient(self._update(state))
        friction = {kind: traction / DYNAMIC_PRESSURE for kind, traction in self._tractions.items()}
        for kind, wall in self._patches.items():
            along_normal = np.einsum("nd,nd->n", friction[kind][wall.nodes], wall.normals)
            friction[kind][wall.nodes] -= wall.normals * along_normal[:, None]
        markers, table = [], [np.zeros((0, 7))]
        padding = ((0, 0), (0, 3 - problem.dimension))
        for index, marker in enumerate(mesh.markers):
            kind = problem.boundaries[marker].kind
            if kind in WALLS:
                nodes = patch(self._submesh, np.flatnonzero(mesh.face_markers == index)).nodes
                markers += [index] * len(nodes)
                columns = [np.pad(mesh.points[nodes], padding), cp[nodes], np.pad(friction[kind][nodes], padding)]
                table.append(np.column_stack(columns))
        return np.array(markers, dtype=int), np.vstack(table)
