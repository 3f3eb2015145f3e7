"""A run on disk: a sequence of segments, each with the history rows and snapshots since the last, and a checkpoint.

A segment appears whole or not at all, so what is stored always ends at a step that the run can go on from.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.memo import Latest
from romflow.store.files import open_hdf5
from romflow.store.slices import Slices, read_rows
from romflow.store.snapshots import POD, SNAPSHOTS, read_factors

SEGMENT_KIND = "run segment"
_COMBINED = 16


def segment_paths(folder: Path) -> list[Path]:
    paths = sorted((folder / "segments").glob("[0-9]*.h5"))
    for number, path in enumerate(paths):
        if path != segment_path(folder, number):
            raise InputError(f"{segment_path(folder, number)} is missing: move {folder} away to compute it again")
    return paths


def segment_path(folder: Path, number: int) -> Path:
    return folder / "segments" / f"{number:06d}.h5"


class Checkpoint(NamedTuple):
    step: int
    time: float
    past: Sequence[Floats]  #: the newest first
    numbers: Mapping[str, float]  #: whatever else the run carries from step to step


def last_step(folder: Path) -> int:
    """The step at which the stored run ends; -1 if nothing is stored."""
    for path in segment_paths(folder)[-1:]:
        with open_hdf5(path, SEGMENT_KIND) as file:
            return int(file.attrs["step"])
    return -1


def read_checkpoint(folder: Path, nodes: Ints | None = None) -> Checkpoint | None:
    """The last checkpoint, whole or at some nodes."""
    for path in segment_paths(folder)[-1:]:
        with open_hdf5(path, SEGMENT_KIND) as file:
            group = file["checkpoint"]
            datasets = [group[str(age)] for age in range(len(group))]
            past = [read_rows(dataset, nodes) for dataset in datasets]
            numbers = {name: value.item() for name, value in group.attrs.items()}
            return Checkpoint(int(file.attrs["step"]), float(file.attrs["time"]), past, numbers)
    return None


def segment_histories(folder: Path, first: int = 0) -> list[dict[str, Floats]]:
    """The columns of each segment's rows of the history, from the `first` segment on."""
    histories = []
    for path in segment_paths(folder)[first:]:
        with open_hdf5(path, SEGMENT_KIND) as file:
            histories.append(dict(zip(file["columns"].asstr()[()], file["history"][()].T, strict=True)))
    return histories


class Snapshots:
    """The `SnapshotSource` of what a run had stored when this was made: its snapshots, or those of its running POD.

    Attributes:
        times: (snapshots,).
        shape: of one snapshot.
    """

    def __init__(self, folder: Path) -> None:
        self._segments: list[tuple[Path, int]] = []
        self._pod: Path | None = None
        self._factors_at: Latest[tuple[Floats, Floats]] = Latest()
        self.shape: tuple[int, ...] = ()
        times = [np.zeros(0)]
        for path in segment_paths(folder):
            with open_hdf5(path, SEGMENT_KIND) as file:
                if SNAPSHOTS in file or POD in file:
                    times.append(file["snapshot_times"][()])
                    self._segments.append((path, len(times[-1])))
                    self._pod = path if POD in file else None
                    self.shape = file[f"{POD}/vectors" if self._pod else SNAPSHOTS].shape[1:]
        self.times = np.concatenate(times)

    def _datasets(self, chosen: slice) -> Iterator[tuple[Slices, range]]:
        """Each segment's snapshots while its file is open, with the `chosen` ones among them."""
        wanted = np.arange(len(self.times))[chosen]
        step, ends = chosen.step or 1, np.cumsum([count for _, count in self._segments]).tolist()
        for (path, count), end in list(zip(self._segments, ends, strict=True))[:: 1 if step > 0 else -1]:
            first = end - count
            if len(own := wanted[(wanted >= first) & (wanted < end)] - first):
                with open_hdf5(path, SEGMENT_KIND) as file:
                    yield Slices(file[SNAPSHOTS]), range(own[0], own[-1] + (1 if step > 0 else -1), step)

    def read(self, nodes: slice = slice(None), chosen: slice = slice(None), most: int = 1) -> Iterator[Floats]:
        """A range of nodes of a range of snapshots, as arrays (snapshots, nodes, ...) of at `most` so many."""
        if self._pod:
            with open_hdf5(self._pod, SEGMENT_KIND) as file:
                vectors, weights, *_ = read_factors(file, nodes)
            yield from _combinations(weights[chosen], vectors, most)
            return
        for dataset, own in self._datasets(chosen):
            for start in own[::most]:
                yield dataset.read(slice(start, min(start + most, own.stop)), nodes).astype(float, copy=False)

    def _factors(self, nodes: Ints | None) -> tuple[Floats, Floats]:
        assert self._pod
        with open_hdf5(self._pod, SEGMENT_KIND) as file:
            stored, weights = Slices(file[POD]["vectors"]), read_rows(file[POD]["weights"], None)
            return weights, np.array([stored.frame(number).rows(nodes) for number in range(stored.shape[0])], float)

    def at(self, nodes: Ints | None, chosen: slice = slice(None)) -> Iterator[Floats]:
        """Any nodes, or with None all, of one snapshot after another. `chosen` may have a step."""
        if self._pod:
            weights, vectors = self._factors_at.get(
                None if nodes is None else nodes.tobytes(), lambda: self._factors(nodes)
            )
            yield from (each for (each,) in _combinations(weights[chosen], vectors, 1))
            return
        for dataset, own in self._datasets(chosen):
            yield from (dataset.frame(index).rows(nodes).astype(float, copy=False) for index in own)

    def whole(self) -> Floats:
        """All of them, (snapshots, ...)."""
        return np.concatenate([np.zeros((0, *self.shape)), *self.read(most=max(len(self.times), 1))])


def _combinations(weights: Floats, vectors: Floats, most: int) -> Iterator[Floats]:
    """The rows of `weights` @ `vectors`, at `most` so many at a time. Many are formed at once, which is faster."""
    vectors, step = vectors.astype(float, copy=False), most * -(-_COMBINED // most)
    for start in range(0, len(weights), step):
        block = np.tensordot(weights[start : start + step], vectors, 1)
        yield from (block[first : first + most] for first in range(0, len(block), most))


class LastState(Snapshots):
    """The state at which a run ended, as its only snapshot."""

    def __init__(self, folder: Path) -> None:
        self._path = segment_paths(folder)[-1]
        with open_hdf5(self._path, SEGMENT_KIND) as file:
            self.shape, self.times = file["checkpoint/0"].shape, np.array([file.attrs["time"]])

    def read(self, nodes: slice = slice(None), chosen: slice = slice(None), most: int = 1) -> Iterator[Floats]:
        for _ in self.times[chosen]:
            with open_hdf5(self._path, SEGMENT_KIND) as file:
                yield Slices(file["checkpoint/0"]).read(nodes)[None]

    def at(self, nodes: Ints | None, chosen: slice = slice(None)) -> Iterator[Floats]:
        for _ in self.times[chosen]:
            with open_hdf5(self._path, SEGMENT_KIND) as file:
                yield read_rows(file["checkpoint/0"], nodes)
