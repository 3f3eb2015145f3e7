"""Points at which a field is interpolated linearly within their cell."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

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


def locate_probes(mesh: Mesh, probes: Mapping[str, Sequence[float]]) -> Probes:
    """Find each probe's cell."""
    nodes = np.zeros((len(probes), mesh.cells.shape[1]), dtype=np.int64)
    weights = np.zeros(nodes.shape)
    corners = mesh.points[mesh.cells if probes else mesh.cells[:0]]
    low, high = corners.min(axis=1), corners.max(axis=1)
    reach = _REACH * (high - low).max(axis=1)
    for index, (name, given) in enumerate(probes.items()):
        if len(given) < mesh.dimension:
            raise InputError(f"probes.{name} has two coordinates, but the mesh is three-dimensional: give x, y and z")
        point = mesh.position(given)
        near = np.flatnonzero(np.maximum(low - point, point - high).max(axis=1) <= reach)
        coordinates, miss = _nearest_in(mesh, mesh.cells[near], point)
        if len(near) == 0 or miss.min() > reach[near[miss.argmin()]]:
            nearest = mesh.points[np.linalg.norm(mesh.points - point, axis=1).argmin()]
            raise InputError(
                f"probes.{name} at {format_point(point)} lies outside the mesh; the nearest node is at "
                f"{format_point(nearest)}"
            )
        nodes[index], weights[index] = mesh.cells[near[miss.argmin()]], coordinates[miss.argmin()]
    return Probes(tuple(probes), nodes, weights)
