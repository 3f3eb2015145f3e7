"""Writing an HDF5 file so that it is whole or absent, also on a full disk."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from romflow.atomic import publish, temporary_path
from romflow.store.files import FORMAT_VERSION

# HDF5's own structures, which it may read back, come in writes of less than this.
_METADATA_BYTES = 1 << 16


class _Sink(io.FileIO):
    """A file that keeps its first error to itself. HDF5 cannot close a file after a failed write, and later crashes."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while len(left) and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        if left:
            self._unwritten.append((self.tell(), bytes(left[:_METADATA_BYTES])))
            self.seek(len(left), os.SEEK_CUR)
        return size

    def readinto(self, buffer: Any) -> int:
        target, start = memoryview(buffer).cast("B"), self.tell()
        found = super().readinto(target) or 0
        target[found:] = bytes(len(target) - found)
        for place, data in self._unwritten:
            first, last = max(place, start), min(place + len(data), start + len(target))
            if first < last:
                target[first - start : last - start] = data[first - place : last - place]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


class TemporaryHdf5:
    """A new HDF5 file, which gets its name once it is whole. No file changes after that, so none needs a lock."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._sink, self._sent = path, _Sink(temporary_path(path)), 0
        self.file = h5py.File(self._sink, "w", rdcc_nbytes=0)
        self.file.attrs.update(format=f"romflow {kind}", format_version=FORMAT_VERSION)

    def check(self) -> None:
        """Raise the error of any write so far."""
        if error := self._sink.failure:
            raise OSError(error.errno, error.strerror, str(self.path))

    def write_back(self) -> None:
        """Start the new pages on their way to the disk, so that all ranks need not wait for them at the end."""
        self.check()
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._sink.fileno(), self._sent, 0, os.POSIX_FADV_DONTNEED)
            self._sent = os.fstat(self._sink.fileno()).st_size

    def publish(self) -> None:
        self.file.close()
        self.check()
        self._sink.close()
        publish(self.path)

    def discard(self) -> None:
        """After `publish` there is nothing to do."""
        self.file.close()
        with suppress(OSError):
            self._sink.close()
        temporary_path(self.path).unlink(missing_ok=True)


@contextmanager
def create_hdf5(path: Path, kind: str) -> Iterator[h5py.File]:
    temporary = TemporaryHdf5(path, kind)
    try:
        yield temporary.file
        temporary.publish()
    except Exception:
        # A failed write is the cause of whatever else went wrong.
        temporary.check()
        raise
    finally:
        temporary.discard()
