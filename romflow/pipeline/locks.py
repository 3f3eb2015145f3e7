"""Keeping jobs that share an output folder out of each other's way.

Each stage has two locks. One job at a time writes it. Any number may use it, also while it grows, and while any does,
no other may replace it. Each is a POSIX lock, which holds across nodes, and a `flock`, which is all that earlier
releases see. The two are on different files, since on NFS they would exclude each other. The system drops a killed
job's locks. Where it has no POSIX locks, a marker file stands for the writer's.
"""

import contextlib
import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from romflow.errors import InputError
from romflow.pipeline.file_locks import Busy, lock_byte, lock_file, place_marker

# A job that only checks a finished stage holds its lock for less than this.
_PATIENCE_SECONDS = 5.0


class Locks:
    """Those that this process holds in one output folder. Only rank 0 takes any."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._used: dict[Path, contextlib.ExitStack] = {}

    def _take(
        self, folder: Path, kind: Literal["writer", "users"], shared: bool, rival: str, patience: float | None = None
    ) -> contextlib.ExitStack:
        """Wait for a lock, and give the stack that releases it. `rival` says what the job in the way is doing."""
        (files := self._root / ".locks").mkdir(parents=True, exist_ok=True)
        name = hashlib.sha256(os.fsencode(folder.relative_to(self._root))).hexdigest()[:16]
        # All POSIX locks are on one file, so that a stage costs no second descriptor.
        byte = 2 * int(name[:11], 16) + (kind == "writer")
        deadline = time.monotonic() + (patience or _PATIENCE_SECONDS)
        while True:
            refusal = f"another job is {rival}: wait for it, or choose another --out"
            with contextlib.suppress(Busy), contextlib.ExitStack() as held:
                lock_file(held, files / f"{name}.{kind}", shared)
                if not lock_byte(held, files / "stages.posix", byte, shared) and kind == "writer":
                    marker = files / f"{name}.marker"
                    refusal += f". This file system has no locks: if that job is dead, delete {marker}"
                    place_marker(held, marker)
                return held.pop_all()
            if time.monotonic() > deadline:
                raise InputError(refusal)
            time.sleep(0.05)

    @contextlib.contextmanager
    def writing(self, folder: Path, patience: float | None = None) -> Iterator[None]:
        with self._take(folder, "writer", shared=False, rival=f"writing {folder}", patience=patience):
            yield

    def use(self, folder: Path) -> None:
        """Keep other jobs from replacing the stage, if there is one, until `release`."""
        if folder not in self._used and folder.exists():
            self._used[folder] = self._take(
                folder, "users", shared=True, rival=f"replacing {folder}, which this one would use"
            )

    @contextlib.contextmanager
    def replacing(self, folder: Path) -> Iterator[None]:
        if folder in self._used:
            self._used.pop(folder).close()
        with self._take(folder, "users", shared=False, rival=f"using {folder}, which this one would replace"):
            yield

    def release(self) -> None:
        while self._used:
            self._used.popitem()[1].close()
