"""GNAT's greedy choice of sample nodes: where the gappy POD of the next residual modes errs most.

For the residual modes Phi_r and the sampled rows P, a round fits its modes q with those before them, Q, and adds the
nodes with the largest |q - Q (P Q)^+ P q|. From Carlberg, Farhat, Cortial and Amsallem, "The GNAT method for nonlinear
model reduction", J. Comput. Phys. 242 (2013) 623-647.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI
from scipy.linalg.lapack import dtrtrs

from romflow.arrays import Floats, Ints, positions
from romflow.basis.tsqr import append_rows
from romflow.checkpoints import Checkpoints
from romflow.errors import InputError
from romflow.parallel import broadcast, reduce, reduce_and_broadcast

logger = logging.getLogger("romflow")

# Singular values of the sampled rows below this fraction of the largest count as zero in a fit.
RANK_TOLERANCE = 1e-12
# Misfits that differ by less than this fraction of the terms that they are sums of count as equal.
TIE_TOLERANCE = 1e-11

# These three set the speed alone.
_SWEEP_COLUMNS = 48  # columns whose misfits one sweep over the basis evaluates
_CANDIDATES = 512  # the most nodes on which the coming rounds are selected speculatively
_TILE_NODES = 256  # nodes in one matrix product of a sweep


class _Round(NamedTuple):
    """Fit columns `start` to `stop` with those before them, then add `picks` nodes."""

    start: int
    stop: int
    picks: int


def greedy_sample(
    residual_basis: Floats,
    nodes: Ints,
    count: int,
    comm: MPI.Intracomm,
    seeds: Sequence[int] = (),
    checkpoints: Checkpoints | None = None,
) -> Ints:
    """The numbers of `count` sample nodes, `seeds` among them, in ascending order and the same on all ranks.

    `residual_basis` is (local nodes, variables, vectors), and `nodes` holds those nodes' global numbers; each node
    is on one rank. The vectors, and the nodes still to be chosen, are split evenly over as many rounds as there are
    of the fewer, the first rounds taking the remainders. A round fits its vectors with all earlier ones by least
    squares on the rows of the nodes chosen so far, taking the solution of least norm where there are many, and adds
    the nodes with the largest sum of squared misfits. Of nodes that tie, the one with the lowest number is taken, so
    the partition does not matter. A `count` beyond the number of nodes gives them all; seeds are never dropped.

    A sweep over the basis for each round would be limited by the speed of memory. So rank 0 makes a speculative
    selection for several rounds among a few candidate nodes, and one matrix product gives the misfits of all those
    rounds at all nodes. The rounds are accepted up to the first in which the true choice is not the speculative one:
    that round's fit was still the right one, so its true choice stands. The nodes that did best in the rounds after it
    are the next candidates. The candidates thus decide how far a sweep gets, and never which nodes are chosen.
    So the `checkpoints` need only the nodes so far, and the number of rounds that are left.
    """
    nodes = np.asarray(nodes, dtype=np.int64)
    chosen = np.unique(np.asarray(seeds, dtype=np.int64))
    total = _count_nodes(residual_basis, nodes, count, chosen, comm)
    if count >= total:
        return np.sort(np.concatenate(comm.allgather(nodes)))
    if count <= len(chosen):
        if count < len(chosen):
            logger.warning("%d sample nodes were asked for, but there are %d seeds: keeping all", count, len(chosen))
        return chosen

    vectors = residual_basis.shape[2]
    peaks = _peaks(residual_basis, comm)
    rounds = _schedule(vectors, count - len(chosen))
    window = max(1, _SWEEP_COLUMNS // rounds[0].stop)
    fit = _Fit(np.zeros((vectors, vectors), order="F"), np.empty((0, vectors))) if comm.rank == 0 else None
    checkpoints = checkpoints or Checkpoints(comm)
    if earlier := checkpoints.recall():
        chosen, rounds = earlier["chosen"], rounds[len(rounds) - earlier["rounds"] :]
    added = chosen
    candidates: Ints = chosen[:0]
    while rounds:
        coming = rounds[:window]
        added_rows = _rows_on_root(residual_basis, nodes, added, comm)
        candidate_rows = _rows_on_root(residual_basis[:, :, : coming[-1].stop], nodes, candidates, comm)
        weights, guesses = np.zeros((coming[-1].stop, coming[-1].stop - coming[0].start)), []
        if fit is not None:
            fit.add(added_rows)
            guesses = _speculate(fit.leading(coming[-1].stop), candidate_rows, candidates, coming, peaks, weights)
        guesses = comm.bcast(guesses)

        misfits = _misfits(residual_basis, broadcast(comm, weights), coming)
        free = ~np.isin(nodes, chosen)
        accepted = []
        for step, misfit, guess in zip(coming, misfits, guesses, strict=True):
            tie = _tie(weights[:, step.start - coming[0].start : step.stop - coming[0].start], peaks)
            accepted.append(_pick(misfit, nodes, free, step.picks, tie, comm))
            if not np.array_equal(accepted[-1], guess):
                break
        added = np.concatenate(accepted)
        chosen = np.concatenate([chosen, added])
        rounds = rounds[len(accepted) :]
        later = misfits[min(len(accepted), len(coming) - 1) :]
        candidates = _best(later[:, free], nodes[free], min(_CANDIDATES, max(total // 16, 4 * window)), comm)
        checkpoints.keep({"chosen": chosen, "rounds": len(rounds)})
        checkpoints.offer()
    return np.sort(chosen)


class _Fit:
    """Least squares between the columns of the sampled rows A, from R of A = Q R.

    R is kept for all columns and updated as rows arrive. The fit of columns s to t with those before them is then
    R[:s, :s]^-1 R[:s, s:t], so that a new column costs no update.
    """

    def __init__(self, triangle: Floats, rows: Floats) -> None:
        self._triangle = triangle
        self._parts = [rows]
        self._probes = np.random.default_rng(0).standard_normal((len(triangle), 2))

    def add(self, node_rows: Floats) -> None:
        """Sample the rows (nodes, variables, columns)."""
        self._parts.append(node_rows.reshape(-1, len(self._triangle)))
        append_rows(self._triangle, self._parts[-1])

    def leading(self, columns: int) -> "_Fit":
        """A copy for the first `columns` columns."""
        copy = _Fit(np.array(self._triangle[:columns, :columns], order="F"), np.empty((0, columns)))
        copy._parts = [part[:, :columns] for part in self._parts]
        return copy

    def coefficients(self, start: int, stop: int) -> Floats:
        """The C (start, stop - start) of least norm that minimises |A[:, :start] C - A[:, start:stop]|.

        Solving for two random vectors as well estimates the norm of the inverse. Unless the condition number that
        follows is a thousand times clear of RANK_TOLERANCE, a singular value decomposition decides the rank.
        """
        rows = sum(len(part) for part in self._parts)
        if start == 0 or rows == 0:
            return np.zeros((start, stop - start))
        if rows < start:
            system = np.concatenate([part[:, :stop] for part in self._parts])
        else:
            system = self._triangle[:start, :stop]
            scale = np.sqrt(start) * np.abs(system.diagonal()).max()
            sides = np.hstack([self._triangle[:, start:stop], scale * self._probes])
            solution, singular = dtrtrs(self._triangle[:, :start], sides)
            if not singular and np.abs(solution[:start, -2:]).max() < 1e-3 / RANK_TOLERANCE:
                return solution[:start, :-2]
        return scipy.linalg.lstsq(system[:, :start], system[:, start:], cond=RANK_TOLERANCE, check_finite=False)[0]


def _schedule(vectors: int, picks: int) -> list[_Round]:
    rounds = min(vectors, picks)
    columns, nodes = (np.array_split(np.arange(length), rounds) for length in (vectors, picks))
    return [_Round(int(own[0]), int(own[-1]) + 1, len(new)) for own, new in zip(columns, nodes, strict=True)]


def _speculate(
    fit: _Fit, rows: Floats, candidates: Ints, rounds: list[_Round], peaks: Floats, weights: Floats
) -> list[Ints]:
    """Each round's choice if there were no nodes but the `candidates`, whose `rows` are given.

    Fills the zero matrix `weights` (columns up to the last round's, the rounds' columns) with each round's
    [-C; I; 0], so that the basis times `weights` is the misfit of the rounds' columns.
    """
    free = np.ones(len(candidates), dtype=bool)
    guesses = []
    for step in rounds:
        own = weights[:, step.start - rounds[0].start : step.stop - rounds[0].start]
        own[: step.start] = -fit.coefficients(step.start, step.stop)
        np.fill_diagonal(own[step.start : step.stop], 1.0)
        picks = min(step.picks, np.count_nonzero(free))
        misfit = _misfits(rows, own[: step.stop], [step])[0]
        guesses.append(_pick(misfit, candidates, free, picks, _tie(own, peaks), MPI.COMM_SELF))
        fit.add(rows[positions(candidates, guesses[-1])])
    return guesses


def _misfits(basis: Floats, weights: Floats, rounds: list[_Round]) -> Floats:
    """(rounds, nodes): the norm of `basis` times `weights` over a node's rows and a round's columns."""
    used, width = weights.shape
    starts = [step.start - rounds[0].start for step in rounds]
    squares = np.empty((len(rounds), len(basis)))
    for first in range(0, len(basis), _TILE_NODES):
        tile = basis[first : first + _TILE_NODES, :, :used]
        product = (tile.reshape(-1, used) @ weights).reshape(len(tile), -1, width)
        by_column = np.einsum("nvc,nvc->nc", product, product)
        squares[:, first : first + len(tile)] = np.add.reduceat(by_column, starts, axis=1).T
    return np.sqrt(squares, out=squares)


def _tie(weights: Floats, peaks: Floats) -> float:
    """The difference between two misfits, formed with one round's `weights`, that is put down to rounding."""
    return TIE_TOLERANCE * float(np.linalg.norm(peaks[: len(weights), None] * weights))


def _pick(misfit: Floats, nodes: Ints, free: np.ndarray, picks: int, tie: float, comm: MPI.Intracomm) -> Ints:
    """Take `picks` times the lowest-numbered `free` node within `tie` of the largest misfit, and clear it in `free`."""
    picked = np.empty(picks, dtype=np.int64)
    for index in range(picks):
        largest = comm.allreduce(float(misfit.max(where=free, initial=0.0)), MPI.MAX)
        tied = nodes[free & (misfit >= largest - tie)]
        picked[index] = comm.allreduce(int(tied.min(initial=np.iinfo(np.int64).max)), MPI.MIN)
        free[nodes == picked[index]] = False
    return np.sort(picked)


def _best(misfits: Floats, nodes: Ints, count: int, comm: MPI.Intracomm) -> Ints:
    """At most about `count` nodes of all ranks: for each round of `misfits` (rounds, nodes), its share of the best."""
    share = max(1, count // len(misfits))

    def top(values: Floats, numbers: Ints) -> tuple[Floats, Ints]:
        if values.shape[1] <= share:
            return values, numbers
        order = np.argpartition(-values, share, axis=1)[:, :share]
        return np.take_along_axis(values, order, axis=1), np.take_along_axis(numbers, order, axis=1)

    parts = comm.gather(top(misfits, np.broadcast_to(nodes, misfits.shape)))
    best = np.unique(top(*map(np.hstack, zip(*parts, strict=True)))[1]) if parts else None
    return comm.bcast(best)


def _rows_on_root(basis: Floats, nodes: Ints, wanted: Ints, comm: MPI.Intracomm) -> Floats:
    """The rows (wanted, variables, vectors) of the `wanted` nodes. They are complete on rank 0 alone."""
    rows = np.zeros((len(wanted), *basis.shape[1:]))
    here = np.flatnonzero(np.isin(nodes, wanted))
    rows[positions(wanted, nodes[here])] = basis[here]
    return reduce(comm, rows)


def _peaks(basis: Floats, comm: MPI.Intracomm) -> Floats:
    """The largest size of an entry of each vector."""
    peaks = np.zeros(basis.shape[2])
    for first in range(0, len(basis), _TILE_NODES):
        peaks = np.maximum(peaks, np.abs(basis[first : first + _TILE_NODES]).max(axis=(0, 1)))
    peaks[np.isnan(peaks)] = np.inf  # MPI's maximum may drop a NaN
    if np.isinf(reduce_and_broadcast(comm, peaks, MPI.MAX)).any():
        raise InputError("the residual basis holds values that are not finite")
    return peaks


def _count_nodes(basis: Floats, nodes: Ints, count: int, seeds: Ints, comm: MPI.Intracomm) -> int:
    """The number of nodes on all ranks together, after checking the request."""
    shapes, lengths, found = zip(*comm.allgather((basis.shape, len(nodes), nodes[np.isin(nodes, seeds)])), strict=True)
    expected = [(length, *shapes[0][1:]) for length in lengths]
    if len(shapes[0]) != 3 or 0 in shapes[0][1:] or list(shapes) != expected:
        raise InputError(
            "the residual basis must be (nodes, variables, vectors), with a variable and a vector at least, "
            f"but the ranks hold {lengths} nodes and shapes {shapes}"
        )
    if count < 1:
        raise InputError(f"at least one sample node is needed, not {count}")
    unknown = np.setdiff1d(seeds, np.concatenate(found))
    if len(unknown):
        raise InputError(f"the seeds {unknown.tolist()} are not nodes of the mesh")
    return sum(lengths)
