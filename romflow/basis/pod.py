"""Proper orthogonal decomposition (POD) of normalised snapshots whose rows are spread over the ranks.

With the singular value decomposition W = U S V^T of the snapshots, the first k columns Phi of U minimise
|W - Phi Phi^T W|_F^2 over all orthonormal bases of that size. The minimum is the sum of sigma_i^2 over i > k. As in the
method of snapshots, S and V come from a small matrix and U = W V S^-1. That matrix is R of W = Q R, and not W^T W,
which would square the condition number.

Holmes, Lumley and Berkooz (1996), "Turbulence, Coherent Structures, Dynamical Systems and Symmetry", Cambridge
University Press.
"""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg
from mpi4py import MPI
from scipy.linalg.blas import dnrm2, dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from romflow.arrays import Floats
from romflow.basis.reader import BLOCK_COPIES, Reader, Rows
from romflow.basis.spectrum import Spectrum
from romflow.basis.tsqr import WIDEST_PANEL
from romflow.checkpoints import Arrays, Checkpoints
from romflow.errors import InputError
from romflow.parallel import broadcast, reduce_and_broadcast

logger = logging.getLogger("romflow")

DEFAULT_ENERGY = 0.9999
# A snapshot shorter than this counts as zero: the reciprocal of its length times a singular value could overflow.
_SHORTEST = 1e-280
# The fewest rows that a budget must allow in a block.
_FEWEST_ROWS = 32
# Copies of the small factor that decomposing it takes. With LAPACK: itself, a copy, U, V, and workspace for three.
_FACTOR_COPIES = {"tsqr": 7, "slepc": 16}
# Copies of a rank's share of the snapshots that SLEPc takes to work on them directly; ScaLAPACK needs the most.
_SLEPC_COPIES = 9
# The entries that a rank's part of a PETSc matrix can index.
_PETSC_ITEMS = 2**31


@dataclass(frozen=True)
class Pod:
    """A POD basis. All but `basis` is the same on all ranks."""

    basis: Floats
    """(local rows, modes) in C order. The columns are orthonormal over all ranks' rows."""
    singular_values: Floats
    """All that the back end computed, of the normalised snapshots, in descending order."""
    energy: float
    """The sum of the squared singular values of the modes, over that of all."""


def pod(
    snapshots: Rows,
    comm: MPI.Intracomm,
    *,
    energy: float | None = None,
    modes: int | None = None,
    backend: Literal["tsqr", "slepc"] = "tsqr",
    memory: int | None = None,
    quiet: bool = False,
    checkpoints: Checkpoints | None = None,
) -> Pod:
    """The leading left singular vectors of W = [w_1 / |w_1|, ..., w_n / |w_n|], with zero snapshots left out.

    Give either the number of `modes`, or the `energy` in [0, 1]: the fewest modes are kept whose squared singular
    values add up to that fraction of the total. No more than the numerical rank are kept (see `Spectrum.rank`),
    with a warning unless `quiet`.

    The back end finds the singular values S and the right singular vectors V: "tsqr" from the triangular factor of
    the snapshots, to a few eps sigma_1, and "slepc" with SLEPc. The modes are W V / S, orthonormalised once more.
    A mode has a positive product with the first normalised snapshot for which the size of that product is near
    its largest, so its sign depends on neither the partition nor the back end.

    `memory` limits each rank's working storage, in bytes. Snapshots that fit are read once; others are read twice,
    in blocks of rows. The basis is counted too, unless it cannot fit, which is logged as a warning.

    With `checkpoints` both passes go on from the rows that an earlier job had reached.
    """
    _check_request(energy, modes, backend)
    rows = _count_rows(snapshots, comm)
    reader = Reader(snapshots, memory)
    _check_budget(reader, rows, backend, comm)

    def weights(unfinished: Checkpoints) -> Arrays:
        decompose = _by_tsqr if backend == "tsqr" else _by_slepc
        lengths, spectrum, right = decompose(reader, rows, unfinished, energy, modes)
        size = right.shape[1]
        matrix = np.zeros((reader.columns, size))
        matrix[lengths > 0] = right * (_signs(right) / spectrum.values[:size]) / lengths[lengths > 0, None]
        return {"matrix": matrix, "values": spectrum.values, "lost": spectrum.lost()}

    checkpoints = checkpoints or Checkpoints(comm)
    if found := checkpoints.recall():
        basis = np.empty((reader.rows, found["size"]))
        checkpoints.within("basis").recall_rows(basis)
    else:
        found = checkpoints.within("weights").once(weights)
        reserved = _reserve_for_basis(reader, found["matrix"].shape[1], comm)
        basis = _orthonormalised(reader.times(found["matrix"], reserved, checkpoints.within("product")), comm)
        checkpoints.keep({"size": basis.shape[1], "values": found["values"], "lost": found["lost"]})
        checkpoints.within("basis").keep_rows(basis)

    size = basis.shape[1]
    if modes is not None and size < modes and not quiet:
        logger.warning("%d modes were asked for, but the snapshots have rank %d: keeping %d", modes, size, size)
    return Pod(basis, found["values"], 1.0 - float(found["lost"][size - 1]))


def _by_tsqr(
    reader: Reader, rows: int, checkpoints: Checkpoints, energy: float | None, modes: int | None
) -> tuple[Floats, Spectrum, Floats]:
    """The snapshots' lengths, their spectrum, and V (non-zero snapshots, modes), by LAPACK on the small factor."""
    comm, reserved = checkpoints.comm, _factor_items(rows, reader.columns, "tsqr")
    factor, lengths = _normalised(_small_factor(reader, rows, reserved, checkpoints))
    columns = factor.shape[1]
    values: Floats = np.empty(min(factor.shape))
    if comm.rank == 0:
        values, transposed = _svd(factor)
    spectrum = Spectrum(broadcast(comm, values), (rows, columns))
    size = spectrum.size(energy, modes)
    assert size is not None
    right = transposed[:size].T.copy() if comm.rank == 0 else np.empty((columns, size))
    return broadcast(comm, lengths), spectrum, broadcast(comm, right)


def _by_slepc(
    reader: Reader, rows: int, checkpoints: Checkpoints, energy: float | None, modes: int | None
) -> tuple[Floats, Spectrum, Floats]:
    """As `_by_tsqr`, by SLEPc: on the snapshots themselves if there is room, and otherwise on the small factor."""
    try:
        from romflow.basis.slepc import decompose
    except ImportError as error:
        raise InputError(f"the slepc back end needs petsc4py and slepc4py ({error}): use the tsqr back end") from error

    comm, reserved = checkpoints.comm, _factor_items(rows, reader.columns, "slepc")
    share = max(reader.rows, -(-rows // comm.size)) * reader.columns
    if comm.allreduce(share < _PETSC_ITEMS and reader.fits(reserved + _SLEPC_COPIES * share), MPI.LAND):
        local: Floats = np.empty((reader.rows, reader.columns), order="F")
        reader.copy_into(local, reserved, comm)
    else:
        local = np.array_split(_small_factor(reader, rows, reserved, checkpoints), comm.size)[comm.rank]
    local, lengths = _normalised(local, comm)
    return lengths, *decompose(local, rows, comm, energy, modes)


def _small_factor(reader: Reader, rows: int, reserved: int, checkpoints: Checkpoints) -> Floats:
    """F (min(rows, snapshots), snapshots) on all ranks, with the column lengths, S and V of the snapshots.

    It is their triangular factor, or the snapshots themselves if they have no more rows than that.
    """
    if rows > reader.columns:
        return reader.triangular_factor(reserved, checkpoints)
    comm, factor = checkpoints.comm, np.zeros((rows, reader.columns), order="F")
    first = comm.scan(reader.rows) - reader.rows
    reader.copy_into(factor[first : first + reader.rows], reserved, comm)
    return reduce_and_broadcast(comm, factor)


def _normalised(matrix: Floats, comm: MPI.Intracomm = MPI.COMM_SELF) -> tuple[Floats, Floats]:
    """The non-zero columns of `matrix`, whose rows are spread over `comm`, at unit length, and all their lengths."""
    if not comm.allreduce(bool(np.isfinite(matrix).all()), MPI.LAND):
        raise InputError("the snapshots hold values that are not finite")
    local = np.array([dnrm2(column) if len(column) else 0.0 for column in matrix.T])
    lengths = broadcast(comm, np.hypot.reduce(comm.allgather(local)))
    lengths[lengths < _SHORTEST] = 0.0
    kept = np.flatnonzero(lengths)
    if len(kept) == 0:
        raise InputError("all snapshots are zero, so they span no basis")
    for target, source in enumerate(kept):
        matrix[:, target] = matrix[:, source] / lengths[source]
    return matrix[:, : len(kept)], lengths


def _svd(factor: Floats) -> tuple[Floats, Floats]:
    """S and the transpose of V, by divide and conquer, or by QR iteration in the rare case that it fails."""
    try:
        return scipy.linalg.svd(factor, full_matrices=False, check_finite=False)[1:]
    except np.linalg.LinAlgError:
        pass  # leave the handler first: its traceback holds the failed attempt's arrays
    return scipy.linalg.svd(factor, full_matrices=False, check_finite=False, lapack_driver="gesvd")[1:]


def _signs(right: Floats) -> Floats:
    """For each column, the sign of its first entry whose size is at least pi / 4 of the largest.

    The largest itself will not do: in symmetric or periodic data two of opposite sign tie, and rounding picks one.
    """
    sizes = np.abs(right)
    first = np.argmax(sizes >= np.pi / 4 * sizes.max(axis=0), axis=0)
    return np.sign(right[first, np.arange(right.shape[1])])


def _orthonormalised(basis: Floats, comm: MPI.Intracomm) -> Floats:
    """Q of `basis` = W V / S = Q R, in its place, which keeps the span of every set of leading columns.

    Mode i is off by about eps sigma_1 / sigma_i, which the rank keeps small. The columns are thus well conditioned,
    and the Cholesky factor of their Gram matrix is R to rounding; if it was far from the identity, a second pass
    follows. R's diagonal is one in exact arithmetic. Where it is below one half, the singular value was rounding
    error that the snapshots do not bear out, and the basis ends before that mode.
    """
    for _ in range(2):
        gram = reduce_and_broadcast(comm, basis.T @ basis)
        squared_distance = np.vdot(gram, gram) - 2 * gram.trace() + len(gram)  # from the identity
        lower, failed_at = dpotrf(gram.T, lower=True, overwrite_a=True)
        pivots = lower.diagonal()[: failed_at - 1 if failed_at else None]
        size, close = comm.bcast((int(np.cumprod(pivots > 0.5).sum()), squared_distance < 0.25))
        if size < len(lower):
            return _orthonormalised(np.ascontiguousarray(basis[:, :size]), comm)
        if len(basis):
            dtrmm(1.0, dtrtri(lower, lower=True, overwrite_c=True)[0], basis.T, lower=True, overwrite_b=True)
        if close:
            break
    return basis


def _check_request(energy: float | None, modes: int | None, backend: str) -> None:
    if (energy is None) == (modes is None):
        raise InputError("the size of a POD basis takes either an energy or a number of modes")
    if energy is not None and not 0.0 <= energy <= 1.0:
        raise InputError(f"the POD energy must lie between 0 and 1, not {energy}")
    if modes is not None and modes < 1:
        raise InputError(f"a POD basis needs at least one mode, not {modes}")
    if backend not in _FACTOR_COPIES:
        raise InputError(f"the POD back end must be 'tsqr' or 'slepc', not {backend!r}")


def _count_rows(snapshots: Rows, comm: MPI.Intracomm) -> int:
    """The number of rows on all ranks together."""
    shapes = comm.allgather(tuple(snapshots.shape))
    if any(len(shape) != 2 or shape[1:] != shapes[0][1:] for shape in shapes):
        raise InputError(f"the snapshots must be a matrix with the same columns on all ranks, not of shapes {shapes}")
    rows = sum(shape[0] for shape in shapes)
    if rows == 0 or shapes[0][1] == 0:
        raise InputError("there are no snapshots to make a basis from")
    return rows


def _factor_items(rows: int, columns: int, backend: str) -> int:
    """The storage for the small factor and its decomposition."""
    return (_FACTOR_COPIES[backend] * min(rows, columns) + 2 * WIDEST_PANEL) * columns


def least_memory(rows: int, columns: int, backend: str) -> int:
    """The smallest budget, in bytes, for a snapshot matrix of this shape."""
    return 8 * (_factor_items(rows, columns, backend) + BLOCK_COPIES * _FEWEST_ROWS * columns)


def _check_budget(reader: Reader, rows: int, backend: str, comm: MPI.Intracomm) -> None:
    needed, budget = least_memory(rows, reader.columns, backend), 8 * comm.allreduce(reader.budget, MPI.MIN)
    if budget < needed:
        raise InputError(
            f"the POD of {reader.columns} snapshots needs at least {needed} bytes ({1e-6 * needed:.1f} MB) "
            f"of memory on each rank, but the budget is {budget} bytes: raise it, or use fewer snapshots"
        )


def _reserve_for_basis(reader: Reader, size: int, comm: MPI.Intracomm) -> int:
    """The storage that the last pass must leave free: for the weights, the Gram matrix and, if it fits, the basis."""
    small = (reader.columns + size) * size
    whole = small + reader.rows * size
    fits = whole + BLOCK_COPIES * _FEWEST_ROWS * reader.columns <= reader.budget
    largest = comm.allreduce(0 if fits else reader.rows * size, MPI.MAX)
    if largest:
        logger.warning("the basis takes %.1f MB on a rank, which comes on top of the memory budget", 8e-6 * largest)
    return whole if fits else small
