"""Singular values and right singular vectors by SLEPc. Importing this module initialises PETSc."""

from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from romflow.arrays import Floats
from romflow.basis.messages import broadcast, combine
from romflow.basis.spectrum import Spectrum
from romflow.errors import InputError

# Lanczos accepts a triplet whose residual is below this. It is absolute, as sigma_1 is at least one: a relative
# test cannot be met by values near the rounding of sigma_1.
RESIDUAL = 1e-14
_RESTARTS = 100
_FIRST_ATTEMPT = 32  # values computed before anything is known about how many an energy takes


def decompose(
    local: Floats, rows: int, comm: MPI.Intracomm, energy: float | None, modes: int | None
) -> tuple[Spectrum, Floats]:
    """The spectrum and V (columns, modes kept) of the matrix with unit columns whose `local` rows are given.

    The matrix is the snapshots, which have `rows` rows in all, or a smaller one with their S and V. Thick-restart
    Lanczos bidiagonalisation is asked for twice as many values each time until they settle the number of modes.
    Once that is over half of them, ScaLAPACK computes all, if it can.
    """
    shape = (comm.allreduce(len(local)), local.shape[1])
    wanted = min(modes or _FIRST_ATTEMPT, *shape)
    with ExitStack() as objects:  # PETSc's objects must be destroyed by all ranks together
        matrix = PETSc.Mat().createDense(((len(local), shape[0]), (None, shape[1])), comm=comm)
        objects.callback(matrix.destroy)
        matrix.setUp()
        if len(local):
            matrix.getDenseArray()[:] = local
        matrix.assemble()
        while True:
            dense = 2 * wanted > min(shape) and scalapack_takes(shape, comm.size)
            with ExitStack() as attempt:
                solver = SLEPc.SVD().create(comm)
                attempt.callback(solver.destroy)
                values = _solve(solver, matrix, wanted, dense)
                spectrum = Spectrum(broadcast(values, comm), (rows, shape[1]))
                size = spectrum.size(energy, modes) if len(values) else None
                if size is not None:
                    return spectrum, _right_vectors(solver, matrix, size, comm)
            if wanted == min(shape):
                raise InputError("SLEPc's Lanczos method did not converge on these snapshots: use the tsqr back end")
            wanted = min(2 * max(wanted, len(values)), *shape)


def scalapack_takes(shape: tuple[int, int], ranks: int) -> bool:
    """Whether PETSc has ScaLAPACK, and can hand it a matrix of `shape`.

    It gives each rank ceil(n / ranks) of n rows or columns, and refuses if any rank but the last falls short.
    """
    fills_ranks = all((ranks - 1) * -(-length // ranks) <= length for length in shape)
    return fills_ranks and bool(PETSc.Sys.hasExternalPackage("scalapack"))


def _solve(solver: SLEPc.SVD, matrix: PETSc.Mat, wanted: int, dense: bool) -> Floats:
    """The largest singular values: `wanted` or more of them, unless Lanczos stalls."""
    solver.setOperators(matrix)
    solver.setType(SLEPc.SVD.Type.SCALAPACK if dense else SLEPc.SVD.Type.TRLANCZOS)
    solver.setImplicitTranspose(True)
    solver.setDimensions(wanted)
    solver.setConvergenceTest(SLEPc.SVD.Conv.ABS)
    solver.setTolerances(RESIDUAL, _RESTARTS)
    solver.solve()
    return np.array([solver.getValue(index) for index in range(solver.getConverged())], dtype=np.float64)


def _right_vectors(solver: SLEPc.SVD, matrix: PETSc.Mat, size: int, comm: MPI.Intracomm) -> Floats:
    """The first `size` columns of V, whole on all ranks."""
    vector = matrix.createVecRight()
    right = np.zeros((vector.getSize(), size))
    for index in range(size):
        solver.getSingularTriplet(index, None, vector)
        right[slice(*vector.getOwnershipRange()), index] = vector.getArray(readonly=True)
    vector.destroy()
    return combine(right, comm)
