"""The full model's snapshots as a basis sees them. Time-step advice and the diagnostics need nothing else."""

from typing import NamedTuple

import numpy as np

from romflow.analysis.increments import IncrementErrors, Increments, increment_errors
from romflow.arrays import Floats, Ints


class Projection(NamedTuple):
    """One or more runs, one after another. A steady run has one snapshot."""

    counts: Ints  #: (runs,) of snapshots
    times: Floats  #: (snapshots,)
    coordinates: Floats  #: (snapshots, modes)
    increment_squares: Floats  #: the squared norms of `Increments.of` the runs, before projection

    def runs(self) -> list[tuple[Floats, Floats]]:
        """Each run's times and coordinates."""
        ends = np.cumsum(self.counts)[:-1]
        return list(zip(np.split(self.times, ends), np.split(self.coordinates, ends), strict=True))

    def increment_errors(self) -> IncrementErrors:
        increments = Increments.of(times for times, _ in self.runs())
        return increment_errors(increments, self.increment_squares, self.coordinates)
