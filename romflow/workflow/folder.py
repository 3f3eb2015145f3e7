"""An output folder: which stage's results are kept, which are set aside, and who may write them."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from romflow.case.schema import Case
from romflow.errors import InputError, Interrupted
from romflow.interrupts import Stop
from romflow.parallel import Comm, on_root
from romflow.store.files import read_json
from romflow.workflow.locks import Locks
from romflow.workflow.records import Inputs, Summary, as_stored, differences, set_aside, start_record, stored_inputs

log = logging.getLogger("romflow")


class Unfinished(Exception):
    """Raised in place of doing any work while an output folder is only being inspected."""


class Stale(InputError):
    """An earlier stage is missing, or does not fit the case."""


class OutputFolder:
    """Every method is collective, but for those that say they run on rank 0."""

    def __init__(self, root: Path, comm: Comm, stop: Stop) -> None:
        self.root, self.comm, self.stop, self.locks = root, comm, stop, Locks(root)
        self.inspecting = False

    def label(self, folder: Path) -> str:
        return folder.relative_to(self.root).as_posix()

    def set_aside(self, folder: Path, reason: str) -> None:
        """On rank 0."""
        with self.locks.replacing(folder):
            set_aside(folder, self.root, reason)

    def claim(self, folder: Path, inputs: Inputs, case: Case) -> None:
        """On rank 0: make `folder` the place for results of `inputs`, keeping what it holds if that is of the same."""
        inputs, stored = as_stored(inputs), stored_inputs(folder)
        if stored is not None and stored != inputs:
            self.set_aside(folder, f"{', '.join(differences(stored, inputs))} changed")
        if stored != inputs:
            start_record(folder, inputs, case)
        self.locks.use(folder)

    @contextlib.contextmanager
    def writing(self, folder: Path) -> Iterator[None]:
        """No other job writes `folder` during the block."""
        with contextlib.ExitStack() as held:
            if not self.inspecting:
                on_root(self.comm, lambda: held.enter_context(self.locks.writing(folder)))
            yield

    @contextlib.contextmanager
    def stage(self, folder: Path, inputs: Inputs, case: Case) -> Iterator[Summary | None]:
        """Hold `folder` for results of `inputs` during the block, which is given the summary that is there."""
        with self.writing(folder):
            if not self.inspecting:
                on_root(self.comm, lambda: self.claim(folder, inputs, case))
            elif on_root(self.comm, lambda: stored_inputs(folder) != as_stored(inputs)):
                raise Unfinished
            yield on_root(self.comm, lambda: read_json(folder / "summary.json"))

    def stop_reason(self, needed: float = 0.0) -> str | None:
        return next(filter(None, self.comm.allgather(self.stop.reason(needed))), None)

    def begin(self, folder: Path) -> None:
        """Call it before any lengthy work."""
        if self.inspecting:
            raise Unfinished
        self.stop.arm()
        if reason := self.stop_reason():
            raise Interrupted(f"stopped by {reason} before {self.label(folder)}: the same command goes on from there")

    def reusing(self, folder: Path) -> None:
        log.info("%s: reusing the stored results", self.label(folder))

    @contextlib.contextmanager
    def inspection(self) -> Iterator[None]:
        """Stages in the block are silent and change nothing: each gives its stored result, or ends the block."""
        level, before, self.inspecting = log.level, self.inspecting, True
        log.setLevel(logging.CRITICAL)
        try:
            yield
        except (Unfinished, Stale):
            pass
        finally:
            self.inspecting = before
            log.setLevel(level)
