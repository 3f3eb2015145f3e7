"""Sparse quadrature weights by non-negative least squares (NNLS), with the columns spread over the ranks.

This is the active-set method of Lawson and Hanson (1974), "Solving Least Squares Problems", stopped early: add the
nodes that best match the misfit, solve for non-negative weights, and drop the nodes whose weights vanish. A step's
cost lies in the layers, so a node's match may be divided by the square root of what it adds to the sample mesh.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dposv
from scipy.optimize import nnls

from romflow.arrays import Floats, Ints
from romflow.checkpoints import Checkpoints
from romflow.parallel import Comm, allreduce, gather

# The fit is as good as exact at this fraction of the targets' norm.
_EXACT = 1e-7
# A pass over all nodes adds this share of the sample, from a pool of so many times as many nodes.
_GROWTH, _POOL = 1 / 8, 8
# What a sample node costs by itself, in nodes of the layers.
_OWN_COST = 3.0


class _Candidate(NamedTuple):
    score: float
    node: int
    discount: float  #: one over the square root of its cost
    length: float
    column: Floats  #: of unit length
    reads: Ints


def _non_negative(gram: Floats, products: Floats, weights: Floats) -> Floats:
    """An x >= 0 that minimises |C x - b| on its support, from C^T C, C^T b and `weights` >= 0 that fit less well."""
    free, weights = np.ones(len(gram), dtype=bool), weights.copy()
    while free.any():
        _, solution, failed = dposv(gram[np.ix_(free, free)], products[free])
        if failed:
            values, vectors = eigh(gram)
            kept = values > 1e-14 * values[-1]
            roots = np.sqrt(values[kept])
            return nnls((vectors[:, kept] * roots).T, products @ vectors[:, kept] / roots, maxiter=30 * len(gram))[0]
        current, negative = weights[free], solution <= 0.0
        if not negative.any():
            weights[free] = solution
            break
        shares = np.where(negative, current / np.where(negative & (current > 0.0), current - solution, 1.0), np.inf)
        weights[free] = np.where(shares > shares.min(), current + shares.min() * (solution - current), 0.0)
        free[free] = shares > shares.min()
    return weights


class _ActiveSet:
    """The chosen nodes with their weights, on rank 0."""

    def __init__(self, target: Floats) -> None:
        self._target = self.misfit = target
        self._chosen: list[_Candidate] = []
        self._columns: Floats = np.zeros((0, len(target)))
        self._gram: Floats = np.zeros((0, 0))
        self._weights: Floats = np.zeros(0)

    def _pursue(self, pool: Sequence[_Candidate], count: int) -> list[_Candidate]:
        """Matching pursuit, so that the nodes of one pass do not all answer the same part of the misfit."""
        columns, discounts = np.array([each.column for each in pool]), np.array([each.discount for each in pool])
        misfit, taken = self.misfit, list[int]()
        for _ in range(count):
            gains = columns @ misfit
            gains[taken] = 0.0
            if gains[best := int((gains * discounts).argmax())] <= _EXACT * np.linalg.norm(self._target):
                break
            misfit = misfit - gains[best] * columns[best]
            taken.append(best)
        return [pool[number] for number in taken]

    def extend(self, pool: Sequence[_Candidate], count: int) -> bool:
        """Returns whether any node of the `pool` has lowered the misfit."""
        if not (new := self._pursue(pool, count) if pool else []):
            return False
        added, before = np.array([each.column for each in new]), np.linalg.norm(self.misfit)
        mixed, columns = self._columns @ added.T, np.vstack([self._columns, added])
        gram = np.block([[self._gram, mixed], [mixed.T, added @ added.T]])
        weights = _non_negative(gram, columns @ self._target, np.pad(self._weights, (0, len(new))))
        kept = np.flatnonzero(weights > 0.0)
        self._chosen = [each for each, weight in zip([*self._chosen, *new], weights, strict=True) if weight > 0.0]
        self._columns, self._gram, self._weights = columns[kept], gram[np.ix_(kept, kept)], weights[kept]
        self.misfit = self._target - self._weights @ self._columns
        return bool(np.linalg.norm(self.misfit) < before)

    def restore(self, chosen: Sequence[_Candidate], weights: Floats) -> None:
        """Take up the nodes and the weights of an earlier `state`."""
        self._chosen, self._weights = list(chosen), weights * [each.length for each in chosen]
        self._columns = np.reshape([each.column for each in chosen], (len(chosen), len(self._target)))
        self._gram, self.misfit = self._columns @ self._columns.T, self._target - self._weights @ self._columns

    def state(self) -> tuple[Ints, Floats, Ints, Floats]:
        """The nodes, their weights, the nodes of their sample mesh, and the misfit."""
        nodes = np.array([each.node for each in self._chosen], dtype=np.int64)
        weights = self._weights / [each.length for each in self._chosen]
        return nodes, weights, np.concatenate([nodes, *(each.reads for each in self._chosen)]), self.misfit


def grow_weights(
    sums: Floats,
    nodes: Ints,
    counts: Sequence[int],
    comm: Comm,
    reach: Any = None,
    checkpoints: Checkpoints | None = None,
) -> Iterator[tuple[Ints, Floats]]:
    """Nodes in ascending order, with positive weights that make `sums` @ weights approach the sums over all nodes.

    Args:
        sums: (conditions, this rank's nodes) each node's share in each sum.
        nodes: the numbers of this rank's nodes.
        counts: ascending. It yields a sample of at most each of these sizes, the same on all ranks.
        reach: (this rank's nodes, all nodes) in CSR form: those that each one reads. Without it all cost the same,
            and they are added one at a time.
        checkpoints: they keep the nodes and their weights after each pass, for the same `sums`.
    """
    target = allreduce(comm, sums.sum(axis=1, dtype=np.float64))
    lengths = np.sqrt(np.einsum("cn,cn->n", sums, sums, dtype=np.float64))
    inverse_lengths, active = 1.0 / np.where(lengths > 0.0, lengths, np.inf), _ActiveSet(target)

    def candidates(count: int) -> list[_Candidate]:
        discounts = np.ones(len(nodes))
        if reach is not None:
            outside = np.ones(reach.shape[1], np.float32)
            outside[covered] = 0.0
            discounts = (_OWN_COST + reach @ outside) ** -0.5
        scores = np.where(np.isin(nodes, chosen), 0.0, (misfit.astype(sums.dtype) @ sums) * inverse_lengths * discounts)
        best = np.argpartition(-scores, count)[:count] if count < len(nodes) else np.arange(len(nodes))
        return [candidate(k, scores[k], discounts[k]) for k in best[scores[best] > 0.0]]

    def candidate(k: int, score: float = 0.0, discount: float = 1.0) -> _Candidate:
        reads = nodes[:0] if reach is None else reach.indices[reach.indptr[k] : reach.indptr[k + 1]]
        return _Candidate(score, nodes[k], discount, lengths[k], sums[:, k] * inverse_lengths[k : k + 1], reads)

    def restore(chosen: Ints, weights: Floats) -> None:
        own = [candidate(k) for k in np.flatnonzero(np.isin(nodes, chosen))]
        by_node = {each.node: each for part in gather(comm, own) for each in part}
        if comm.rank == 0:
            active.restore([by_node[node] for node in chosen], weights)

    (chosen, weights, covered, misfit), improving = active.state(), True
    for count in counts:
        own, passes = (checkpoints or Checkpoints(comm)).within(f"{count} nodes"), 0
        if earlier := own.recall():
            restore(earlier["chosen"], earlier["weights"])
            passes, improving = earlier["passes"], earlier["improving"]
            chosen, weights, covered, misfit = comm.bcast(active.state())
        for number in range(passes, 3 * count):
            if len(chosen) >= count or not improving:
                break
            batch = 1 if reach is None else min(math.ceil(_GROWTH * (len(chosen) + 1)), count - len(chosen))
            pool = [each for part in gather(comm, candidates(_POOL * batch)) for each in part]
            pool = sorted(pool, key=lambda each: (-each.score, each.node))[: _POOL * batch]
            improving, (chosen, weights, covered, misfit) = comm.bcast((active.extend(pool, batch), active.state()))
            own.keep({"chosen": chosen, "weights": weights, "passes": number + 1, "improving": improving})
            own.offer()
        order = np.argsort(chosen)
        yield chosen[order], weights[order]
