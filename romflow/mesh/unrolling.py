"""A periodic mesh with layers of its own images beyond its periodic markers, so that every dual cell is whole.

A point of the endless mesh is a master node with an offset: how many times each period has carried it. All points of a
master take its state, turned with them. So do the mesh's own nodes on the second marker of a pair.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from romflow.arrays import Floats, Ints, positions
from romflow.errors import InputError
from romflow.mesh.motion import MovingPart, MovingPoints
from romflow.mesh.periods import Period
from romflow.mesh.submesh import Images, Submesh

# Offsets are the digits of one number, in this base and of either sign.
_BASE = 32


def _motion(periods: Sequence[Period], offset: Sequence[int]) -> Floats:
    matrix = np.eye(len(periods[0].shift) + 1)
    for period, count in zip(periods, offset, strict=True):
        matrix = np.linalg.matrix_power(period.matrix(), count) @ matrix
    return matrix


def _carried(points: MovingPoints, motion: Floats) -> MovingPoints:
    turn = motion[:-1, :-1].T
    return MovingPoints(points.names, points.unmoved @ turn + motion[:-1, -1], points.displacements @ turn)


def with_images(walls: MovingPart, periods: Sequence[Period], points: Floats) -> MovingPart:
    """Some faces together with those of their images that may be nearest to one of the mesh's `points`."""
    if not periods:
        return walls
    offsets = product(*(range(-count, count + 1) for count in (each.images_in_reach(points) for each in periods)))
    return MovingPart.joined(
        [walls._replace(points=_carried(walls.points, _motion(periods, each))) for each in offsets]
    )


def _keys(count: int, periods: Sequence[Period]) -> Ints:
    """(count,) of the mesh's own nodes. A point's key is its master plus `count` times its offset's number."""
    keys = np.arange(count)
    for _ in periods:
        for digit, period in enumerate(periods):
            keys[period.pairs[:, 1]] = keys[period.pairs[:, 0]] + count * _BASE**digit
    return keys


def _offset(number: int, digits: int) -> list[int]:
    biased = number + sum(_BASE // 2 * _BASE**digit for digit in range(digits))
    return [biased // _BASE**digit % _BASE - _BASE // 2 for digit in range(digits)]


def check_periodic(points: MovingPoints, nodes: Ints, periods: Sequence[Period], sizes: Floats) -> None:
    """The `points` are those of some ascending `nodes`, which include the periods'. `sizes` are the whole mesh's."""
    for period, (name, moves, size) in product(periods, zip(points.names, points.displacements, sizes, strict=True)):
        own, other = moves[np.searchsorted(nodes, period.pairs.T)]
        if np.abs(own @ period.rotation.T - other).max() > 1e-6 * size:
            first, second = period.markers
            raise InputError(f"shapes.{name} moves the periodic markers '{first}' and '{second}' differently")


def master_of(node: int, periods: Sequence[Period]) -> int:
    for period in periods:
        node = next(iter(period.pairs[period.pairs[:, 1] == node, 0].tolist()), node)
    return node


def unrolled(whole: Submesh, periods: Sequence[Period], middle: int) -> Submesh:
    """The same rows, without the periodic markers' faces, and with images as their layers.

    The periods' pairs are positions among the rows, whose global numbers ascend. `middle` is as in `Images`.
    """
    mesh, count = whole.mesh, whole.rows
    reached = keys = _keys(count, periods)
    for _ in range(whole.layers):
        shifts = count * np.unique(np.subtract.outer(np.unique(reached // count), np.unique(keys // count)))
        near = {shift: np.isin(keys + shift, reached) for shift in sorted(shifts.tolist(), key=abs)}
        cells = np.concatenate([keys[mesh.cells[hit[mesh.cells].any(axis=1)]] + shift for shift, hit in near.items()])
        reached = np.append(keys, np.setdiff1d(cells, keys))
    real = ~mesh.on_markers([name for period in periods for name in period.markers])
    chosen = {shift: real & hit[mesh.faces].any(axis=1) for shift, hit in near.items()}
    faces = np.concatenate([keys[mesh.faces[each]] + shift for shift, each in chosen.items()])
    markers = np.concatenate([mesh.face_markers[each] for each in chosen.values()])

    own = whole.motion.points if whole.motion else MovingPoints.fixed(mesh.points)
    masters, (numbers, turn_of) = reached % count, np.unique(reached // count, return_inverse=True)
    motions = np.array([_motion(periods, _offset(number, len(periods))) for number in numbers.tolist()])
    # The new points are in the order of their offsets.
    images = [_carried(own.only(masters[count:][turn_of[count:] == k]), each) for k, each in enumerate(motions)]
    points = MovingPoints.joined([own, *images])
    cells, faces = (positions(reached, each).astype(np.int32) for each in (cells, faces))
    # A part that reaches no periodic marker must still know that the mesh has a turn.
    rotations = np.concatenate([motions[:, :-1, :-1], [period.rotation for period in periods]])
    extended = Submesh(
        replace(mesh, points=points.unmoved, cells=cells, faces=faces, face_markers=markers),
        np.append(whole.nodes, whole.nodes[masters[count:]]),
        (len(reached),) * (whole.layers + 1),
        whole.wall_distance[masters],
        whole.motion and whole.motion._replace(points=points),
        Images(whole.nodes[masters], turn_of, rotations, middle, len(mesh.cells), int(real.sum())),
    )
    return extended.extract(np.arange(count))
