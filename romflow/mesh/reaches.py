"""How far the convective flux follows the nodal gradients, on a mesh that is not simplicial.

It follows them along the edge, for the reconstruction, and across the dual face, for the face's first moment. In thin
curved cells such a vector leaves the node's tangent by many cell heights, and the slope along it would multiply the
differences across the layer as many times. So each vector loses the part that has such a gain, and then follows the
layer.
"""

import math

import numpy as np
from numba.extending import register_jitable

from romflow.arrays import Floats, Ints, compact
from romflow.mesh.dual import DualFaces
from romflow.mesh.mirrors import Mirrors
from romflow.mesh.triples import Triple, dot, minus, put, triple
from romflow.simd.cache import compiled

# The gain is the norm of the factors on the differences to the neighbours. Along an edge of a regular mesh it is 0.7,
# and 1 at the boundary. A vector is kept up to the first of these, and has lost its part of highest gain at the second.
_KEPT_GAIN, _DROPPED_GAIN = 2.0, 4.0
# A moment per unit area is kept up to these shares of the edge's length, along the face and off it, and gone at twice.
_KEPT_ALONG, _KEPT_OFF = 0.5, 0.125
# Those shares are so many times larger among cells that are not thin, up to the first anisotropy and not at the second.
_ROUND_FACTOR, _ROUND, _THIN = 4.0, 1.5, 3.0


@register_jitable
def _product(matrix: Floats, vector: Triple) -> Triple:
    return dot(triple(matrix, 0), vector), dot(triple(matrix, 1), vector), dot(triple(matrix, 2), vector)


@compiled
def _tame(nodes: Ints, squares: Floats, vectors: Floats) -> None:
    for entry in range(len(nodes)):
        square, vector = squares[nodes[entry]], triple(vectors, entry)
        for _ in range(vectors.shape[1]):
            steepest = _product(square, vector)
            x = min((math.sqrt(abs(dot(vector, steepest))) - _KEPT_GAIN) / (_DROPPED_GAIN - _KEPT_GAIN), 1.0)
            if x > 0.0:
                to_least = dot(steepest, steepest) / dot(steepest, _product(square, steepest))
                vector = minus(vector, steepest, x * x * (3.0 - 2.0 * x) * to_least)
        put(vectors, entry, vector)


def _tamed(vectors: Floats, nodes: Ints, squares: Floats) -> Floats:
    """The (..., d) vectors at the (...) nodes, after up to d steps of steepest descent on the gain."""
    result = np.array(vectors, order="C")
    _tame(compact(nodes.ravel(), np.int32), squares, result.reshape(-1, vectors.shape[-1]))
    return result


def _thinness(squares: Floats) -> Floats:
    """(nodes,) from 0 to 1. The anisotropy is the arithmetic over the geometric mean of the `squares`' eigenvalues."""
    dimension = squares.shape[1]
    means = np.trace(squares, axis1=1, axis2=2) / dimension
    roundness = np.abs(np.linalg.det(squares / means[:, None, None])) ** (1.0 / dimension)
    return 1.0 - _fade((1.0 / np.maximum(roundness, 1.0 / _THIN) - _ROUND) / (_THIN - _ROUND))


def _fade(x: Floats) -> Floats:
    """From 1 at 0 to 0 at 1."""
    return np.cos(0.5 * np.pi * np.clip(x, 0.0, 1.0)) ** 2


def reaches(ends: Ints, faces: DualFaces, moments: Floats, squares: Floats, mirrors: Mirrors) -> dict[str, Floats]:
    """For each of the (edges, 2) `ends`: its (d,) `reach`, and its (d, d) half of the `moment` per area.

    `moments` are those of `MedianDual`, and `squares` those of `exact_weights`.
    """
    edges, (planar, normals) = faces.edge_vectors, mirrors.first(len(ends))
    moments = moments[: len(ends)] / np.where(faces.areas > 0.0, faces.areas, np.inf)[:, None, None]
    for normal in normals.swapaxes(0, 1):
        mirror = np.eye(edges.shape[1]) - 2.0 * normal[:, :, None] * normal[:, None, :]
        moments[planar] = 0.5 * (moments[planar] + mirror @ moments[planar] @ mirror)
    # On the broad faces of thin cells the moment would outweigh the difference across them.
    off = np.einsum("eij,ej->ei", moments, faces.normals)
    sizes = np.einsum("eij,eij->e", moments, moments) / _KEPT_ALONG**2 + np.einsum("ei,ei->e", off, off) / _KEPT_OFF**2
    thinness = _thinness(squares[:, : edges.shape[1], : edges.shape[1]])[ends].max(axis=1)
    allowed = np.linalg.norm(edges, axis=1) * _ROUND_FACTOR ** (1.0 - thinness)
    moments *= _fade(np.sqrt(sizes) / allowed - 1.0)[:, None, None]
    # Its rows are about a quarter of an edge at most, so for their gain they count four times.
    halves = [_tamed(4.0 * moments, np.repeat(nodes, edges.shape[1]), squares) / 8.0 for nodes in ends.T]
    return {"reach": _tamed(np.stack([edges, -edges], axis=1), ends, squares), "moment": np.stack(halves, axis=1)}
