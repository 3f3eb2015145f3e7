"""The steps of a reduced model, or of a training run, as a job that can be checkpointed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from romflow.arrays import Floats, Ints
from romflow.flow.outputs import Outputs
from romflow.parallel import Comm
from romflow.pipeline.runs import Job, counted
from romflow.results.surface import write_surface
from romflow.rom.online import OnlineRun, ReducedRun
from romflow.stepping.march import Level


class ReducedJob(Job):
    """A training run's snapshots are spread over the ranks' `snapshot_rows`."""

    def __init__(self, run: ReducedRun, facts: dict[str, Any], comm: Comm, snapshot_rows: Ints | None = None) -> None:
        self._run, self._comm, self.snapshot_rows = run, comm, snapshot_rows
        self.columns, self.facts = run.names, facts

    def first_state(self) -> Floats:
        return self._run.start

    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        return counted(self._run.levels(start, numbers), numbers, self._run.work)

    def measure(self, level: Level) -> Floats:
        return self._run.outputs

    def snapshots(self, level: Level) -> list[Floats]:
        return self._run.snapshots(level)

    def finish(self, folder: Path, level: Level) -> None:
        if isinstance(run := self._run, OnlineRun) and isinstance(run.functionals, Outputs):
            write_surface(folder, run.functionals, run.output_state(level.past[0]), self._comm)
