"""Which condition acts on which faces and nodes of a submesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints, sum_by
from romflow.flow.settings import VISCOUS_WALLS, Problem
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import face_normals
from romflow.mesh.submesh import Submesh
from romflow.mesh.wall_distance import NO_WALL, distance_to_faces

# Symmetry faces count as one plane while their normals scatter by less than about this many radians.
_PLANAR = 1e-4


def faces_of_kind(problem: Problem, mesh: Mesh, kinds: Sequence[str]) -> Ints:
    """The positions of the faces whose marker has one of `kinds`."""
    chosen = np.array([problem.boundaries[marker].kind in kinds for marker in mesh.markers], dtype=bool)
    return np.flatnonzero(chosen[mesh.face_markers])


def wall_distance(problem: Problem, mesh: Mesh) -> Floats:
    """(nodes,) the distance to the nearest true viscous wall. Only the turbulence model needs it."""
    distance = np.full(len(mesh.points), NO_WALL)
    if problem.equations.turbulent:
        faces = faces_of_kind(problem, mesh, VISCOUS_WALLS)
        offsets = np.array([problem.wall_offset(problem.boundaries[name]) for name in mesh.markers])
        offsets = offsets[mesh.face_markers[faces]]
        for offset in np.unique(offsets):
            distance = np.minimum(
                distance, offset + distance_to_faces(mesh.points, mesh.faces[faces[offsets == offset]])
            )
    return distance


def unit_vectors(vectors: Floats) -> tuple[Floats, Floats]:
    """The directions and lengths of (n, d) vectors. A zero vector keeps a zero direction."""
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors / np.where(lengths > 0.0, lengths, 1.0)[:, None], lengths


class Patch(NamedTuple):
    """The rows that lie on some boundary faces, with their shares of those faces."""

    nodes: Ints  #: (n,)
    area_vectors: Floats  #: (n, d), out of the domain
    areas: Floats  #: (n,)
    values: Floats  #: (n, ...) the mean by area of a quantity given on the faces

    @property
    def normals(self) -> Floats:
        return unit_vectors(self.area_vectors)[0]

    def without(self, nodes: Ints) -> "Patch":
        kept = ~np.isin(self.nodes, nodes)
        return Patch(self.nodes[kept], self.area_vectors[kept], self.areas[kept], self.values[kept])


def patch(submesh: Submesh, faces: Ints, values: Floats | None = None) -> Patch:
    """Share out the chosen faces, and a quantity on them, equally among their corners."""
    mesh, corners = submesh.mesh, submesh.mesh.dimension
    vectors = face_normals(mesh.points, mesh.faces[faces]) / corners
    areas = np.linalg.norm(vectors, axis=1)
    values = np.zeros(len(faces)) if values is None else values
    node_vectors, node_areas, sums = (
        sum_by(mesh.faces[faces].ravel(), np.repeat(quantity, corners, axis=0), submesh.rows)
        for quantity in (vectors, areas, (values.T * areas).T)
    )
    nodes = np.flatnonzero(node_areas)
    return Patch(nodes, node_vectors[nodes], node_areas[nodes], (sums[nodes].T / node_areas[nodes]).T)


def wall_function_patch(problem: Problem, submesh: Submesh) -> Patch:
    """The rows on wall-function markers, with their distance from the true wall as the value."""
    mesh = submesh.mesh
    faces = faces_of_kind(problem, mesh, ["wall-function"])
    offsets = np.array([problem.wall_offset(problem.boundaries[name]) for name in mesh.markers])
    return patch(submesh, faces, offsets[mesh.face_markers[faces]])


def no_slip_patch(problem: Problem, submesh: Submesh) -> Patch:
    """The rows on no-slip markers. The value is the wall's temperature, or zero where all their faces are adiabatic."""
    mesh = submesh.mesh
    faces = faces_of_kind(problem, mesh, ["no-slip"])
    ratios = np.array([problem.boundaries[name].temperature_ratio or 0.0 for name in mesh.markers])
    ratios = ratios[mesh.face_markers[faces]]
    wall = patch(submesh, faces, np.stack([ratios, ratios > 0.0], axis=1))
    mean, isothermal_share = wall.values.T
    return wall._replace(values=problem.pressure * mean / np.where(isothermal_share > 0.0, isothermal_share, 1.0))


def mirror_normals(problem: Problem, submesh: Submesh) -> Floats:
    """(rows, d) the normal of the symmetry plane at each row, or zero.

    It is also zero where the symmetry faces around a node are not in one plane. They then act as a slip wall does.
    """
    mesh = submesh.mesh
    faces = faces_of_kind(problem, mesh, ["symmetry"])
    plane = patch(submesh, faces)
    directions, lengths = unit_vectors(plane.area_vectors)
    planar = lengths > plane.areas * (1.0 - 0.5 * _PLANAR**2)
    mirrors = np.zeros((submesh.rows, mesh.dimension))
    mirrors[plane.nodes[planar]] = directions[planar]
    return mirrors
