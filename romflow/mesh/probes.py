"""Points at which a field is interpolated linearly within their cell."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.dual import shape_gradients
from romflow.mesh.elements import SIDES, Shape, by_shape, half_edges
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import format_point

# A point on a curved wall may miss the mesh's flat faces. It is accepted up to this fraction of a face's size.
_REACH = 0.05


class Probes(NamedTuple):
    names: tuple[str, ...]
    nodes: Ints  #: (probes, width) the global node numbers of each one's cell
    weights: Floats  #: (probes, width)


def _pieces(shape: Shape) -> Floats:
    """(pieces, d + 1, corners) simplices that fill a cell and favour no diagonal, as weights of its corners."""
    unit = np.eye(shape.corners)
    if shape.corners == shape.dimension + 1:
        return unit[None]
    pieces = [[unit[a], unit[b], unit.mean(0), unit[SIDES[shape][side]].mean(0)] for a, b, side in half_edges(shape)]
    return np.array(pieces)[:, : shape.dimension + 1]


def _nearest_in(mesh: Mesh, cells: Ints, point: Floats) -> tuple[Floats, Floats]:
    """The (cells, width) weights of a place in each cell that is the point or near it, and (cells,) how far it is."""
    weights, misses = np.zeros(cells.shape), np.full(len(cells), np.inf)
    for shape, members, block in by_shape(cells, mesh.dimension):
        for piece in _pieces(shape):
            corners = piece @ mesh.points[block]
            own = np.arange(len(block) * len(piece)).reshape(len(block), len(piece))
            with np.errstate(all="ignore"):
                gradients = shape_gradients(corners.reshape(-1, mesh.dimension), own)
                coordinates = np.einsum("ckd,cd->ck", gradients, point - corners[:, 0])
                coordinates[:, 0] += 1.0
                coordinates = np.maximum(coordinates, 0.0)
                coordinates /= coordinates.sum(axis=1, keepdims=True)
                miss = np.linalg.norm(np.einsum("ck,ckd->cd", coordinates, corners) - point, axis=1)
            better = miss < misses[members]
            weights[members[better], : shape.corners], misses[members[better]] = (
                (coordinates @ piece)[better],
                miss[better],
            )
    return weights, misses


class _Find(NamedTuple):
    """The best that some cells have for a probe."""

    miss: float
    reach: float
    nodes: Ints
    weights: Floats


def locate_probes(
    mesh: Mesh,
    probes: Mapping[str, Sequence[float]],
    numbers: Ints | None = None,
    allgather: Callable[[Any], list[Any]] = lambda own: [own],
) -> Probes:
    """Find each probe's cell. The mesh may be a rank's share of the cells, with its nodes' global `numbers`."""
    nodes = np.zeros((len(probes), mesh.cells.shape[1]), dtype=np.int64)
    weights = np.zeros(nodes.shape)
    corners = mesh.points[mesh.cells if probes else mesh.cells[:0]]
    low, high = corners.min(axis=1), corners.max(axis=1)
    reach = _REACH * (high - low).max(axis=1)

    def finds(point: Floats) -> Iterator[_Find]:
        if len(near := np.flatnonzero(np.maximum(low - point, point - high).max(axis=1) <= reach)):
            coordinates, miss = _nearest_in(mesh, mesh.cells[near], point)
            own, best = mesh.cells[near[miss.argmin()]], miss.argmin()
            yield _Find(miss[best], reach[near[best]], own if numbers is None else numbers[own], coordinates[best])

    for index, (name, given) in enumerate(probes.items()):
        if len(given) < mesh.dimension:
            raise InputError(f"probes.{name} has two coordinates, but the mesh is three-dimensional: give x, y and z")
        point = mesh.position(given)
        found = min(itertools.chain(*allgather(list(finds(point)))), key=lambda each: each.miss, default=None)
        if found is None or found.miss > found.reach:
            nearest = _nearest_point(np.concatenate(allgather(_nearest_point(mesh.points, point))), point)[0]
            raise InputError(
                f"probes.{name} at {format_point(point)} lies outside the mesh; the nearest node is at "
                f"{format_point(nearest)}"
            )
        nodes[index], weights[index] = found.nodes, found.weights
    return Probes(tuple(probes), nodes, weights)


def _nearest_point(points: Floats, point: Floats) -> Floats:
    """(1, d), or without any `points` (0, d)."""
    return points[np.argsort(np.linalg.norm(points - point, axis=1), kind="stable")[:1]]
