"""Partitioning a distributed mesh: by PT-Scotch or ParMETIS through PETSc, or else by recursive coordinate bisection.

Chevalier and Pellegrini (2008), "PT-Scotch: a tool for efficient parallel graph ordering", Parallel Comput. 34,
318-331.
Berger and Bokhari (1987), "A partitioning strategy for nonuniform problems on multiprocessors", IEEE Trans. Comput. 36,
570-580.
"""

import ctypes
import logging
import os

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from romflow.arrays import Floats, Ints, sum_by
from romflow.mesh.distributed import DistributedMesh
from romflow.mesh.graph import partition_graph
from romflow.parallel import Comm, allreduce, gather, on_root
from romflow.slabs import send_to

log = logging.getLogger("romflow")

BISECTION, METIS = "coordinate bisection", "metis"
# A parallel engine gains nothing on fewer nodes, in all or for each rank, and may leave a rank without any.
_FEWEST_NODES, _FEWEST_PER_RANK = 2000, 50
_PLACE_BITS = 31


def engine_for(nodes: int, ranks: int) -> str:
    if nodes < max(_FEWEST_NODES, _FEWEST_PER_RANK * ranks):
        return METIS
    return next((name for name in ("ptscotch", "parmetis") if PETSc.Sys.hasExternalPackage(name)), BISECTION)


def _by_metis(mesh: DistributedMesh, nodes: Ints) -> Ints:
    """On rank 0, from the whole graph."""
    slabs = list(gather(mesh.comm, mesh.adjacency()))
    return on_root(mesh.comm, lambda: partition_graph(sparse.vstack(slabs, "csr"), mesh.comm.size))[nodes]


def _make_scotch_repeatable() -> None:
    """Its threads race, and its random numbers go on from the last call. A resumed run is to get the same parts."""
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
    if reset := getattr(ctypes.CDLL(PETSc.__file__), "SCOTCH_randomReset", None):
        reset()


def _by_petsc(mesh: DistributedMesh, engine: str) -> Ints | None:
    _make_scotch_repeatable()
    graph, count = mesh.adjacency(), len(mesh.own_points)
    arrays = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), np.ones(graph.nnz)
    matrix = PETSc.Mat().createAIJ(((count, None), (count, None)), csr=arrays, comm=mesh.comm)
    partitioning, result = PETSc.MatPartitioning().create(mesh.comm), PETSc.IS()
    partitioning.setAdjacency(matrix)
    partitioning.setType(engine)
    try:
        partitioning.apply(result)
        owners = result.getIndices().copy()
    except PETSc.Error:
        log.warning(
            "%s failed, so the mesh is cut by %s: it may need MPI4PY_RC_THREAD_LEVEL=multiple", engine, BISECTION
        )
        owners = None
    for each in (result, partitioning, matrix):
        each.destroy()
    return owners if mesh.comm.allreduce(owners is not None, MPI.LAND) else None


def _ranked(comm: Comm, keys: Ints, groups: Ints, wanted: Ints) -> Ints:
    """(groups,) for each, a key below which the ranks hold the `wanted` number of its distinct `keys`."""
    found = np.zeros(len(wanted), np.int64)
    for bit in range(2 * _PLACE_BITS, -1, -1):
        trial = found | 1 << bit
        counts = np.bincount(groups[keys < trial[groups]], minlength=len(wanted))
        found = np.where(allreduce(comm, counts) <= wanted, trial, found)  # type: ignore[arg-type]
    return found


def _edge_spans(mesh: DistributedMesh) -> Floats:
    """(own nodes, d) the sum of the extents of each one's edges along each axis."""
    graph = mesh.adjacency().tocoo()
    neighbours, places = np.unique(graph.col, return_inverse=True)
    return sum_by(graph.row, np.abs(mesh.points(neighbours)[places] - mesh.own_points[graph.row]), graph.shape[0])


def _by_bisection(mesh: DistributedMesh, nodes: Ints) -> Ints:
    """The part of each of this rank's `nodes`. Each box is cut across the axis along which it has the most cells."""
    comm, points, parts = mesh.comm, mesh.own_points, mesh.comm.size
    moments = np.column_stack([np.ones(len(points)), points, points**2, _edge_spans(mesh)])
    # A box is named by the first of the parts that it will be cut into.
    boxes, sizes = np.zeros(len(nodes), int), np.append(parts, np.zeros(parts - 1, int))
    while sizes.max() > 1:
        sums = allreduce(comm, sum_by(boxes, moments, parts))
        means, squares, spans = np.split(sums[:, 1:] / np.maximum(sums[:, :1], 1.0), 3, axis=1)
        axes = comm.bcast(((squares - means**2) / np.where(spans > 0.0, spans, np.inf) ** 2).argmax(axis=1))
        along = points[np.arange(len(points)), axes[boxes]]
        ends = np.full((2, parts), -np.inf)
        np.maximum.at(ends, (np.arange(2)[:, None], boxes), [along, -along])
        comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        shares = (along + ends[1, boxes]) / np.maximum(ends.sum(axis=0)[boxes], np.finfo(float).tiny)
        # The node's number settles ties.
        keys = (shares * (2**_PLACE_BITS - 1)).astype(np.int64) << _PLACE_BITS | nodes
        lower = (sizes + 1) // 2
        cuts = _ranked(comm, keys, boxes, sums[:, 0].astype(int) * lower // np.maximum(sizes, 1))
        boxes = boxes + np.where((keys >= cuts[boxes]) & (sizes[boxes] > 1), lower[boxes], 0)
        split = np.flatnonzero(sizes > 1)
        sizes[split + lower[split]], sizes[split] = sizes[split] - lower[split], lower[split]
    return boxes


def own_nodes(mesh: DistributedMesh, engine: str) -> Ints:
    """This rank's part of the nodes, ascending: equal parts with few edges between them. Collective."""
    comm = mesh.comm
    nodes = np.arange(*mesh.bounds[comm.rank : comm.rank + 2])
    if engine == METIS:
        owners: Ints | None = _by_metis(mesh, nodes)
    else:
        owners = None if engine == BISECTION else _by_petsc(mesh, engine)
    if owners is None:
        owners = _by_bisection(mesh, nodes)
    return np.concatenate(send_to(comm, owners, nodes))
