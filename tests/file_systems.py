"""Mocks of the ways in which clusters' file systems answer requests for locks."""

import contextlib
import fcntl
import os
import struct
from errno import ENOLCK, ENOSYS

from romflow.pipeline import locks


def failing(number):
    def lock(*_):
        raise OSError(number, os.strerror(number))

    return lock


def _flock_as_a_record_lock(descriptor, mode):
    """On the whole file, owned by the open file, and in conflict with the same process's POSIX locks."""
    kind = fcntl.F_RDLCK if mode & fcntl.LOCK_SH else fcntl.F_WRLCK
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, os.SEEK_SET, 0, 0, 0))


FILE_SYSTEMS = {
    "local": {},
    "nfs": {"flock": _flock_as_a_record_lock},
    # Each job is on a node of its own, so its flock meets no other.
    "gpfs": {"flock": lambda *_: None},
    "dvs": {"flock": failing(524)},
    "lustre without locks": {"flock": failing(ENOSYS), "lockf": failing(ENOSYS)},
    "nfs with a local flock alone": {"flock": lambda *_: None, "lockf": failing(ENOLCK)},
}


def mount(monkeypatch, name):
    """From now on this process's locks behave as on that file system, and wait only briefly."""
    for function, mock in FILE_SYSTEMS[name].items():
        monkeypatch.setattr(fcntl, function, mock)
    monkeypatch.setattr(locks, "_PATIENCE_SECONDS", 0.01)


@contextlib.contextmanager
def hold(root, action, stage="fom"):
    """Be a job that is "writing", "using" or "replacing" a stage."""
    (folder := root / stage).mkdir(exist_ok=True)
    job = locks.Locks(root)
    try:
        with contextlib.nullcontext(job.use(folder)) if action == "using" else getattr(job, action)(folder):
            yield
    finally:
        job.release()
