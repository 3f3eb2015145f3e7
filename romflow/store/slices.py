"""Reading a part of a dataset, which may be a virtual one whose rows lie in the files of several writers."""

import copy
import itertools
import math
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.store.files import open_hdf5

#: Large datasets are read in pieces of at most this many bytes.
PIECE_BYTES = 16 << 20
PART_KIND = "part of a file"
# Reading through a gap of this many bytes is cheaper than starting another read.
_GAP_BYTES = 256 << 10


class Slices:
    """A dataset of an open file.

    It opens a virtual dataset's sources itself, since HDF5 would give fill values for one that it cannot open.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape, dataset.dtype
        self._frame: tuple[slice, ...] = ()
        sources = dataset.virtual_sources() if dataset.is_virtual else []
        self._sources = [(each.file_name, each.dset_name) for each in sources]
        #: (sources, 2, axes) the first and the last index of each.
        self._bounds = np.array([each.vspace.get_select_bounds() for each in sources])

    def frame(self, index: int) -> "Slices":
        """`dataset[index]`, still unread."""
        frame = copy.copy(self)
        frame._frame, frame.shape = (slice(index, index + 1),), self.shape[1:]
        return frame

    def read(self, *slices: slice) -> np.ndarray:
        """Consecutive entries along the leading axes."""
        slices = (*self._frame, *slices)
        found = self._from_sources(slices) if self._sources else self._dataset[slices]
        return found[0] if self._frame else found

    @cached_property
    def _path(self) -> Path:
        return Path(self._dataset.file.filename)

    def _from_sources(self, slices: tuple[slice, ...]) -> np.ndarray:
        pairs = itertools.zip_longest(slices, self._dataset.shape, fillvalue=slice(None))
        start, stop = np.transpose([each.indices(size)[:2] for each, size in pairs])  # type: ignore[union-attr, arg-type]
        result = np.empty(np.maximum(stop - start, 0), self.dtype)
        lows, highs = np.maximum(self._bounds[:, 0], start), np.minimum(self._bounds[:, 1] + 1, stop)
        for source in np.flatnonzero((lows < highs).all(axis=1)):
            (name, dataset), low, high = self._sources[source], lows[source], highs[source]
            if not (path := self._path.parent / name).exists():
                raise InputError(
                    f"{path} is missing, which holds a part of {self._path}: copy a stage's folder whole, and if a job "
                    "is still writing there, try again"
                )
            with open_hdf5(path, PART_KIND) as file:
                first = self._bounds[source, 0]
                file[dataset].read_direct(result, _box(low - first, high - first), _box(low - start, high - start))
        return result

    def rows(self, rows: Ints | None, columns: int | None = None) -> Floats:
        """`dataset[rows][..., :columns]`, for rows in any order, without reading much else. With None, all of it."""
        if rows is None:
            return self.read()
        shape = (len(rows), *self.shape[1:])
        result = np.empty((*shape[:-1], columns) if columns else shape, self.dtype.type)
        row_bytes = 8 * max(math.prod(self.shape[1:]), 1)
        order = np.argsort(rows)
        ascending = rows[order].astype(np.int64)
        apart = (np.diff(ascending) * row_bytes > _GAP_BYTES) | (np.diff(ascending * row_bytes // PIECE_BYTES) > 0)
        for piece in np.split(order, np.flatnonzero(apart) + 1) if len(rows) else []:
            first, last = int(rows[piece[0]]), int(rows[piece[-1]])
            block = self.read(slice(first, last + 1))
            result[piece] = (block[..., :columns] if columns else block)[rows[piece] - first]
        return result


def _box(low: Ints, high: Ints) -> tuple[slice, ...]:
    return tuple(map(slice, low.tolist(), high.tolist()))


def read_rows(dataset: h5py.Dataset, rows: Ints | None, columns: int | None = None) -> Floats:
    return Slices(dataset).rows(rows, columns)
