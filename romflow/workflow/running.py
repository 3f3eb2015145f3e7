"""Driving any run: its history, snapshots, checkpoints, progress lines and summary, and resuming it."""

import csv
import ctypes
import io
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.atomic import write_text
from romflow.errors import SolutionError
from romflow.parallel import on_root, together
from romflow.stepping.march import Level
from romflow.store.files import read_json, write_json
from romflow.store.segments import Checkpoint, SegmentWriter, last_step, read_checkpoint, read_history
from romflow.workflow.records import Inputs, set_aside
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

Summary = dict[str, Any]
# The seconds between checkpoints, and between progress lines, grow with the run's age within these bounds.
_CHECKPOINT_SECONDS = (5.0, 600.0)
_PROGRESS_SECONDS = (5.0, 60.0)


class Job(ABC):
    """What differs between the full model, a reduced model and a training run.

    Constructing it does all set-up and compilation.

    Attributes:
        columns: the names of the values that `measure` returns.
        facts: entries for the summary.
        rows: the global nodes at which this rank holds the coordinates; None if every rank holds them all.
    """

    columns: Sequence[str]
    facts: Summary
    rows: Ints | None = None

    @abstractmethod
    def first_state(self) -> Floats: ...

    @abstractmethod
    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        """Take the remaining steps. `numbers` is stored with each checkpoint, for counters and the like."""

    @abstractmethod
    def measure(self, level: Level) -> Floats: ...

    @abstractmethod
    def snapshots(self, level: Level) -> list[Floats]:
        """The vectors to store at this step, whole on rank 0."""

    def whole(self, coordinates: Floats) -> Floats:
        """All coordinates, on rank 0."""
        return coordinates

    def finish(self, folder: Path, level: Level) -> None:  # noqa: B027
        """Write what is left to write at the end, whether the run failed or not."""


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Floats are written in full precision."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


class _Pace:
    """Says when something is due again."""

    def __init__(self, bounds: tuple[float, float]) -> None:
        self._bounds = bounds
        self._start = self._last = time.perf_counter()

    def due(self) -> bool:
        now = time.perf_counter()
        if now - self._last < min(max(0.1 * (now - self._start), self._bounds[0]), self._bounds[1]):
            return False
        self._last = now
        return True


class _Recorder:
    """Rank 0's side of a run."""

    def __init__(self, folder: Path, label: str, columns: Sequence[str], steps: int) -> None:
        self._label, self._steps, self.columns = label, steps, ["time", *columns]
        self.segments = SegmentWriter(folder)
        # Rows past the last checkpoint will be computed again.
        stored = np.transpose(list(read_history(folder).values())).tolist()
        write_text(folder / "history.csv", csv_text([self.columns, *stored]))
        self.history = (folder / "history.csv").open("a", encoding="utf-8")
        self._checkpoints, self._progress = _Pace(_CHECKPOINT_SECONDS), _Pace(_PROGRESS_SECONDS)

    def record(self, level: Level, values: Floats, snapshots: list[Floats]) -> bool:
        """Returns whether a checkpoint is due."""
        row = np.append(level.time, values)
        self.segments.add_row(row)
        self.history.write(csv_text([row.tolist()]))
        for snapshot in snapshots:
            self.segments.add_snapshot(level.time, snapshot)
        if self._progress.due():
            self.history.flush()
            shown = "  ".join(f"{name} {value:.5g}" for name, value in list(zip(self.columns, row, strict=True))[:6])
            log.info("%s: step %d of %d  %s", self._label, level.step, self._steps, shown)
        return self._checkpoints.due()


class _Run:
    def __init__(self, space: Workspace, folder: Path, label: str, steps: int, job: Job) -> None:
        self._comm, self._folder, self._job = space.comm, folder, job
        with together(self._comm):
            stored = read_checkpoint(folder, job.rows)
            if self._comm.rank == 0:
                self._recorder = _Recorder(folder, label, job.columns, steps)
        self.level = Level(*stored[:3]) if stored else Level(0, 0.0, [job.first_state()])
        self._numbers = dict(stored.numbers) if stored else {"solve_seconds": 0.0, "core_seconds": 0.0}
        self._committed = stored.step if stored else -1
        self._clock = time.perf_counter()

    def _tick(self) -> None:
        elapsed = time.perf_counter() - self._clock
        self._clock += elapsed
        self._numbers["solve_seconds"] += elapsed
        self._numbers["core_seconds"] += elapsed * self._comm.size

    def _record(self) -> bool:
        values, snapshots = self._job.measure(self.level), self._job.snapshots(self.level)
        return on_root(self._comm, lambda: self._recorder.record(self.level, values, snapshots))

    def _checkpoint(self) -> None:
        level = self.level
        if level.step > self._committed:
            self._tick()
            checkpoint = Checkpoint(level.step, level.time, [self._job.whole(x) for x in level.past], self._numbers)
            on_root(self._comm, lambda: self._recorder.segments.commit(checkpoint, self._recorder.columns))
            self._committed = level.step

    def _summarise(self, status: str, **more: Any) -> Summary:
        self._tick()
        summary = {"status": status, "steps": self.level.step, "time": self.level.time}
        summary |= {"ranks": self._comm.size, **self._job.facts, **self._numbers, **more}

        def write() -> Summary:
            self._recorder.history.flush()
            write_json(self._folder / "summary.json", summary)
            return summary

        return on_root(self._comm, write)

    def go(self) -> Summary:
        # Until the run ends the summary says "interrupted", which is what a killed job leaves behind.
        self._summarise("interrupted")
        if self._committed < 0:
            self._record()
        status, failure = "completed", {}
        try:
            for level in self._job.advance(self.level, self._numbers):
                self.level = level
                if self._record():
                    self._checkpoint()
                    self._summarise("interrupted")
        except SolutionError as error:
            status, failure = "failed", {"message": str(error)}
        self._checkpoint()
        self._job.finish(self._folder, self.level)
        summary = self._summarise(status, **failure)
        on_root(self._comm, lambda: self._recorder.history.close())
        return summary


def _return_free_memory() -> None:
    """glibc keeps what the set-up has freed, on rank 0 the whole mesh, unless it is asked to give it back."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def run_job(
    space: Workspace,
    folder: Path,
    inputs: Inputs,
    steps: int,
    make_job: Callable[[], Job],
    effort: Inputs | None = None,
) -> Summary:
    """Bring the run in `folder` to its last step, doing only what is missing. A failure is reported in the summary.

    A change of `inputs` starts the run afresh. A change of `steps`, or of the settings in `effort`, which say only how
    hard to try, goes on from where it ended.
    """
    label = folder.relative_to(space.out).as_posix()

    def shorten() -> None:
        if last_step(folder) > steps:
            set_aside(folder, space.out, "the run now ends earlier")

    on_root(space.comm, shorten)
    space.claim(folder, inputs)
    summary, stored = on_root(space.comm, lambda: (read_json(folder / "summary.json"), last_step(folder)))
    plan = {"planned_steps": steps} | (effort or {})
    if summary and summary["status"] != "interrupted" and (plan | {"steps": stored}).items() <= summary.items():
        log.info("%s: reusing the stored run", label)
        return summary
    log.info("%s: %s", label, f"resuming after step {stored}" if stored >= 0 else "setting up")
    job = make_job()
    job.facts |= plan
    _return_free_memory()
    summary = _Run(space, folder, label, steps, job).go()
    log.info("%s: %s after %d steps in %.1f s", label, summary["status"], summary["steps"], summary["solve_seconds"])
    return summary


def raise_failure(folder: Path, summary: Summary) -> None:
    if summary["status"] == "failed":
        raise SolutionError(f"the solution failed {summary['message']}. What was computed is in {folder}")
