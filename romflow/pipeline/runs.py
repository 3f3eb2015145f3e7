"""Driving any run: its history, snapshots, checkpoints, progress lines and summary, and resuming it."""

import contextlib
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import Interrupted, SolutionError
from romflow.parallel import collective_errors, on_root
from romflow.pipeline.folder import OutputFolder
from romflow.pipeline.summaries import RunSummary
from romflow.stepping.march import Level
from romflow.store.files import csv_text, write_json
from romflow.store.histories import read_history, write_history
from romflow.store.segment_writer import SegmentWriter
from romflow.store.segments import Checkpoint, read_checkpoint
from romflow.store.snapshots import SnapshotForm

log = logging.getLogger("romflow")

# The seconds between checkpoints grow with the run's age within these bounds.
_CHECKPOINT_SECONDS = (5.0, 600.0)


class Job(ABC):
    """What differs between the full model, a reduced model and a training run.

    Constructing it does all set-up and compilation.

    Attributes:
        columns: the names of the values that `measure` returns.
        facts: entries for the summary.
        rows: the global nodes at which this rank holds the coordinates; None if every rank holds them all.
        snapshot_rows: the same for its snapshots, of which with None those of rank 0 are stored.
        progress_seconds: the bounds within which the time between progress lines grows with the run's age.
    """

    columns: Sequence[str]
    facts: dict[str, Any]
    rows: Ints | None = None
    snapshot_rows: Ints | None = None
    snapshot_form = SnapshotForm()
    progress_seconds = (5.0, 60.0)

    @abstractmethod
    def first_state(self) -> Floats: ...

    @abstractmethod
    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        """Take the remaining steps. `numbers` is stored with each checkpoint, for counters and the like."""

    @abstractmethod
    def measure(self, level: Level) -> Floats: ...

    @abstractmethod
    def snapshots(self, level: Level) -> list[Floats]:
        """The vectors to store at this step."""

    def progress(self, level: Level, values: Floats, steps: int) -> str:
        """A line for the log, from what `measure` gave."""
        shown = [("time", level.time), *zip(self.columns[:5], values, strict=False)]
        return f"step {level.step} of {steps}  " + "  ".join(f"{name} {value:.5g}" for name, value in shown)

    def finish(self, folder: Path, level: Level) -> None:  # noqa: B027
        """Write what is left to write at the end, whether the run failed or not."""


def counted(levels: Iterator[Level], numbers: dict[str, float], work: Callable[[], dict[str, int]]) -> Iterator[Level]:
    """Keep a solver's counts of its `work` in `numbers`, on top of those that a resumed run has stored."""
    before = {name: int(numbers.get(name, 0)) - count for name, count in work().items()}
    for level in levels:
        numbers.update({name: before[name] + count for name, count in work().items()})
        yield level


def checkpoint_count(seconds: float) -> int:
    """About how many checkpoints a run of this length makes."""
    count, age = 1, 0.0
    while (interval := _interval(age, _CHECKPOINT_SECONDS)) < _CHECKPOINT_SECONDS[1] and age + interval < seconds:
        count, age = count + 1, age + interval
    return count + int(max(seconds - age - interval, 0.0) / interval)


def _interval(age: float, bounds: tuple[float, float]) -> float:
    return min(max(0.1 * age, bounds[0]), bounds[1])


class _Pace:
    """Says when something is due again."""

    def __init__(self, bounds: tuple[float, float]) -> None:
        self._bounds = bounds
        self._start = self._last = time.perf_counter()

    def due(self) -> bool:
        now = time.perf_counter()
        if now - self._last < _interval(now - self._start, self._bounds):
            return False
        self._last = now
        return True


class _Recorder:
    """Rank 0's side of a run."""

    def __init__(self, folder: Path, label: str, job: Job, steps: int) -> None:
        self._label, self._job, self._steps = label, job, steps
        # Rows past the last checkpoint will be computed again.
        write_history(folder, ["time", *job.columns], read_history(folder))
        self.history = (folder / "history.csv").open("a", encoding="utf-8")
        self._checkpoints, self._progress = _Pace(_CHECKPOINT_SECONDS), _Pace(job.progress_seconds)

    def record(self, level: Level, row: Floats) -> bool:
        """Returns whether a checkpoint is due."""
        self.history.write(csv_text([row.tolist()]))
        if self._progress.due():
            self.history.flush()
            log.info("%s: %s", self._label, self._job.progress(level, row[1:], self._steps))
        return self._checkpoints.due()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.history.close()


class Run:
    """Takes a job from the last checkpoint in `folder` to its end. Close it afterwards."""

    def __init__(self, output: OutputFolder, folder: Path, steps: int, job: Job) -> None:
        self._comm, self._folder, self._job, self._stop = output.comm, folder, job, output.stop
        self._segments = SegmentWriter(folder, self._comm, job.rows, job.snapshot_rows, job.snapshot_form)
        with collective_errors(self._comm):
            stored = read_checkpoint(folder, job.rows)
            if self._comm.rank == 0:
                self._recorder = _Recorder(folder, output.label(folder), job, steps)
        self.level = Level(*stored[:3]) if stored else Level(0, 0.0, [job.first_state()])
        self._numbers = dict(stored.numbers) if stored else {"solve_seconds": 0.0, "core_seconds": 0.0}
        self._committed = stored.step if stored else -1
        self._clock = self._last_record = time.perf_counter()
        self._longest_step = 0.0

    def _tick(self) -> None:
        elapsed = time.perf_counter() - self._clock
        self._clock += elapsed
        self._numbers["solve_seconds"] += elapsed
        self._numbers["core_seconds"] += elapsed * self._comm.size

    def _record(self) -> tuple[bool, str | None]:
        """Whether a checkpoint is due, and why the run should stop."""
        row = np.append(self.level.time, self._job.measure(self.level))
        self._segments.add(row, self._job.snapshots(self.level))
        now = time.perf_counter()
        self._longest_step, self._last_record = max(self._longest_step, now - self._last_record), now
        with collective_errors(self._comm):
            self._segments.write()
            due = self._comm.rank == 0 and self._recorder.record(self.level, row)
        dues, reasons = zip(*self._comm.allgather((due, self._stop.reason(self._longest_step))), strict=True)
        return dues[0], next(filter(None, reasons), None)

    def _checkpoint(self) -> None:
        level = self.level
        if level.step > self._committed:
            self._tick()
            self._segments.commit(Checkpoint(*level[:3], self._numbers), ["time", *self._job.columns])
            self._committed = level.step

    def _summarise(self, status: str, **more: Any) -> RunSummary:
        self._tick()
        summary = {"status": status, "steps": self.level.step, "time": self.level.time}
        summary |= {"ranks": self._comm.size, **self._job.facts, **self._numbers, **more}
        if (error := self._segments.error) is not None:
            summary["snapshot_error"] = error

        def write() -> RunSummary:
            self._recorder.history.flush()
            write_json(self._folder / "summary.json", summary)
            return cast(RunSummary, summary)

        return on_root(self._comm, write)

    def go(self) -> RunSummary:
        # Until the run ends the summary says "interrupted", which is what a killed job leaves behind.
        self._summarise("interrupted")
        if self._committed < 0:
            self._record()
        status, failure = "completed", {}
        try:
            for level in self._job.advance(self.level, self._numbers):
                self.level = level
                due, reason = self._record()
                if due or reason:
                    self._checkpoint()
                    self._summarise("interrupted")
                if reason:
                    raise Interrupted(
                        f"stopped by {reason} after step {level.step} of {self._folder}: the same command resumes there"
                    )
        except SolutionError as error:
            status, failure = "failed", {"message": str(error)}
        self._checkpoint()
        self._segments.finish()
        self._tick()
        self._job.finish(self._folder, self.level)
        self._clock = time.perf_counter()
        return self._summarise(status, **failure)

    def close(self) -> None:
        """Let go of the files. What follows the last checkpoint is of no use, and may have met a full disk."""
        self._segments.abandon()
        if self._comm.rank == 0:
            self._recorder.close()
