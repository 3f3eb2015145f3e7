"""A stage that takes steps: it resumes from its last checkpoint, goes on to a later end, and restates its outputs."""

import contextlib
import ctypes
import gc
import logging
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from romflow.analysis.histories import History
from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.pipeline.records import InputsT, read_record, write_record
from romflow.pipeline.restating import StoredHistory
from romflow.pipeline.runs import Job, Run
from romflow.pipeline.stage import Stage
from romflow.pipeline.summaries import RunSummary
from romflow.store.files import read_json, write_json
from romflow.store.segments import last_step

log = logging.getLogger("romflow")


def _return_free_memory() -> None:
    """glibc keeps what the set-up has freed, on rank 0 the whole mesh, unless it is asked to give it back."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def raise_failure(folder: Path, summary: RunSummary) -> None:
    if summary["status"] == "failed":
        raise SolutionError(f"the solution failed {summary['message']}. What was computed is in {folder}")


class RunStage(Stage[InputsT, RunSummary]):
    """A failed solution is a result, which the summary reports.

    A change of the inputs starts the run afresh. One of `steps` or of `effort` goes on from where it ended.

    Attributes:
        steps: how many the run takes.
        steps_are_a_limit: whether it may be done after fewer, so that a lower number is no reason to repeat it.
        effort: the settings that say only how hard to try.
    """

    steps: int
    steps_are_a_limit = False
    effort: Mapping[str, Any] = {}

    @abstractmethod
    def make_job(self) -> Job: ...

    def remeasure(self) -> History | None:
        """All `columns` at the times of the stored states.

        With None the run is repeated for a new column. With no columns, that stays NaN for the steps so far.
        """
        return {}

    def amended(self, summary: RunSummary) -> RunSummary:
        """On rank 0: the summary with all that is drawn from the stored history as it now stands."""
        return summary

    def has_reached_its_end(self, summary: RunSummary) -> bool:
        return summary["planned_steps"] == self.steps

    def outcome(self, summary: RunSummary) -> str:
        return f"{summary['status']} after {summary['steps']} steps in {summary['solve_seconds']:.1f} s"

    def _history(self) -> StoredHistory:
        record = read_record(self.folder, type(self.inputs))
        assert record
        return StoredHistory(self.folder, record.columns)

    def is_complete(self, summary: RunSummary) -> bool:
        if summary["steps"] != last_step(self.folder) or not self._history().holds(self.columns):
            return False
        if summary["status"] == "failed":
            return {"planned_steps": self.steps, **self.effort}.items() <= summary.items()
        return summary["status"] == "completed" and self.has_reached_its_end(summary)

    def finished(self) -> bool:
        """A run that is `stored` may still have its outputs to rescale."""
        return super().finished() and on_root(self.comm, lambda: self._history().is_written_as(self.columns))

    def rescale(self) -> None:
        """Finish a run that is `stored`, and leave any other."""
        if self.stored() and not self.finished():
            self.run()

    def _start_afresh(self, reason: str) -> None:
        on_root(self.comm, lambda: self.output.set_aside(self.folder, reason))
        super().claim()

    def claim(self) -> None:
        super().claim()
        stored, history = on_root(self.comm, lambda: (last_step(self.folder), self._history()))
        if stored > self.steps and not self.steps_are_a_limit:
            self._start_afresh("the run now ends earlier")
        elif history.columns != list(self.columns):
            if stored < 0:
                on_root(self.comm, lambda: write_record(self.folder, self.inputs, self.provenance, self.columns))
            else:
                self._restate(history)
        else:
            on_root(self.comm, history.restore_table)

    def _drop_errors(self, history: StoredHistory) -> None:
        """On rank 0: those of outputs that change. The full run may no longer be there to give new ones."""
        if (summary := read_json(self.folder / "summary.json")) and "errors" in summary:
            kept = {column[:2] for column in history.columns} & {column[:2] for column in self.columns}
            for key in summary.keys() & {"errors", "replay_errors", "prediction_errors"}:
                summary[key] = {name: pair for name, pair in summary[key].items() if name in dict(kept)}
            write_json(self.folder / "summary.json", summary)

    def _restate(self, history: StoredHistory) -> None:
        missing = ", ".join(on_root(self.comm, lambda: history.missing(self.columns)))
        if (measured := self.remeasure() if missing else {}) is None:
            self._start_afresh(f"it has no snapshots from which to read {missing}")
            return
        on_root(self.comm, lambda: self._drop_errors(history))
        on_root(self.comm, lambda: history.restate(self.columns, measured))
        if measured:
            count = len(measured["time"])
            source = "its last state" if count == 1 else f"its {count} snapshots, and interpolated at any step between"
            log.warning("%s: %s was not recorded, so it is read from %s", self.label, missing, source)
        elif not missing:
            log.info("%s: its stored outputs are rescaled and arranged as the case now asks", self.label)

    def compute(self) -> RunSummary:
        stored = on_root(self.comm, lambda: last_step(self.folder))
        log.info("%s: %s", self.label, f"resuming after step {stored}" if stored >= 0 else "setting up")
        # The last job's solvers refer to themselves. This frees them now, and on all ranks at once.
        gc.collect()
        job = self.make_job()
        job.facts |= {"planned_steps": self.steps, **self.effort}
        _return_free_memory()
        with contextlib.closing(Run(self.output, self.folder, self.steps, job)) as run:
            summary = run.go()
        log.info("%s: %s", self.label, self.outcome(summary))
        return summary

    def _current(self, summary: RunSummary) -> RunSummary:
        summary = self.amended(summary.copy())
        summary.pop("from_snapshots", None)
        if names := self._history().from_snapshots:
            summary["from_snapshots"] = names
        return summary

    def conclude(self, summary: RunSummary) -> RunSummary:
        if (current := on_root(self.comm, lambda: self._current(summary))) != summary:
            self.write_summary(current)
        return current

    def result(self) -> RunSummary | None:
        """What `run` would return, if the run is `stored`. It takes no step."""
        self.rescale()
        summary = self.stored()
        return summary and on_root(self.comm, lambda: self._current(summary))
