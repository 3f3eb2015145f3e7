"""One rank's rows of a stored snapshot matrix, read from the disk on demand."""

from collections.abc import Iterator, Sequence

import numpy as np

from romflow.arrays import Floats
from romflow.store.files import PIECE_BYTES
from romflow.store.segments import Snapshots

_BATCH_BYTES = 1 << 20


class SnapshotMatrix:
    """The matrix with the columns (snapshot - its run's centre) / scales, on a range of nodes.

    Attributes:
        centres: each run's (nodes, variables). At first they are zero.
        skipped: how many snapshots at the start of each run give no column.
    """

    def __init__(self, runs: Sequence[Snapshots], nodes: range) -> None:
        self._runs, self._nodes = runs, nodes
        self._variables = next(run.shape[1] for run in runs if run.shape)
        self.centres: Sequence[Floats] = [np.zeros((len(nodes), self._variables))] * len(runs)
        self.scales: Floats = np.ones(self._variables)
        self.skipped = 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._nodes) * self._variables, sum(len(run.times) - self.skipped for run in self._runs)

    def first_snapshots(self) -> list[Floats]:
        return [next(run.read(slice(self._nodes.start, self._nodes.stop), slice(1)))[0] for run in self._runs]

    def _batches(self, start: int, stop: int) -> Iterator[Floats]:
        """(snapshots, nodes, variables) for the nodes from `start` to `stop` of this rank's, centred."""
        most = max(_BATCH_BYTES // (8 * self._variables * max(stop - start, 1)), 1)
        nodes = slice(self._nodes.start + start, self._nodes.start + stop)
        for run, centre in zip(self._runs, self.centres, strict=True):
            for batch in run.read(nodes, slice(self.skipped, None), most):
                batch -= centre[start:stop]
                yield batch

    def sum_of_squares(self) -> Floats:
        """(variables,) over all centred snapshots and this rank's nodes."""
        result = np.zeros(self.centres[0].shape)
        for batch in self._batches(0, len(self._nodes)):
            result += np.einsum("snv,snv->nv", batch, batch)
        return result.sum(axis=0)

    def blocks(self, columns: int = 0) -> Iterator[slice]:
        """Ranges of rows that cover this rank's, each small even with so many more `columns`."""
        height = max(PIECE_BYTES // (8 * (self.shape[1] + columns)), 1)
        return (slice(start, start + height) for start in range(0, self.shape[0], height))

    def __getitem__(self, rows: slice) -> Floats:
        first, last, _ = rows.indices(self.shape[0])
        start, stop = first // self._variables, -(-last // self._variables)
        inside = slice(first - start * self._variables, last - start * self._variables)
        factors = np.tile(1.0 / self.scales, stop - start)[inside]
        block, filled = np.empty((self.shape[1], last - first)), 0
        for batch in self._batches(start, stop):
            np.multiply(batch.reshape(len(batch), -1)[:, inside], factors, out=block[filled : filled + len(batch)])
            filled += len(batch)
        return block.T
