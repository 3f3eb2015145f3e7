"""Nodal gradients on a mesh that is not simplicial.

Green-Gauss on the dual faces is exact for linear fields only on simplices. Its weights w_ij are made so on any cells by
the factor (sum over j of w_ij e_ij^T)^-1. On a structured grid that is the gradient of the grid's own mapping, which
holds in thin curved cells.
"""

import numpy as np

from romflow.arrays import Floats, Ints, compact
from romflow.mesh.gradients import Neighbours, Stars, batches
from romflow.mesh.mirrors import InPlanes, tangential
from romflow.mesh.triples import cross, dot, minus, put, times, triple
from romflow.simd.cache import compiled


@compiled
def _sum_products(starts: Ints, left: Floats, right: Floats, sums: Floats) -> None:
    for node in range(len(starts) - 1):
        for entry in range(starts[node], starts[node + 1]):
            for i in range(left.shape[1]):
                for j in range(left.shape[1]):
                    sums[node, i, j] += left[entry, i] * right[entry, j]


def _moments(stars: Stars, left: Floats, right: Floats) -> Floats:
    """(nodes, 3, 3) the means over the images of the sums of left right^T. In the plane the last entry is 1."""
    starts, images = stars.with_images(left / stars.copies)
    sums = np.zeros((len(starts) - 1, 3, 3))
    sums[:, 2, 2] = left.shape[1] == 2
    _sum_products(starts, images, stars.with_images(right)[1], sums)
    return sums


@compiled
def _divide(starts: Ints, matrices: Floats, vectors: Floats) -> None:
    for node in range(len(starts) - 1):
        a, b, c = triple(matrices[node], 0), triple(matrices[node], 1), triple(matrices[node], 2)
        inverse = 1.0 / dot(a, cross(b, c))
        for entry in range(starts[node], starts[node + 1]):
            x, y, z = triple(vectors, entry)
            put(vectors, entry, times(minus(minus(times(cross(b, c), x), cross(c, a), -y), cross(a, b), -z), inverse))


def exact_weights(points: Floats, neighbours: Neighbours, weights: Floats, mirrors: InPlanes) -> tuple[Floats, Floats]:
    """The Green-Gauss `weights` made exact for linear fields, and (nodes, 3, 3) the sums of w_ij w_ij^T."""
    exact, squares = np.empty_like(weights), np.empty((len(neighbours.starts) - 1, 3, 3))
    for nodes, stars in batches(neighbours, mirrors):
        own = weights[stars.entries]
        _divide(compact(stars.starts, np.int32), _moments(stars, own, stars.edges(points, neighbours, nodes)), own)
        exact[stars.entries], whole = own, tangential(own, stars.edge_normals)
        squares[nodes] = _moments(stars, whole, whole * (stars.repeats / stars.copies)[:, None])
    return exact, squares
