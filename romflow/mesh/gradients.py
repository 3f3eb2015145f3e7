"""The weights of the nodal gradient, grad q_i = sum over the neighbours j of w_ij (q_j - q_i), in compressed rows.

Green-Gauss has w_ij = (integral of phi_i grad phi_j) / V_i: the mean by volume of the cells' gradients around the node.
In thin cells on a curved wall an edge leaves the node's tangent by many cell heights, so that gradient extrapolates
wildly along it. There the reconstruction takes unweighted least squares, which follows the layer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints, compact
from romflow.mesh.dual import DualMetrics
from romflow.mesh.mirrors import InPlanes, Mirrors, tangential
from romflow.mesh.triples import dot, put, times, triple
from romflow.simd.cache import compiled

# The slope along an edge may be this many times the largest difference to a neighbour. On a regular mesh it is about 1.
_LARGEST_GAIN = 4.0
_BATCH = 1 << 14


class Neighbours(NamedTuple):
    """Of the first nodes of a mesh, in ascending order. All are int32."""

    starts: Ints  #: (rows + 1,)
    nodes: Ints  #: (entries,)
    sides: Ints  #: (entries,) twice the edge's number, plus one if the neighbour is its first end


def neighbours_of(edges: Ints, rows: int) -> Neighbours:
    """The `edges` are in ascending order."""
    here = edges.ravel()
    sides = np.argsort(here, kind="stable")[: np.count_nonzero(here < rows)].astype(np.int32)
    return Neighbours(np.searchsorted(here[sides], np.arange(rows + 1)).astype(np.int32), here[sides ^ 1], sides)


@compiled
def _green_gauss(starts: Ints, sides: Ints, couplings: Floats, dual_volumes: Floats, weights: Floats) -> None:
    for node in range(len(starts) - 1):
        inverse = 1.0 / dual_volumes[node]
        for entry in range(starts[node], starts[node + 1]):
            put(weights, entry, times(triple(couplings, sides[entry]), inverse))


def gradient_weights(
    metrics: DualMetrics, rows: int, neighbours: Neighbours | None = None
) -> tuple[Ints, Ints, Floats]:
    """Green-Gauss at the first `rows` nodes, as (starts, neighbours, weights)."""
    starts, nodes, sides = neighbours or neighbours_of(metrics.edges, rows)
    couplings = metrics.couplings.reshape(-1, metrics.couplings.shape[2])
    weights = np.empty((len(nodes), couplings.shape[1]))
    _green_gauss(starts, sides, couplings, metrics.dual_volumes, weights)
    return starts, nodes, weights


class Stars(NamedTuple):
    """The edges around some nodes, and at a node in a symmetry plane their mirror images too, in compressed rows.

    A node's first edges are its own, in the order of its `entries` among the `Neighbours`.
    """

    starts: Ints
    entries: Ints
    #: (entries,) how many of the node's edges and images are this same one.
    repeats: Floats
    copies: int
    #: (nodes, k, d) of the planes at the nodes, and (entries, 2, d) of those that the edges lie in
    node_normals: Floats
    edge_normals: Floats

    @classmethod
    def of(cls, neighbours: Neighbours, nodes: Ints, at_nodes: Mirrors, at_edges: Mirrors) -> "Stars":
        counts = np.diff(neighbours.starts)[nodes]
        starts: Ints = np.append(0, np.cumsum(counts))
        entries = np.repeat(neighbours.starts[nodes] - starts[:-1], counts) + np.arange(int(starts[-1]))
        own, along = at_nodes.at(nodes), at_edges.at(neighbours.sides[entries] // 2)
        along[np.repeat(~own.any(axis=(1, 2)), counts)] = 0.0
        idle = np.repeat(np.count_nonzero(~own.any(axis=2), axis=1), counts)
        return cls(starts, entries, 2.0 ** (idle + along.any(axis=2).sum(axis=1)), 2 ** own.shape[1], own, along)

    def with_images(self, vectors: Floats) -> tuple[Ints, Floats]:
        """Compressed rows in which each of the (entries, d) vectors is followed by its images."""
        images = vectors[:, None]
        for normals in np.repeat(self.node_normals, np.diff(self.starts), axis=0).swapaxes(0, 1):
            images = np.hstack([images, images - 2.0 * (images @ normals[:, :, None]) * normals[:, None]])
        return compact(self.starts * self.copies, np.int32), compact(images.reshape(-1, vectors.shape[1]))

    def edges(self, points: Floats, neighbours: Neighbours, nodes: Ints) -> Floats:
        """(entries, d) the vectors from the `nodes` to their neighbours."""
        return points[neighbours.nodes[self.entries]] - np.repeat(points[nodes], np.diff(self.starts), axis=0)


def batches(neighbours: Neighbours, mirrors: InPlanes) -> Iterator[tuple[Ints, Stars]]:
    """All nodes with their stars, in parts that bound the memory. The nodes in no plane need no images."""
    everything = np.arange(len(neighbours.starts) - 1)
    in_planes = mirrors.nodes.first(len(everything)).members
    for group, planes in (
        (np.delete(everything, in_planes), InPlanes.none(mirrors.nodes.normals.shape[2])),
        (in_planes, mirrors),
    ):
        for start in range(0, len(group), _BATCH):
            yield (nodes := group[start : start + _BATCH]), Stars.of(neighbours, nodes, *planes)


@compiled
def _gains(starts: Ints, edges: Floats, weights: Floats, gains: Floats) -> None:
    for node in range(len(gains)):
        for along in range(starts[node], starts[node + 1]):
            gain = 0.0
            for entry in range(starts[node], starts[node + 1]):
                gain += abs(dot(triple(edges, along), triple(weights, entry)))
            gains[node] = max(gains[node], gain)


def amplifying_nodes(points: Floats, neighbours: Neighbours, weights: Floats, mirrors: InPlanes) -> Ints:
    """Those at which the weights would amplify a difference along an edge."""
    gains = np.zeros(len(neighbours.starts) - 1)
    for nodes, stars in batches(neighbours, mirrors):
        part = np.zeros(len(nodes))
        shares = tangential(weights[stars.entries], stars.edge_normals) / stars.copies
        _gains(*stars.with_images(stars.edges(points, neighbours, nodes)), stars.with_images(shares)[1], part)
        gains[nodes] = part
    return np.flatnonzero(gains > _LARGEST_GAIN)


@compiled
def _least_squares(starts: Ints, edges: Floats, weights: Floats) -> None:
    """The transposed pseudo-inverse of each node's edges, by Gram-Schmidt: normal equations fail in thin cells.

    The `weights` come in as a copy of the `edges`.
    """
    dimension = edges.shape[1]
    for node in range(len(starts) - 1):
        first, last = starts[node], starts[node + 1]
        for k in range(dimension):
            # Twice, since once leaves the rounding of a long column in a short one.
            for repeat in range(2 * k):
                j, product, square = repeat % k, 0.0, 0.0
                for entry in range(first, last):
                    product, square = product + weights[entry, j] * weights[entry, k], square + weights[entry, j] ** 2
                for entry in range(first, last):
                    weights[entry, k] -= product / square * weights[entry, j]
        for k in range(dimension - 1, -1, -1):
            square = 0.0
            for entry in range(first, last):
                square += weights[entry, k] ** 2
            for entry in range(first, last):
                weights[entry, k] /= square
            for j in range(k + 1, dimension):
                product = 0.0
                for entry in range(first, last):
                    product += weights[entry, k] * edges[entry, j]
                for entry in range(first, last):
                    weights[entry, k] -= product * weights[entry, j]


def with_least_squares(
    points: Floats, neighbours: Neighbours, weights: Floats, nodes: Ints, mirrors: InPlanes
) -> Floats:
    """The `weights`, with those of unweighted least squares at the `nodes`. Without nodes, the same array."""
    if len(nodes):
        stars, weights = Stars.of(neighbours, nodes, *mirrors), weights.copy()
        roots = 1.0 / np.sqrt(stars.repeats)[:, None]
        starts, edges = stars.with_images(roots * stars.edges(points, neighbours, nodes))
        _least_squares(starts, edges, fitted := edges.copy())
        weights[stars.entries] = stars.copies * roots * fitted[:: stars.copies]
    return weights
