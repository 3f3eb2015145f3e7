"""The metrics of the median dual. On a simplicial mesh all follow from the cells' linear shape functions phi.

    V_i = integral of phi_i
    n_ij = integral of (phi_i grad phi_j - phi_j grad phi_i)

Barth (1992), "Aspects of unstructured grids and finite-volume solvers for the Euler and Navier-Stokes equations",
AGARD Report 787.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from romflow.arrays import Floats, Ints, compact, sum_by
from romflow.mesh.general_dual import median_dual
from romflow.mesh.graph import Connectivity, connectivity_of
from romflow.mesh.mesh import Mesh
from romflow.mesh.mirrors import Mirrors, tangential
from romflow.mesh.triples import Triple, between, cross, dot, minus, put, times, triple
from romflow.simd.cache import compiled, specialised

#: Of a cell. Each dimension has its own copy of the loops over cells, with this number compiled in.
_CORNERS = 0


@functools.cache
def _for_cells(template: Callable[..., None], corners: int) -> Callable[..., None]:
    return specialised(template, str(corners), _CORNERS=corners)


@register_jitable
def _dual_basis(a: Triple, b: Triple, c: Triple) -> tuple[float, Triple, Triple, Triple]:
    """det(a, b, c), and the vectors whose products with a, b and c are the identity. `a` must be the longest.

    The parts of b and c along a are taken off first, since in a needle their triple product cancels to noise.
    """
    along_b, along_c = dot(a, b) / dot(a, a), dot(a, c) / dot(a, a)
    b, c = minus(b, a, along_b), minus(c, a, along_c)
    determinant = dot(a, cross(b, c))
    inverse = 1.0 / determinant
    dual_b, dual_c = times(cross(c, a), inverse), times(cross(a, b), inverse)
    return determinant, minus(minus(times(cross(b, c), inverse), dual_b, along_b), dual_c, along_c), dual_b, dual_c


def _measure_cells(points: Floats, cells: Ints, volumes: Floats, gradients: Floats) -> None:
    for cell in range(len(cells)):
        first, row = cells[cell, 0], cell * _CORNERS
        a, b = between(points, first, cells[cell, 1]), between(points, first, cells[cell, 2])
        if _CORNERS == 3:
            determinant = a[0] * b[1] - a[1] * b[0]
            volumes[cell], inverse = 0.5 * determinant, 1.0 / determinant
            dual_a, dual_b = times((b[1], -b[0], 0.0), inverse), times((-a[1], a[0], 0.0), inverse)
            dual_c = 0.0, 0.0, 0.0
        else:
            c = between(points, first, cells[cell, 3])
            if dot(a, a) >= max(dot(b, b), dot(c, c)):
                determinant, dual_a, dual_b, dual_c = _dual_basis(a, b, c)
            elif dot(b, b) >= dot(c, c):
                determinant, dual_b, dual_c, dual_a = _dual_basis(b, c, a)
            else:
                determinant, dual_c, dual_a, dual_b = _dual_basis(c, a, b)
            volumes[cell] = determinant / 6.0
            put(gradients, row + 3, dual_c)
        put(gradients, row, minus(minus(times(dual_a, -1.0), dual_b, 1.0), dual_c, 1.0))
        put(gradients, row + 1, dual_a)
        put(gradients, row + 2, dual_b)


def cell_metrics(points: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """(cells,) the signed volumes, and (cells, d + 1, d) the gradient of each corner's linear shape function."""
    volumes, gradients = np.empty(len(cells)), np.empty((cells.size, points.shape[1]))
    _for_cells(_measure_cells, cells.shape[1])(compact(points), compact(cells, np.int32), volumes, gradients)
    return volumes, gradients.reshape(*cells.shape, points.shape[1])


def shape_gradients(points: Floats, cells: Ints) -> Floats:
    return cell_metrics(points, cells)[1]


class DualMetrics(NamedTuple):
    """Values at a node or an edge are complete where the mesh holds all the cells around it."""

    cell_volumes: Floats  #: (cells,)
    shape_gradients: Floats  #: (cells, d + 1, d), or empty if the mesh is not simplicial
    dual_volumes: Floats  #: (nodes,)
    edges: Ints  #: (edges, 2), i < j
    #: (edges, 2, d): the integrals of phi_i grad phi_j and of phi_j grad phi_i; or else n_ij / 2 and n_ji / 2
    couplings: Floats
    #: (edges, d, d) those of `MedianDual`, or empty if the mesh is simplicial
    moments: Floats = np.zeros(0)

    @property
    def normals(self) -> Floats:
        """(edges, d): the area vector of the dual face, from i to j."""
        return self.couplings[:, 0] - self.couplings[:, 1]


def _add_cells(
    cells: Ints, sides: Ints, volumes: Floats, gradients: Floats, dual_volumes: Floats, couplings: Floats
) -> None:
    dimension = _CORNERS - 1
    for cell in range(len(cells)):
        share, pair = volumes[cell] / _CORNERS, 0
        for a in range(_CORNERS):
            dual_volumes[cells[cell, a]] += share
            for b in range(a + 1, _CORNERS):
                side = sides[cell, pair]
                for axis in range(dimension):
                    couplings[side, axis] += share * gradients[cell, b, axis]
                    couplings[side ^ 1, axis] += share * gradients[cell, a, axis]
                pair += 1


def dual_metrics(mesh: Mesh, connectivity: Connectivity | None = None) -> DualMetrics:
    """Whoever moves the nodes of one mesh many times may pass its `connectivity`."""
    cells, edges, sides = connectivity or connectivity_of(mesh)
    if not mesh.simplicial:
        shares, normals, moments = median_dual(mesh.points, cells, sides, len(edges))
        dual_volumes = sum_by(cells.ravel(), shares.ravel(), len(mesh.points))
        couplings = normals[:, None] * [[0.5], [-0.5]]
        return DualMetrics(shares.sum(axis=1), np.zeros(0), dual_volumes, edges, couplings, moments)
    volumes, gradients = cell_metrics(mesh.points, cells)
    dual_volumes, couplings = np.zeros(len(mesh.points)), np.zeros((2 * len(edges), mesh.dimension))
    _for_cells(_add_cells, cells.shape[1])(cells, sides, volumes, gradients, dual_volumes, couplings)
    return DualMetrics(volumes, gradients, dual_volumes, edges, couplings.reshape(-1, 2, mesh.dimension))


class DualFaces(NamedTuple):
    """Of the edges that touch a row. They are the first edges."""

    normals: Floats  #: (edges, d) of unit length, from i to j
    areas: Floats  #: (edges,)
    edge_vectors: Floats  #: (edges, d) from i to j
    crossing_lengths: Floats  #: (rows,) a dual cell's volume over half its inner surface


@compiled
def _measure_faces(
    points: Floats, edges: Ints, given: Floats, normals: Floats, areas: Floats, vectors: Floats, surfaces: Floats
) -> None:
    for edge in range(len(areas)):
        i, j = edges[edge, 0], edges[edge, 1]
        normal = triple(given, edge)
        areas[edge] = area = math.sqrt(dot(normal, normal))
        put(normals, edge, times(normal, 1.0 / area if area > 0.0 else 0.0))
        put(vectors, edge, between(points, i, j))
        surfaces[i] += area
        surfaces[j] += area


def dual_faces(points: Floats, metrics: DualMetrics, rows: int, count: int, mirrors: Mirrors) -> DualFaces:
    """`count` is the number of edges that touch one of the first `rows` nodes. Those with `mirrors` face along them."""
    dimension, surfaces = points.shape[1], np.zeros(len(points))
    arrays = np.empty((count, dimension)), np.empty(count), np.empty((count, dimension))
    normals, (edges, planes) = metrics.normals, mirrors.first(count)
    normals[edges] = tangential(normals[edges], planes)
    _measure_faces(compact(points), metrics.edges, normals, *arrays, surfaces)
    return DualFaces(*arrays, 2.0 * metrics.dual_volumes[:rows] / surfaces[:rows])


@compiled
def _longest_edges(points: Floats, cells: Ints, edges: Ints, sides: Ints, squares: Floats) -> None:
    for cell in range(len(cells)):
        longest = 0.0
        for pair in range(sides.shape[1]):
            edge = between(points, edges[sides[cell, pair] // 2, 0], edges[sides[cell, pair] // 2, 1])
            longest = max(longest, dot(edge, edge))
        for corner in range(cells.shape[1]):
            squares[cells[cell, corner]] = max(squares[cells[cell, corner]], longest)


def cell_sizes(points: Floats, connectivity: Connectivity) -> Floats:
    """(nodes,) the longest edge of the cells around each node."""
    squares = np.zeros(len(points))
    _longest_edges(compact(points), *connectivity, squares)
    return np.sqrt(squares)
