"""Dynamic mode decomposition (DMD): the linear map that best takes each snapshot to the next, run on in time.

With X and X' the snapshots without the last and without the first, about their mean, A = X' X^+. The snapshots here are
POD coordinates already, so this is the projected DMD of Schmid, "Dynamic mode decomposition of numerical and
experimental data", J. Fluid Mech. 656 (2010) 5-28. To make it a fair rival, no mode may grow, the amplitudes are fitted
to all snapshots, and the rank is the one that best predicts the last third of them from the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats

_RANKS = (4, 8, 16, 24, 32, 48, 64, 96, 128, 192)


class Dmd(NamedTuple):
    """Snapshot k is mean + the real part of eigenvalues^k @ modes."""

    mean: Floats
    eigenvalues: np.ndarray  #: (rank,)
    modes: np.ndarray  #: (rank, size), times their amplitudes

    @classmethod
    def fit(cls, path: Floats, rank: int) -> "Dmd":
        """To (snapshots, size) equally spaced ones."""
        mean = path.mean(axis=0)
        basis = np.linalg.svd(path - mean, full_matrices=False)[2][:rank]
        reduced = (path - mean) @ basis.T
        # The constant column takes up the difference between the mean of a window and that of the flow.
        extended = np.column_stack([reduced, np.ones(len(path))])
        eigenvalues, vectors = np.linalg.eig(np.linalg.lstsq(extended[:-1], extended[1:], rcond=None)[0])
        eigenvalues = eigenvalues / np.maximum(np.abs(eigenvalues), 1.0)
        modes, powers = np.linalg.pinv(vectors)[:, :-1], eigenvalues ** np.arange(len(path))[:, None]
        gram = (powers.conj().T @ powers) * (modes.conj() @ modes.T)
        amplitudes = np.linalg.lstsq(gram, np.sum((powers.conj().T @ reduced) * modes.conj(), axis=1), rcond=None)[0]
        return cls(mean, eigenvalues, amplitudes[:, None] * modes @ basis)

    @classmethod
    def validated(cls, path: Floats) -> "Dmd":
        seen = math.ceil(2 * len(path) / 3)
        ranks = {max(min(rank, path.shape[1], seen - 2), 1) for rank in _RANKS}
        errors = {rank: np.linalg.norm((cls.fit(path[:seen], rank).path(len(path)) - path)[seen:]) for rank in ranks}
        return cls.fit(path, min(sorted(ranks), key=errors.__getitem__))

    @property
    def rank(self) -> int:
        return len(self.eigenvalues) - 1

    def path(self, count: int) -> Floats:
        """(count, size) the first so many snapshots."""
        return self.mean + (self.eigenvalues ** np.arange(count)[:, None] @ self.modes).real
