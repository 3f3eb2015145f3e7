"""The graph of a mesh's edges, and what follows from it alone: the order of the nodes, and their partition.

Cuthill and McKee (1969), "Reducing the bandwidth of sparse symmetric matrices", Proc. 24th ACM National Conference.
Karypis and Kumar (1998), "A fast and high quality multilevel scheme for partitioning irregular graphs", SIAM J. Sci.
Comput. 20, 359-392.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pymetis
from scipy.sparse import csr_matrix, identity
from scipy.sparse.csgraph import reverse_cuthill_mckee

from romflow.arrays import Ints, compact
from romflow.mesh.mesh import Mesh


def corner_pairs(cells: Ints) -> Ints:
    """(pairs, 2): the corners at the ends of each edge of a cell."""
    return np.array(list(combinations(range(cells.shape[1]), 2)))


def edges_of(cells: Ints) -> tuple[Ints, Ints]:
    """The edges (i < j) in ascending order, and (cells, pairs) the edge of each of `corner_pairs`."""
    ends = cells[:, corner_pairs(cells)].astype(np.int64)
    keys = np.minimum(ends[..., 0], ends[..., 1]) << 32 | np.maximum(ends[..., 0], ends[..., 1])
    unique, inverse = np.unique(keys.ravel(), return_inverse=True)
    return np.stack([unique >> 32, unique & 0xFFFFFFFF], axis=1).astype(np.int32), inverse.reshape(keys.shape)


class Connectivity(NamedTuple):
    """All are int32."""

    cells: Ints
    edges: Ints  #: (edges, 2) i < j, in ascending order
    #: (cells, pairs) for each of `corner_pairs`, twice its edge's number, plus one if it runs from j to i
    sides: Ints


def connectivity_of(cells: Ints) -> Connectivity:
    edges, cell_edges = edges_of(cells)
    first, second = corner_pairs(cells).T
    sides = 2 * cell_edges.astype(np.int32) + (cells[:, first] > cells[:, second])
    return Connectivity(compact(cells, np.int32), edges, compact(sides, np.int32))


def adjacency(mesh: Mesh) -> csr_matrix:
    """The symmetric pattern of the edges."""
    edges, nodes = edges_of(mesh.cells)[0], len(mesh.points)
    upper = csr_matrix((np.ones(len(edges), np.int8), tuple(edges.T)), shape=(nodes, nodes))
    return upper + upper.T


def reach(mesh: Mesh, layers: int) -> csr_matrix:
    """(nodes, nodes) ones at the nodes that are at most so many edges apart."""
    pattern = one = (adjacency(mesh) + identity(len(mesh.points))).astype(bool)
    for _ in range(layers - 1):
        pattern = pattern @ one
    return pattern.astype(np.float32)


def node_order(mesh: Mesh) -> Ints:
    """(nodes,) reverse Cuthill-McKee, which suits both the cache and ILU."""
    return reverse_cuthill_mckee(adjacency(mesh), symmetric_mode=True)


def reorder(mesh: Mesh) -> Mesh:
    """Number the nodes in their `node_order`, and let the cells follow them."""
    order = node_order(mesh)
    number = np.argsort(order).astype(np.int32)
    cells, faces = number[mesh.cells], number[mesh.faces]
    cell_order, face_order = (np.lexsort(np.sort(table).T[::-1]) for table in (cells, faces))
    return Mesh(mesh.points[order], cells[cell_order], faces[face_order], mesh.face_markers[face_order], mesh.markers)


def partition(mesh: Mesh, parts: int) -> Ints:
    """(nodes,) the part of each node: equal parts with few edges between them, by METIS."""
    if parts == 1 or len(mesh.points) < 8 * parts:
        return np.arange(len(mesh.points)) * parts // len(mesh.points)
    graph = adjacency(mesh)
    return np.asarray(pymetis.part_graph(parts, pymetis.CSRAdjacency(graph.indptr, graph.indices)).vertex_part)
