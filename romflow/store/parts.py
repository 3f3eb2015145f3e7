"""An HDF5 file that all ranks write at once: each into a part of its own, which virtual datasets then join.

The parts of NAME.h5 are NAME.GROUP/RANK.h5. The file gets its name after all of them, so it too is whole or absent.
"""

import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from romflow.atomic import sync_folder
from romflow.parallel import Comm, collective_errors, on_root
from romflow.store.slices import PART_KIND
from romflow.store.temporary import TemporaryHdf5

#: A mesh with fewer nodes is not worth more than one file.
FEWEST_PARTED_NODES = 2000
_GROUP = "parts"


def writer_count(comm: Comm, nodes: int) -> int:
    """How many ranks write the fields of a mesh: all, or only the first."""
    return comm.size if nodes >= FEWEST_PARTED_NODES else 1


def parts_folder(path: Path, group: str = _GROUP) -> Path:
    return path.with_suffix(f".{group}")


def remove_parts(path: Path, groups: Sequence[str] = (_GROUP,)) -> None:
    for group in groups:
        shutil.rmtree(parts_folder(path, group), ignore_errors=True)


class _Source(NamedTuple):
    file: str
    name: str
    shape: tuple[int, ...]
    dtype: str


def _datasets(file: h5py.Group) -> Iterator[h5py.Dataset]:
    for each in file.values():
        yield from [each] if isinstance(each, h5py.Dataset) else _datasets(each)


def _join(file: h5py.File, sources: Sequence[_Source], axis: int) -> None:
    ends, first = np.cumsum([0, *(each.shape[axis] for each in sources)]).tolist(), sources[0]
    layout = h5py.VirtualLayout((*first.shape[:axis], ends[-1], *first.shape[axis + 1 :]), first.dtype)
    for source, start, stop in zip(sources, ends, ends[1:], strict=False):
        if all(source.shape):
            # HDF5 takes a percent sign for the start of a pattern.
            name, place = source.file.replace("%", "%%"), (*[slice(None)] * axis, slice(start, stop))
            layout[place] = h5py.VirtualSource(name, source.name, source.shape, source.dtype)
    file.create_virtual_dataset(first.name, layout, np.nan if np.dtype(first.dtype).kind == "f" else -1)


class PartedHdf5:
    """Only `publish` is collective. No parts may be left of an earlier attempt."""

    def __init__(self, path: Path, kind: str, comm: Comm) -> None:
        self.path, self._kind, self._comm = path, kind, comm
        self._files: dict[str | None, TemporaryHdf5] = {}

    def main(self) -> TemporaryHdf5:
        """On rank 0: the file itself."""
        if None not in self._files:
            self._files[None] = TemporaryHdf5(self.path, self._kind)
        return self._files[None]

    def part(self, group: str = _GROUP) -> TemporaryHdf5:
        """This rank's. Each of its datasets follows those of the same name on the lower ranks."""
        if group not in self._files:
            (folder := parts_folder(self.path, group)).mkdir(exist_ok=True)
            self._files[group] = TemporaryHdf5(folder / f"{self._comm.rank:05d}.h5", PART_KIND)
        return self._files[group]

    def check(self) -> None:
        """Raise the error of any write so far."""
        for each in self._files.values():
            each.check()

    def _publish_parts(self) -> Iterator[_Source]:
        self.check()
        for part in (each for group, each in self._files.items() if group):
            name = part.path.relative_to(self.path.parent).as_posix()
            yield from [_Source(name, each.name, each.shape, each.dtype.str) for each in _datasets(part.file)]
            part.publish()
            sync_folder(part.path.parent)

    def publish(self, axes: Mapping[str, int] = {}) -> None:
        """The parts are joined along their first axis, or for some datasets along other `axes`."""
        with collective_errors(self._comm):
            own = list(self._publish_parts())
        joined, ranks = defaultdict(list), self._comm.gather(own) or []
        for source in (source for sources in ranks for source in sources):
            joined[source.name].append(source)

        def link() -> None:
            for name, sources in joined.items():
                _join(self.main().file, sources, axes.get(name.removeprefix("/"), 0))
            self.main().publish()

        on_root(self._comm, link)

    def discard(self) -> None:
        """After `publish` there is nothing to do."""
        for each in self._files.values():
            each.discard()


@contextmanager
def create_parted(path: Path, kind: str, comm: Comm) -> Iterator[PartedHdf5]:
    """Collective, but the block must not communicate. It replaces an earlier file."""

    def clear() -> None:
        if parts_folder(path).exists():
            path.unlink(missing_ok=True)
            remove_parts(path)

    on_root(comm, clear)
    file = PartedHdf5(path, kind, comm)
    try:
        with collective_errors(comm):
            try:
                yield file
            finally:
                # A failed write is the cause of whatever else went wrong.
                file.check()
        file.publish()
    finally:
        file.discard()
