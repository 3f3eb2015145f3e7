"""The graph of a mesh's edges, and what follows from it alone: the order of the nodes, and their partition.

Cuthill and McKee (1969), "Reducing the bandwidth of sparse symmetric matrices", Proc. 24th ACM National Conference.
Karypis and Kumar (1998), "A fast and high quality multilevel scheme for partitioning irregular graphs", SIAM J. Sci.
Comput. 20, 359-392.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymetis
from scipy.sparse import csr_matrix, identity
from scipy.sparse.csgraph import reverse_cuthill_mckee

from romflow.arrays import Ints, compact
from romflow.mesh.elements import edge_ends
from romflow.mesh.mesh import Mesh


def _keys(first: Ints, second: Ints) -> Ints:
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


def edge_numbers(edges: Ints, first: Ints, second: Ints) -> Ints:
    """The positions among the ascending `edges` of those between some pairs of nodes."""
    return np.searchsorted(_keys(*edges.T), _keys(first, second))


def _edges(ends: Ints) -> tuple[Ints, Ints]:
    """The edges (i < j) in ascending order, and which of them each pair of the (..., 2) `ends` is."""
    keys = _keys(ends[..., 0], ends[..., 1])
    unique, inverse = np.unique(keys.ravel(), return_inverse=True)
    return np.stack([unique >> 32, unique & 0xFFFFFFFF], axis=1).astype(np.int32), inverse.reshape(keys.shape)


def distinct_edges(ends: Ints) -> Ints:
    """(edges, 2) the pairs i < j among the (..., 2) `ends`, each once, in ascending order."""
    return _edges(ends[ends[..., 0] != ends[..., 1]])[0]


def edges_of(mesh: Mesh) -> Ints:
    return _edges(edge_ends(mesh.cells, mesh.dimension))[0]


class Connectivity(NamedTuple):
    """All are int32."""

    cells: Ints
    edges: Ints  #: (edges, 2) i < j, in ascending order
    #: (cells, pairs) for each of the `edge_ends`, twice its edge's number, plus one if it runs from j to i
    sides: Ints


def connectivity_of(mesh: Mesh) -> Connectivity:
    ends = edge_ends(mesh.cells, mesh.dimension)
    edges, cell_edges = _edges(ends)
    sides = 2 * cell_edges.astype(np.int32) + (ends[..., 0] > ends[..., 1])
    return Connectivity(compact(mesh.cells, np.int32), edges, compact(sides, np.int32))


def _pattern(edges: Ints, nodes: int) -> csr_matrix:
    upper = csr_matrix((np.ones(len(edges), np.int8), tuple(edges.T)), shape=(nodes, nodes))
    return upper + upper.T


def adjacency(mesh: Mesh) -> csr_matrix:
    """The symmetric pattern of the edges."""
    return _pattern(edges_of(mesh), len(mesh.points))


def reach(edges: Ints, nodes: int, layers: int, rows: int) -> csr_matrix:
    """(rows, nodes) ones at the nodes that are at most so many edges from each of the first ones."""
    one = (_pattern(edges, nodes) + identity(nodes)).astype(bool)
    pattern = one[:rows]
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
    faces, markers = faces[face_order], mesh.face_markers[face_order]
    return replace(mesh, points=mesh.points[order], cells=cells[cell_order], faces=faces, face_markers=markers)


def partition(mesh: Mesh, parts: int) -> Ints:
    return partition_graph(adjacency(mesh), parts)


def partition_graph(graph: csr_matrix, parts: int) -> Ints:
    """(nodes,) the part of each node: equal parts with few edges between them, by METIS."""
    if parts == 1 or graph.shape[0] < 8 * parts:
        return np.arange(graph.shape[0]) * parts // graph.shape[0]
    return np.asarray(pymetis.part_graph(parts, pymetis.CSRAdjacency(graph.indptr, graph.indices)).vertex_part)
