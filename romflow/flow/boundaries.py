"""Which condition acts on which faces and nodes of a mesh. What each one does is in `conditions`."""

from collections.abc import Callable, Collection

import numpy as np

from romflow.arrays import Floats, Ints, unit_vectors
from romflow.flow.conditions import CONDITIONS
from romflow.flow.conditions.base import Condition, StrongCondition
from romflow.flow.patch import Patch, make_patch
from romflow.flow.settings import Problem
from romflow.mesh.mesh import Mesh
from romflow.mesh.mirrors import InPlanes, Mirrors, Planes, tangential
from romflow.mesh.motion import MovingPart
from romflow.mesh.submesh import Submesh
from romflow.mesh.wall_distance import NO_WALL, distance_to_faces

#: Strong conditions with their patches, in rising precedence.
Patches = list[tuple[type[StrongCondition], Patch]]


def faces_of_kind(problem: Problem, mesh: Mesh, kinds: Collection[str]) -> Ints:
    """The positions of the faces whose marker has one of `kinds`."""
    return np.flatnonzero(mesh.on_markers([name for name, each in problem.boundaries.items() if each.kind in kinds]))


def faces_where(problem: Problem, mesh: Mesh, test: Callable[[type[Condition]], bool]) -> Ints:
    """The positions of the faces whose condition passes `test`."""
    return np.flatnonzero(mesh.on_markers(markers_where(problem, test)))


def markers_where(problem: Problem, test: Callable[[type[Condition]], bool]) -> list[str]:
    return [name for name, each in problem.boundaries.items() if test(CONDITIONS[each.kind])]


def symmetry_planes(problem: Problem, submesh: Submesh) -> Planes:
    """At the rows, and at their neighbours too if the scheme takes in the mirror images."""
    mesh, mirrored = submesh.unmoved, problem.mirrored
    faces = mesh.faces[faces_where(problem, mesh, lambda kind: kind.mirror)]
    count = submesh.layer_ends[submesh.layers - 1 if mirrored else 0]
    return Planes(mesh.points, faces, count, mesh.dimension if mirrored else 1)


def mirror_images(problem: Problem, planes: Planes, points: Floats, edges: Ints) -> InPlanes:
    if not problem.mirrored:
        return InPlanes.none(problem.dimension)
    return InPlanes(planes.at_nodes(points), planes.at_edges(points, edges))


def distance_to_walls(problem: Problem, mesh: Mesh, walls: MovingPart | None) -> Floats:
    """(nodes,) the distance to the nearest true wall, with the `walls` at the problem's shape."""
    distance = np.full(len(mesh.points), NO_WALL)
    if walls:
        corners, offsets = walls.points.at(problem.shapes), np.array(problem.wall_offsets(mesh.markers))[walls.markers]
        for offset in np.unique(offsets):
            faces = walls.elements[offsets == offset]
            distance = np.minimum(distance, offset + distance_to_faces(mesh.points, faces, corners))
    return distance


def face_values(problem: Problem) -> dict[str, list[float]]:
    """The numbers of each marker that has a strong condition."""
    conditions = {marker: boundary.condition for marker, boundary in problem.boundaries.items()}
    return {name: each.face_values(problem) for name, each in conditions.items() if isinstance(each, StrongCondition)}


def strong_patches(problem: Problem, submesh: Submesh, mirrors: Mirrors, walls_only: bool = False) -> Patches:
    """The patch of each strong condition that has faces on the submesh."""
    mesh, patches, numbers = submesh.mesh, [], face_values(problem)
    words = {problem.boundaries[marker].kind for marker in numbers}
    for word, kind in CONDITIONS.items():
        if word not in words or not issubclass(kind, StrongCondition) or (walls_only and not kind.wall):
            continue
        faces = faces_of_kind(problem, mesh, [word])
        if len(faces):
            markers, marker_of_face = np.unique(mesh.face_markers[faces], return_inverse=True)
            values = np.array([numbers[mesh.markers[marker]] for marker in markers])
            patch = make_patch(submesh, faces, values[marker_of_face], mirrors)
            if kind.wall and problem.mirrored:
                patch = patch._replace(normals=unit_vectors(tangential(patch.area_vectors, patch.mirrors))[0])
            patches.append((kind, patch))
    return sorted(patches, key=lambda pair: pair[0].precedence)
