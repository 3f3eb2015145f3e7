"""Sources of snapshots, and one rank's rows of the snapshot matrix, which is read from them on demand."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from romflow.arrays import Floats
from romflow.parallel import Comm, allreduce, collective_errors
from romflow.rom.inner_product import InnerProduct

_BATCH_BYTES = 1 << 20
_BLOCK_BYTES = 32 << 20


class SnapshotSource(Protocol):
    """One run's snapshots, at all nodes.

    Attributes:
        times: (snapshots,).
        shape: (nodes, variables).
    """

    times: Floats
    shape: tuple[int, ...]

    def read(self, nodes: slice = ..., chosen: slice = ..., most: int = ...) -> Iterator[Floats]:
        """A range of nodes of a range of snapshots, as new arrays (snapshots, nodes, ...) of at `most` so many."""


class SnapshotArray:
    """A `SnapshotSource` in memory, from (snapshots,) `times` and (snapshots, nodes, variables) `states`."""

    def __init__(self, times: Floats, states: Floats) -> None:
        self.times, self.states = times, states
        self.shape: tuple[int, ...] = states.shape[1:]

    def read(self, nodes: slice = slice(None), chosen: slice = slice(None), most: int = 1) -> Iterator[Floats]:
        states = self.states[chosen, nodes]
        return (states[start : start + most].copy() for start in range(0, len(states), most))


class SnapshotsUntil:
    """The `SnapshotSource` of another's snapshots up to the time `end`."""

    def __init__(self, source: SnapshotSource, end: float) -> None:
        self._source, self.shape, self.times = source, source.shape, source.times[source.times <= end * (1.0 + 1e-12)]

    def read(self, nodes: slice = slice(None), chosen: slice = slice(None), most: int = 1) -> Iterator[Floats]:
        return self._source.read(nodes, slice(*chosen.indices(len(self.times))), most)


class SnapshotMatrix:
    """The matrix with the columns W (snapshot - its run's centre), on a rank's range of nodes.

    Attributes:
        node_count: of all ranks together.
        centres: each run's (nodes, variables). At first they are zero.
        inner_product: gives W at these nodes. At first it is the Euclidean one.
        skipped: how many snapshots at the start of each run give no column.
    """

    def __init__(self, runs: Sequence[SnapshotSource], nodes: range, comm: Comm) -> None:
        self.runs, self.nodes, self.comm = runs, nodes, comm
        self.node_count, self.variables = next(run.shape for run in runs if run.shape)
        self.centres: Sequence[Floats] = [np.zeros((len(nodes), self.variables))] * len(runs)
        self.inner_product = InnerProduct(np.ones(self.variables))
        self.skipped = 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.nodes) * self.variables, sum(len(run.times) - self.skipped for run in self.runs)

    def first_snapshots(self) -> list[Floats]:
        return [next(run.read(slice(self.nodes.start, self.nodes.stop), slice(1)))[0] for run in self.runs]

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[Floats]:
        """The centred (snapshots, nodes, variables), without W, for the nodes from `start` to `stop` of this rank's."""
        wanted = self.nodes[start:stop]
        most = max(_BATCH_BYTES // (8 * self.variables * max(len(wanted), 1)), 1)
        for run, centre in zip(self.runs, self.centres, strict=True):
            for batch in run.read(slice(wanted.start, wanted.stop), slice(self.skipped, None), most):
                batch -= centre[start:stop]
                yield batch

    def mean_squares(self) -> Floats:
        """(2, variables) over all nodes: of the centred snapshots, and of the first run's centre. Collective."""
        squares = np.zeros(self.centres[0].shape)
        with collective_errors(self.comm):
            for batch in self.batches():
                squares += np.einsum("snv,snv->nv", batch, batch)
        sums = [squares.sum(axis=0) / self.shape[1], (self.centres[0] ** 2).sum(axis=0)]
        return allreduce(self.comm, np.array(sums)) / self.node_count

    def nodal_moments(self) -> tuple[Floats, Floats]:
        """At each node: the (variables,) mean of the snapshots, and their (variables, variables) covariance.

        The latter is that of their departures from their runs' centres.
        """
        count, sums = self.shape[1], np.zeros((self.variables, len(self.nodes)))
        products = np.zeros((self.variables, *sums.shape))
        for batch in self.batches():
            for snapshot in np.ascontiguousarray(batch.swapaxes(1, 2)):
                sums += snapshot
                products += snapshot[:, None] * snapshot
        centre = np.average(self.centres, 0, [len(run.times) - self.skipped for run in self.runs])
        return centre + sums.T / count, np.moveaxis(products / count - sums[:, None] * sums / count**2, 2, 0)

    def blocks(self, columns: int = 0) -> Iterator[slice]:
        """Ranges of rows that cover this rank's, each small even with so many more `columns`."""
        height = max(_BLOCK_BYTES // (8 * (self.shape[1] + columns)), 1)
        return (slice(start, start + height) for start in range(0, self.shape[0], height))

    def __getitem__(self, rows: slice) -> Floats:
        first, last, _ = rows.indices(self.shape[0])
        start, stop = first // self.variables, -(-last // self.variables)
        product = self.inner_product.restrict(slice(start, stop))
        if product.factors is None:
            # NumPy is slow over a short last axis, which a factor for each unknown lets it merge with the nodes.
            product = product.weighted(np.ones((stop - start, self.variables)))
        if product.blocks.ndim == 3:
            # One small product for each node is quick only over many snapshots.
            by_node = np.moveaxis(np.concatenate(list(self.batches(start, stop))), 0, 2)
            weighed = product.weigh(np.ascontiguousarray(by_node)).reshape(-1, self.shape[1])
            return weighed[first - start * self.variables :][: last - first]
        block, filled = np.empty((self.shape[1], last - first)), 0
        for batch in self.batches(start, stop):
            weighed = np.moveaxis(product.weigh(np.moveaxis(batch, 0, 2), overwrite=True), 2, 0).reshape(len(batch), -1)
            block[filled : filled + len(batch)] = weighed[:, first - start * self.variables :][:, : last - first]
            filled += len(batch)
        return block.T
