"""A trial map with its inner product, and what it was made from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from romflow.analysis.projection import Projection
from romflow.arrays import Floats, Ints, positions
from romflow.rom.inner_product import InnerProduct
from romflow.rom.parameters import ParameterSamples
from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.atlas import Atlas
from romflow.rom.trial.interface import TrialMap
from romflow.solvers.least_squares import LeastSquares

_PROJECTION_ITERATIONS, _PROJECTION_TOLERANCE = 50, 1e-10


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The states x = g(y) + lifting * u(mu) at some nodes, where u(mu) is a system's uniform reference state.

    Attributes:
        nodes: their numbers.
        trial: g.
        product: the inner product of the POD and of every projection.
        lifting: (nodes, variables) for a basis that serves several flows, so that it need not hold their free streams.
    """

    nodes: Ints
    trial: TrialMap
    product: InnerProduct
    lifting: Floats | None = None

    @property
    def size(self) -> int:
        return self.trial.size

    def restrict(self, nodes: Ints) -> ReducedBasis:
        """The basis at some of its nodes, given by their numbers. Its leading nodes take no copy."""
        leading = np.array_equal(self.nodes[: len(nodes)], nodes)
        if leading and len(nodes) == len(self.nodes):
            return self
        rows = slice(len(nodes)) if leading else positions(self.nodes, nodes)
        lifting = None if self.lifting is None else self.lifting[rows]
        return ReducedBasis(nodes, self.trial.restrict(rows), self.product.restrict(rows), lifting)

    def leading(self, size: int) -> ReducedBasis:
        return replace(self, trial=self.trial.leading(size))

    def with_charts(self, atlas: Atlas) -> ReducedBasis:
        """This affine basis as the span of an atlas's charts."""
        assert isinstance(self.trial, AffineMap)
        return replace(self, trial=atlas.over(self.trial))

    def project(self, state: Floats, guess: Floats) -> Floats:
        """argmin |g(y) - `state`| over these nodes alone, by the Gauss-Newton method from a `guess`."""
        for _ in range(1 if self.trial.affine else _PROJECTION_ITERATIONS):
            tangent = self.product.weigh(self.trial.tangent(guess)).reshape(-1, self.size)
            miss = self.product.weigh(self.trial.state(guess) - state).ravel()
            update, _ = LeastSquares(tangent, MPI.COMM_SELF).solve(miss)
            guess = guess + update
            if np.linalg.norm(update) <= _PROJECTION_TOLERANCE * np.linalg.norm(guess):
                break
        return guess

    def lifted(self, reference_state: Floats | float) -> TrialMap:
        """The whole trial map of the system with this reference state."""
        return self.trial if self.lifting is None else self.trial.shifted(self.lifting * reference_state)


class BasisMetadata(NamedTuple):
    """What a basis was made from. It is the same on all ranks."""

    samples: ParameterSamples  #: one point for each run
    projection: Projection
    singular_values: Floats

    @classmethod
    def without_snapshots(cls, size: int) -> BasisMetadata:
        """For a basis that was given: one run that starts from zero coordinates, and has no other snapshot."""
        projection = Projection(np.ones(1, dtype=int), np.zeros(1), np.zeros((1, size)), np.zeros(0))
        return cls(ParameterSamples(), projection, np.zeros(0))

    @property
    def size(self) -> int:
        return int(self.projection.coordinates.shape[1])

    @property
    def steady(self) -> bool:
        return bool(self.projection.counts.max() == 1)

    @property
    def end(self) -> float:
        """The time that the snapshots of all runs reach."""
        return float(min(times[-1] for times, _ in self.projection.runs()))

    @property
    def spacing(self) -> float:
        """The time between the snapshots of an unsteady run."""
        return float(self.projection.times[1])

    def leading(self, size: int) -> BasisMetadata:
        return self._replace(projection=self.projection._replace(coordinates=self.projection.coordinates[:, :size]))
