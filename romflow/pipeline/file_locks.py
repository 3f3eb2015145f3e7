"""Three ways to lock a file, since no single one holds on every cluster's file system.

Each tries once. It puts the release of a lock that it has got on the stack `held`, and raises `Busy` otherwise.
"""

import contextlib
import errno
import fcntl
import os
import socket
import threading
from collections import Counter
from pathlib import Path

# The kernel's own ENOTSUPP, which Cray's DVS lets out. It has no name in `errno`.
_ENOTSUPP = 524
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _ENOTSUPP)


class Busy(Exception):
    """Another holder is in the way."""


def _open(path: Path) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)


def _mode(shared: bool) -> int:
    return (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB


def _raise_unless_unsupported(error: OSError, path: Path) -> None:
    if error.errno in (errno.EAGAIN, errno.EACCES):
        raise Busy from None
    if error.errno not in _UNSUPPORTED:
        raise OSError(error.errno, error.strerror, str(path)) from None


def lock_file(held: contextlib.ExitStack, path: Path, shared: bool) -> None:
    """`flock`, where the file system has it. On some it holds only within a node."""
    held.callback(os.close, descriptor := _open(path))
    try:
        fcntl.flock(descriptor, _mode(shared))
    except OSError as error:
        _raise_unless_unsupported(error, path)


class _ByteLocks:
    """This process's POSIX locks on the bytes of one file.

    They belong to the process, so the system sees no conflict between two holders within it, and drops all when any
    descriptor of the file is closed. Hence one descriptor, and a count of the holders.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._descriptor = path, -1
        self._holders: Counter[int] = Counter()
        self._shared: dict[int, bool] = {}
        self._guard = threading.RLock()

    def acquire(self, byte: int, shared: bool) -> None:
        with self._guard:
            if not self._holders:
                self._descriptor = _open(self._path)
            if not self._holders[byte]:
                try:
                    fcntl.lockf(self._descriptor, _mode(shared), 1, byte)
                except OSError:
                    self._close_if_idle()
                    raise
                self._shared[byte] = shared
            elif not (shared and self._shared[byte]):
                raise Busy
            self._holders[byte] += 1

    def release(self, byte: int) -> None:
        with self._guard:
            self._holders[byte] -= 1
            if not self._holders[byte]:
                del self._holders[byte], self._shared[byte]
                try:
                    fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, byte)
                finally:
                    self._close_if_idle()

    def _close_if_idle(self) -> None:
        if not self._holders:
            os.close(self._descriptor)


# By process too, since a forked child inherits this table and none of the locks.
_BYTE_LOCKS: dict[tuple[int, Path], _ByteLocks] = {}


def lock_byte(held: contextlib.ExitStack, path: Path, byte: int, shared: bool) -> bool:
    """A POSIX record lock, which holds across nodes. False if the file system has none."""
    path = path.resolve()
    locks = _BYTE_LOCKS.setdefault((os.getpid(), path), _ByteLocks(path))
    try:
        locks.acquire(byte, shared)
    except OSError as error:
        # A file that may not be opened gives the same number as a lock that is taken.
        if error.filename:
            raise
        _raise_unless_unsupported(error, path)
        return False
    held.callback(locks.release, byte)
    return True


def _is_dead(marker: Path) -> bool:
    """Whether the marker names a process of this host that has ended."""
    try:
        host, process = marker.read_text().split()
        if host == socket.gethostname():
            os.kill(int(process), 0)
    except ProcessLookupError:
        return True
    except (FileNotFoundError, PermissionError, ValueError, OverflowError):
        pass
    return False


def place_marker(held: contextlib.ExitStack, marker: Path) -> None:
    """An exclusive lock that needs only atomic creation. It outlives a kill, so it names its host and process."""
    if _is_dead(marker):
        # Of the jobs that have found it dead, one at a time looks again: a rival's new marker may stand there by now.
        with contextlib.ExitStack() as takeover:
            place_marker(takeover, marker.with_name(f"{marker.name}.takeover"))
            if _is_dead(marker):
                marker.unlink(missing_ok=True)
    try:
        file = marker.open("x")
    except FileExistsError:
        raise Busy from None
    held.callback(marker.unlink, missing_ok=True)
    try:
        with file:
            file.write(f"{socket.gethostname()} {os.getpid()}\n")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(marker)) from None
