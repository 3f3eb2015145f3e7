"""Appending segments to a run, from all ranks at once."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from romflow.arrays import Floats, Ints
from romflow.atomic import sync_folder
from romflow.basis.incremental import IncrementalPod
from romflow.parallel import Comm, collective_errors, on_root
from romflow.slabs import ToSlabs
from romflow.store.files import open_hdf5
from romflow.store.parts import FEWEST_PARTED_NODES, PartedHdf5, remove_parts, writer_count
from romflow.store.segments import SEGMENT_KIND, Checkpoint, segment_path, segment_paths
from romflow.store.snapshots import POD, SNAPSHOTS, SnapshotBuffer, SnapshotForm, read_factors, rounded, write_factors
from romflow.store.temporary import TemporaryHdf5

_CHECKPOINT = "checkpoint"
#: Another job may be about to read the checkpoint that was the last a moment ago.
KEPT_CHECKPOINTS = 2


class _Layout:
    """Who writes which part of a vector that the ranks hold at their `rows`. With None, rank 0 holds all of it."""

    def __init__(self, comm: Comm, rows: Ints | None) -> None:
        self.nodes = 0 if rows is None else comm.allreduce(len(rows))
        self.writers = writer_count(comm, self.nodes)
        self.writes = comm.rank < self.writers
        self.to_slabs = None if rows is None else ToSlabs(comm, rows, self.writers)

    def share(self, vector: Floats) -> Floats:
        """Collective."""
        return self.to_slabs(vector) if self.to_slabs else vector


class SegmentWriter:
    """Every method is collective unless it says otherwise.

    Args:
        rows, snapshot_rows: the global nodes at which this rank holds a checkpoint's states, and a snapshot.
    """

    def __init__(
        self, folder: Path, comm: Comm, rows: Ints | None, snapshot_rows: Ints | None, form: SnapshotForm
    ) -> None:
        self._folder, self._comm, self._form, self._buffer = folder, comm, form, SnapshotBuffer(form)
        self._states = _Layout(comm, rows)
        self._snapshots = self._states if snapshot_rows is rows else _Layout(comm, snapshot_rows)
        self._number = on_root(comm, self._prepare)
        self._pod = self._running_pod(form.modes) if form.modes else None
        self._begin()

    def _path(self, number: int) -> Path:
        return segment_path(self._folder, number)

    def _prepare(self) -> int:
        (self._folder / "segments").mkdir(parents=True, exist_ok=True)
        number = len(segment_paths(self._folder))
        remove_parts(self._path(number), (SNAPSHOTS, _CHECKPOINT, POD))
        for older in range(number - KEPT_CHECKPOINTS):
            remove_parts(self._path(older), (_CHECKPOINT, POD))
        return number

    def _running_pod(self, modes: int) -> IncrementalPod:
        assert self._snapshots.to_slabs
        nodes, stored = self._snapshots.to_slabs.nodes, None
        with collective_errors(self._comm):
            if self._number:
                with open_hdf5(self._path(self._number - 1), SEGMENT_KIND) as file:
                    stored = read_factors(file, slice(nodes.start, nodes.stop))
        return IncrementalPod(self._comm, len(nodes), modes, self._form.groups, stored)

    def _begin(self) -> None:
        self._file = PartedHdf5(self._path(self._number), SEGMENT_KIND, self._comm)
        self._rows: list[Floats] = []
        self._times: list[float] = []

    @property
    def error(self) -> float | None:
        """That of a running POD, on any rank."""
        return self._pod.error if self._pod else None

    def add(self, row: Floats, snapshots: Sequence[Floats]) -> None:
        """A row of the history, which begins with the time. It writes nothing: call `write` next."""
        self._rows.append(row)
        for snapshot in map(self._snapshots.share, snapshots):
            # The first one is a reduced model's origin and initial state.
            if self._form.tolerance and (self._number or self._times):
                snapshot = rounded(snapshot, self._form, self._comm)
            self._times.append(row[0])
            if self._pod:
                self._pod.add(snapshot)
            elif self._snapshots.writes:
                self._buffer.waiting.append(snapshot)

    def _snapshot_file(self) -> TemporaryHdf5:
        return self._file.part(SNAPSHOTS) if self._snapshots.writers > 1 else self._file.main()

    def write(self) -> None:
        """On each rank by itself."""
        if self._buffer.is_full():
            self._buffer.flush(self._snapshot_file())

    def _write_own(self, past: Sequence[Floats]) -> None:
        if self._buffer.waiting:
            self._buffer.flush(self._snapshot_file())
        if self._pod and self._snapshots.writes:
            write_factors(self._file.part(POD).file, self._pod.factors, self._form, self._comm.rank == 0)
        if self._states.writes:
            # Only what lies in parts can be pruned.
            parted = self._states.nodes >= FEWEST_PARTED_NODES
            file = (self._file.part(_CHECKPOINT) if parted else self._file.main()).file
            file.update({f"{_CHECKPOINT}/{age}": state for age, state in enumerate(past)})

    def commit(self, checkpoint: Checkpoint, columns: Sequence[str]) -> None:
        """End the current segment, and prune an old checkpoint."""
        past = list(map(self._states.share, checkpoint.past))
        with collective_errors(self._comm):
            self._write_own(past)
            if self._comm.rank == 0:
                file = self._file.main().file
                file["snapshot_times"] = np.array(self._times, dtype=float)
                file["history"] = np.reshape(self._rows, (len(self._rows), len(columns)))
                file["columns"] = np.array(columns, dtype=h5py.string_dtype())
                file.attrs.update(step=checkpoint.step, time=checkpoint.time)
                file.require_group(_CHECKPOINT).attrs.update(checkpoint.numbers)
        self._file.publish({SNAPSHOTS: 1, f"{POD}/vectors": 1})
        self._number += 1
        self._begin()
        self._prune(KEPT_CHECKPOINTS, _CHECKPOINT, POD)

    def _prune(self, kept: int, *groups: str) -> None:
        if self._comm.rank == 0 and self._number > kept:
            sync_folder(self._folder / "segments")
            remove_parts(self._path(self._number - 1 - kept), groups)

    def finish(self) -> None:
        """At the run's end only the last of a running POD's large checkpoints stays."""
        self._prune(1, POD)

    def abandon(self) -> None:
        """On each rank by itself: drop the segment that has been begun."""
        self._file.discard()
