"""One rank's rows of a stored snapshot matrix, read from the disk on demand."""

from collections.abc import Iterator

import numpy as np

from romflow.arrays import Floats
from romflow.store.files import PIECE_BYTES
from romflow.store.segments import Snapshots

_BATCH_BYTES = 1 << 20


class SnapshotMatrix:
    """The matrix with the columns (snapshot - origin) / scales, on a range of nodes.

    With `centred`, the first snapshot is the origin and gives no column. Otherwise the origin is zero.
    """

    def __init__(self, snapshots: Snapshots, nodes: range, centred: bool) -> None:
        self._snapshots, self._nodes, self._first = snapshots, nodes, int(centred)
        self._variables = snapshots.shape[1]
        self.origin = np.zeros((len(nodes), self._variables))
        if centred:
            (self.origin,) = next(snapshots.read(slice(nodes.start, nodes.stop), slice(1)))
        self.scales: Floats = np.ones(self._variables)
        self.shape = (len(nodes) * self._variables, len(snapshots.times) - self._first)

    def _batches(self, start: int, stop: int) -> Iterator[Floats]:
        """(snapshots, nodes, variables) for the nodes from `start` to `stop` of this rank's, centred."""
        most = max(_BATCH_BYTES // (8 * self._variables * max(stop - start, 1)), 1)
        nodes = slice(self._nodes.start + start, self._nodes.start + stop)
        for batch in self._snapshots.read(nodes, slice(self._first, None), most):
            batch -= self.origin[start:stop]
            yield batch

    def sum_of_squares(self) -> Floats:
        """(variables,) over all centred snapshots and this rank's nodes."""
        result = np.zeros(self.origin.shape)
        for batch in self._batches(0, len(self._nodes)):
            result += np.einsum("snv,snv->nv", batch, batch)
        return result.sum(axis=0)

    def coordinates(self, basis: Floats) -> Floats:
        """(columns, modes): this rank's share of each column's products with the columns of `basis`."""
        result, height = np.zeros((self.shape[1], basis.shape[1])), max(PIECE_BYTES // (8 * self.shape[1]), 1)
        for start in range(0, self.shape[0], height):
            result += self[start : start + height].T @ basis[start : start + height]
        return result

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
