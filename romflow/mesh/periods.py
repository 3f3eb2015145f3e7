"""The shift or the turn that carries one periodic marker onto its partner, found from their nodes."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.elements import area_vectors
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import format_point, group_by_nodes, locate

# A node may miss its partner by this share of the distance to its nearest neighbour.
_MISS = 0.05
# Directions agree within this many radians.
_ALIGNED = 1e-3
# Coordinates are known to this share of the mesh's size.
_ROUNDING = 1e-6
_MOST_IMAGES = 8


class Period(NamedTuple):
    """The motion x -> rotation @ x + shift, which takes the first node of each of the (n, 2) `pairs` to the second."""

    markers: tuple[str, str]
    rotation: Floats
    shift: Floats
    pairs: Ints

    def matrix(self) -> Floats:
        """(d + 1, d + 1) the motion in homogeneous coordinates."""
        return np.block([[self.rotation, self.shift[:, None]], [np.zeros(len(self.shift)), 1.0]])

    def images_in_reach(self, points: Floats) -> int:
        """How many images on each side may hold what is nearest to one of the mesh's `points`."""
        if (self.rotation != np.eye(len(self.shift))).any():
            return 2
        return min(round(np.ptp(points @ self.shift) / (self.shift @ self.shift)), _MOST_IMAGES)


def _turn_about(axis: Floats, start: Floats, end: Floats) -> Floats:
    """The rotation about a unit `axis` that takes the direction of `start` nearest to that of `end`."""
    angle = np.arctan2(np.cross(start, end) @ axis, start @ end - (start @ axis) * (end @ axis))
    return np.asarray(Rotation.from_rotvec(angle * axis).as_matrix())


def _rotations(first: Floats, second: Floats, start: Floats, end: Floats) -> Iterator[Floats]:
    """Those that might take one set of centred points to the other, and the vector `start` to `end`: simplest first."""
    yield np.eye(dimension := len(start))
    start, end = (np.pad(vector, (0, 3 - dimension)) for vector in (start, end))
    across = np.cross(start, end)
    axes = (
        [*np.eye(3), *([across / np.linalg.norm(across)] if across.any() else [])] if dimension == 3 else np.eye(3)[2:]
    )
    yield from (_turn_about(axis, start, end)[:dimension, :dimension] for axis in axes)
    own, other = (np.linalg.eigh(points.T @ points)[1] for points in (first, second))
    for signs in product((1.0, -1.0), repeat=dimension):
        if np.linalg.det(rotation := (other * signs) @ own.T) > 0.0:
            yield rotation


def _is_screw(rotation: Floats, shift: Floats, size: float) -> bool:
    if len(shift) == 2 or not (axis := Rotation.from_matrix(rotation).as_rotvec()).any():
        return False
    return bool(abs(shift @ axis) > _ALIGNED * size * np.linalg.norm(axis))


def find_period(mesh: Mesh, first: str, second: str) -> Period:
    """Refuses markers whose nodes and faces are not each other's images."""
    remedy = f"the periodic markers '{first}' and '{second}' must be meshed alike"
    faces = [mesh.faces[mesh.on_markers([name])] for name in (first, second)]
    own, other = map(np.unique, faces)
    if len(own) != len(other):
        raise InputError(f"{remedy}, but have {len(own)} and {len(other)} nodes")
    centres = mesh.points[own].mean(axis=0), mesh.points[other].mean(axis=0)
    here, there = mesh.points[own] - centres[0], mesh.points[other] - centres[1]
    start, end = (sign * area_vectors(mesh.points, each).sum(axis=0) for sign, each in zip((1, -1), faces, strict=True))
    tree, size, worst = cKDTree(there), float(np.ptp(mesh.points, axis=0).max()), None
    spacing, fits = tree.query(there, k=2)[0][:, 1], []
    for rotation in _rotations(here, there, start, end):
        shift = centres[1] - rotation @ centres[0]
        if np.linalg.norm(rotation @ start - end) > _MISS * np.linalg.norm(end) or _is_screw(rotation, shift, size):
            continue
        distances, partners = tree.query(here @ rotation.T)
        if (misses := distances / spacing[partners]).max() <= _MISS:
            pairs = np.column_stack([own, other[partners]])
            fits.append((distances.max(), Period((first, second), rotation, shift, pairs)))
        worst = own[misses.argmax()] if worst is None else worst
    if fits:
        # The simplest of those that fit about best. A shift nearly fits a thin wedge too.
        least = min(distance for distance, _ in fits)
        period = next(each for distance, each in fits if distance <= 4.0 * least + _ROUNDING * size)
        _check_faces(mesh, period, faces, remedy)
        return period
    place = "" if worst is None else f": the node at {format_point(mesh.points[worst])} has no partner"
    raise InputError(f"{remedy}, but no shift or turn takes the one to the other{place}")


def _check_faces(mesh: Mesh, period: Period, faces: list[Ints], remedy: str) -> None:
    own, partners = period.pairs.T
    if len(fixed := own[own == partners]):
        raise InputError(
            f"the periodic markers '{period.markers[0]}' and '{period.markers[1]}' meet on their axis "
            f"{locate(mesh.points, fixed[:, None])}: leave a thin hub around it, or mesh the whole circle"
        )
    labels = group_by_nodes(np.concatenate([partners[np.searchsorted(own, faces[0])], faces[1]]))
    if (lonely := np.bincount(labels)[labels] == 1).any():
        raise InputError(f"{remedy}, but a face has no partner {locate(mesh.points, np.concatenate(faces)[lonely])}")
