"""The median dual of quadrilaterals, pyramids, prisms and hexahedra, and of the simplices among them.

In each cell the dual face of an edge joins its midpoint to the centres of its two faces and of the cell. Neighbours
share a face's centre, so the dual cells are closed even where faces are warped.

On simplices the fluxes at the edges' midpoints m add up exactly for a linear field. On other cells they do not, and on
a stretched grid the error adds a fifth to an airfoil's drag. The rest is M : grad F, with the face's first moment

    M = integral of n (x - m)^T

Blazek (2015), "Computational Fluid Dynamics: Principles and Applications", 3rd edition, section 5.2.2.
"""

import functools
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints, compact
from romflow.mesh.elements import SIDES, Shape, by_shape, corner_pairs, half_edges
from romflow.mesh.triples import between, cross, dot, minus, put, times, triple
from romflow.simd.cache import compiled


class MedianDual(NamedTuple):
    shares: Floats  #: (cells, width) each corner's part of its cell's signed volume
    normals: Floats  #: (edges, d) the dual faces' area vectors, from i to j
    moments: Floats  #: (edges, d, d) their M


@functools.cache
def _tables(shape: Shape) -> tuple[Ints, Floats]:
    """Each half edge's (a, b, side, pair), and the corners' weights in each side's centre and then in the cell's."""
    polygons = [*SIDES[shape], list(range(shape.corners))]
    rows = [(a, b, side, corner_pairs(shape).index((min(a, b), max(a, b)))) for a, b, side in half_edges(shape)]
    means = np.zeros((len(SIDES[shape]) + 1, shape.corners))
    for number, corners in enumerate(polygons):
        means[number, corners] = 1.0 / len(corners)
    return np.array(rows, np.int32), means


@compiled
def _measure(
    points: Floats, cells: Ints, sides: Ints, table: Ints, means: Floats, room: Floats, shares: Floats, faces: Floats
) -> None:
    corners = cells.shape[1]
    for cell in range(len(cells)):
        # From the first corner, so that a thin cell far from the origin keeps its digits.
        for corner in range(corners):
            put(room, corner, between(points, cells[cell, 0], cells[cell, corner]))
        for mean in range(len(means)):
            total = 0.0, 0.0, 0.0
            for corner in range(corners):
                total = minus(total, triple(room, corner), -means[mean, corner])
            put(room, corners + mean, total)
        centre = len(room) - 1
        for half in range(len(table)):
            a, b, face = table[half, 0], table[half, 1], corners + table[half, 2]
            edge = between(room, a, b)
            inward = minus(between(room, a, centre), edge, 0.5)
            if points.shape[1] == 2:
                normal = inward[1], -inward[0], 0.0
            else:
                normal = times(cross(inward, between(room, centre, face)), 0.5)
            share = 0.5 * dot(edge, normal) / points.shape[1]
            shares[cell, a] += share
            shares[cell, b] += share
            if len(sides):
                side = sides[cell, table[half, 3]]
                sign = 1.0 if (a < b) == (side % 2 == 0) else -1.0
                # To the centroid of the segment, or of the triangle.
                arm = times(minus(times(inward, 2.0), between(room, centre, face), -1.0), 1.0 / 3.0)
                arm = times(inward, 0.5) if points.shape[1] == 2 else arm
                sums = faces[side // 2]
                put(sums, 0, minus(triple(sums, 0), normal, -sign))
                for axis in range(points.shape[1]):
                    put(sums, 1 + axis, minus(triple(sums, 1 + axis), arm, -sign * normal[axis]))


def median_dual(points: Floats, cells: Ints, sides: Ints | None = None, edges: int = 0) -> MedianDual:
    """The dual faces need the `sides` of the mesh's `Connectivity`."""
    shares, faces = np.zeros(cells.shape), np.zeros((edges, 1 + points.shape[1], points.shape[1]))
    for shape, members, block in by_shape(cells, points.shape[1]):
        (table, means), part = _tables(shape), np.zeros(block.shape)
        own = compact(np.zeros((0, 1)) if sides is None else sides[members], np.int32)
        room = np.empty((shape.corners + len(means), 3))
        _measure(compact(points), compact(block, np.int32), own, table, means, room, part, faces)
        shares[members, : shape.corners] = part
    return MedianDual(shares, faces[:, 0], faces[:, 1:])
