"""What the outputs need of their submesh, set up for many flows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, positions
from romflow.flow.boundaries import Patches, face_values, faces_where, mirror_images, strong_patches, symmetry_planes
from romflow.flow.conditions import CONDITIONS
from romflow.flow.gradient import Gradient
from romflow.flow.patch import Patch, make_patch
from romflow.flow.settings import Problem
from romflow.flow.unrolling import Unrolling
from romflow.memo import Latest
from romflow.mesh.dual import dual_metrics
from romflow.mesh.gradients import Neighbours, neighbours_of
from romflow.mesh.graph import Connectivity, connectivity_of
from romflow.mesh.mirrors import Planes
from romflow.mesh.probes import Probes
from romflow.mesh.submesh import Submesh


def wall_patch(problem: Problem, submesh: Submesh) -> Patch:
    return make_patch(submesh, faces_where(problem, submesh.mesh, lambda kind: kind.wall))


class Walls(NamedTuple):
    """At one shape."""

    submesh: Submesh
    markers: dict[str, Patch]  #: of each wall without its periodic images, even if it has no row here
    strong: Patches


class OutputLayout:
    """For problems that differ only in their parameters. It keeps what it made for the latest.

    Attributes:
        probe_weights: (probes, rows). They are the same at every shape, so a probe moves with its cell.
        unrolling: that of a periodic mesh.
    """

    def __init__(self, submesh: Submesh, probes: Probes) -> None:
        self._submesh, rows = submesh, submesh.nodes[: submesh.rows]
        self._walls: Latest[Walls] = Latest()
        self._gradients: Latest[Gradient] = Latest()
        mine = np.isin(probes.nodes, rows)
        self.probe_weights: Floats = np.zeros((len(probes.names), len(rows)))
        np.add.at(self.probe_weights, (np.nonzero(mine)[0], positions(rows, probes.nodes[mine])), probes.weights[mine])
        self.unrolling = Unrolling(submesh) if submesh.images else None
        self._planes: Latest[Planes] = Latest()

    def _planes_of(self, problem: Problem) -> Planes:
        return self._planes.get(None, lambda: symmetry_planes(problem, self._submesh))

    def walls(self, problem: Problem) -> Walls:
        def make() -> Walls:
            submesh = self._submesh.moved(problem.shapes)
            mesh, mirrors = submesh.mesh, self._planes_of(problem).at_nodes(submesh.mesh.points)
            names = [name for name in mesh.markers if CONDITIONS[problem.boundaries[name].kind].wall]
            markers = {name: make_patch(submesh, submesh.own_faces(name)) for name in names}
            return Walls(submesh, markers, strong_patches(problem, submesh, mirrors, walls_only=True))

        return self._walls.get((dict(problem.shapes), face_values(problem)), make)

    @cached_property
    def _topology(self) -> tuple[Connectivity, Neighbours]:
        connectivity = connectivity_of(self._submesh.mesh)
        return connectivity, neighbours_of(connectivity.edges, self._submesh.rows)

    def gradients(self, problem: Problem) -> Gradient:
        """At the rows."""

        def make() -> Gradient:
            (connectivity, neighbours), mesh = self._topology, self.walls(problem).submesh.mesh
            images = mirror_images(problem, self._planes_of(problem), mesh.points, connectivity.edges)
            return Gradient.at_rows(mesh, dual_metrics(mesh, connectivity), neighbours, images)

        return self._gradients.get(dict(problem.shapes), make)
