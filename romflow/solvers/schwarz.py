"""Restricted additive Schwarz with one layer of overlap and ILU: romflow's own in single precision, and PETSc's.

    M^-1 = sum over the ranks p of (R_p^0)^T (L_p U_p)^-1 R_p

R_p picks a rank's rows and their neighbours, and L_p U_p are the incomplete factors of R_p A R_p^T. R_p^0 is R_p with
zeros at the neighbours, so that the solution in the overlap is discarded and need not be sent back.

Cai and Sarkis (1999), "A restricted additive Schwarz preconditioner for general sparse linear systems", SIAM J. Sci.
Comput. 21, 792-797.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_matrix

from romflow.arrays import Floats, Ints, positions
from romflow.parallel import Comm
from romflow.simd.ilu import BlockIlu, fill_pattern
from romflow.solvers.halo import Halo
from romflow.system import System


def block_rows(matrix: bsr_matrix) -> Ints:
    """The row of each stored block."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


class SinglePrecisionSchwarz:
    """The context of a PETSc shell preconditioner. Each rank factors its rows and their neighbours' in global order.

    It borrows the neighbours' rows from their owners, and keeps the solution only at its own.

    Args:
        fill: the factors may hold so many times the matrix's blocks. With 1 they are ILU(0).
        transposed: whether it preconditions the matrix's transpose.
    """

    precision = np.float32

    def __init__(self, system: System, halo: Halo, comm: Comm, fill: float = 1.0, transposed: bool = False) -> None:
        self._system, self._halo, self._comm, self._fill, self._transposed = system, halo, comm, fill, transposed
        self._ilu: BlockIlu | None = None
        self._pattern: tuple[Ints, ...] = ()

    def set_fill(self, fill: float) -> None:
        """For the next `factor`."""
        self._fill, self._ilu = fill, None

    def _plan(self, pattern: bsr_matrix) -> BlockIlu:
        system, comm, numbers = self._system, self._comm, self._halo.numbers
        rows, firsts = block_rows(pattern), np.cumsum([0, *comm.allgather(system.rows)])
        overlap = np.unique(pattern.indices[pattern.indices >= system.rows])
        owners = np.searchsorted(firsts, numbers[overlap], side="right") - 1
        asked = comm.alltoall([numbers[overlap[owners == rank]] - firsts[rank] for rank in range(comm.size)])
        self._lent = [np.flatnonzero(np.isin(rows, wanted)) if len(wanted) else rows[:0] for wanted in asked]
        borrowed = np.hstack(comm.alltoall([system.nodes[np.stack([rows[k], pattern.indices[k]])] for k in self._lent]))

        members = np.append(np.arange(system.rows), overlap)
        members = members[np.argsort(system.nodes[members])]
        pairs = np.hstack([system.nodes[np.stack([rows, pattern.indices])], borrowed])
        sources = np.append(np.arange(len(rows)), -1 - np.arange(borrowed.shape[1]))
        inside = np.isin(pairs[1], system.nodes[members])
        pairs, sources = positions(system.nodes[members], pairs[:, inside]), sources[inside]
        if self._fill > 1.0:
            # Fill starts from a zero block, which follows the borrowed ones.
            added = fill_pattern(pairs, len(members), self._fill)
            sources = np.append(sources, np.full(added.shape[1], -1 - borrowed.shape[1]))
            pairs = np.hstack([pairs, added])
        local_rows, local_columns = pairs[::-1] if self._transposed else pairs
        return BlockIlu(local_rows, local_columns, sources, members, system.variables)

    def factor(self, jacobian: bsr_matrix, shift: Floats, weight: float, row_weights: Floats) -> None:
        """Prepare for the matrix row_weights * (diag(shift) - weight * jacobian). `shift` is (rows, 1)."""
        pattern = jacobian.indptr, jacobian.indices
        same = self._ilu is not None and all(map(np.array_equal, pattern, self._pattern))
        if not self._comm.allreduce(same, MPI.LAND):
            self._ilu, self._pattern = self._plan(jacobian), pattern
        assert self._ilu
        self._unweight = 1.0 / row_weights
        own = np.ascontiguousarray(jacobian.data.swapaxes(1, 2)) if self._transposed else jacobian.data
        borrowed = self._comm.alltoall([own[blocks] for blocks in self._lent])
        borrowed.append(np.zeros((1, *own.shape[1:]), own.dtype))
        shifts = self._halo.extend(np.broadcast_to(shift, row_weights.shape))[:, 0]
        self._ilu.factor(own, np.concatenate(borrowed), shifts, -weight)

    def attach(self, ksp: Any, operator: Any) -> None:
        ksp.setOperators(operator)

    def apply(self, pc: Any, vector: Any, out: Any) -> None:
        assert self._ilu
        shape = self._unweight.shape
        rows = np.multiply(vector.array_r.reshape(shape), self._unweight, out=self._halo.rows)
        self._ilu.solve(self._halo.extend(rows), out.array.reshape(shape))


class AssembledMatrix:
    """The same matrix in PETSc's block format, for any of PETSc's own preconditioners."""

    precision = np.float64

    def __init__(self, system: System, halo: Halo, comm: Comm) -> None:
        self._system, self._halo, self._comm = system, halo, comm
        self._matrix: Any = None

    def factor(self, jacobian: bsr_matrix, shift: Floats, weight: float, row_weights: Floats) -> None:
        """As `SinglePrecisionSchwarz.factor`. It overwrites `jacobian`."""
        rows, size = row_weights.shape
        blocks, starts, row_of = jacobian.data, jacobian.indptr.astype(PETSc.IntType), block_rows(jacobian)
        blocks[jacobian.indices == row_of] -= (shift / weight)[:, :, None] * np.eye(size)
        blocks *= -weight * row_weights[row_of, :, None]
        if self._matrix is None:
            inner = np.bincount(row_of[jacobian.indices < rows], minlength=rows).astype(PETSc.IntType)
            sizes = ((rows * size, None),) * 2
            self._matrix = PETSc.Mat().createBAIJ(sizes, size, nnz=(inner, np.diff(starts) - inner), comm=self._comm)
        self._matrix.setValuesBlockedCSR(starts, self._halo.numbers[jacobian.indices], blocks)
        self._matrix.assemble()

    def attach(self, ksp: Any, operator: Any) -> None:
        ksp.setOperators(operator, self._matrix)
