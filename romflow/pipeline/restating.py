"""Giving a stored run other outputs without repeating it. All of this runs on rank 0.

A column of the same quantity is rescaled to its new unit. One that was not recorded is measured from the stored states.
The segments stay as they are, so what was once recorded can always be had again.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from romflow.analysis.histories import History, arranged
from romflow.arrays import Floats
from romflow.store.histories import (
    HISTORY_TABLE,
    Column,
    Restatement,
    joined,
    load_restatement,
    read_history,
    save_restatement,
    write_history,
)
from romflow.store.segments import Snapshots, segment_histories, segment_paths


def _converted(history: History, old: Sequence[Column], new: Sequence[Column]) -> dict[str, Floats]:
    """Without the `new` columns that the history lacks. Those that are no outputs stay."""
    by_quantity, outputs = {column.quantity: column for column in old}, {}
    for name, quantity, unit in new:
        if known := by_quantity.get(quantity):
            outputs[name] = history[known.name] * (known.unit / unit)
    names = {column.name for column in old}
    table = {"time": history["time"]} | outputs | {name: rows for name, rows in history.items() if name not in names}
    return {name: table[name] for name in arranged(table)}


def _filled(times: Floats, measured: History, name: str) -> Floats:
    """A cubic spline through the measured values, and NaN where there are none around."""
    if len(measured.get("time", ())) > 1:
        return CubicSpline(measured["time"], measured[name], extrapolate=False)(times)
    return np.where(times == measured["time"][0], measured[name][0], np.nan) if measured else times * np.nan


class StoredHistory:
    """The history of the run in `folder`, which began with the `first` columns.

    Attributes:
        columns: those that it has now.
        from_snapshots: the names of those that were measured from stored states.
    """

    def __init__(self, folder: Path, first: Sequence[Column]) -> None:
        restatement = load_restatement(folder)
        self._folder, self._changes = folder, restatement.changes if restatement else []
        self._periods = [(0, list(first)), *self._changes]
        self.columns, self.from_snapshots = self._periods[-1][1], restatement.from_snapshots if restatement else []

    def read(self, wanted: Sequence[Column]) -> dict[str, Floats]:
        """With those of the `wanted` columns that it has now."""
        history = read_history(self._folder)
        return history and _converted(history, self.columns, wanted)

    def exact(self, wanted: Sequence[Column]) -> dict[str, Floats]:
        """As `read`, but with NaN where a value is interpolated between snapshots."""
        if (history := read_history(self._folder)) and self.from_snapshots:
            parts = enumerate(segment_histories(self._folder))
            recorded = [(part["time"], _converted(part, self._recorded(k), self.columns)) for k, part in parts]
            snapshots = Snapshots(self._folder).times
            for name in self.from_snapshots:
                known = np.concatenate([snapshots, *(times for times, outputs in recorded if name in outputs)])
                history[name] = np.where(np.isin(history["time"], known), history[name], np.nan)
        return history and _converted(history, self.columns, wanted)

    def holds(self, wanted: Sequence[Column]) -> bool:
        """Whether the `wanted` columns differ from its own at most in their names, units and order."""
        return {column.quantity for column in wanted} <= {column.quantity for column in self.columns}

    def is_written_as(self, wanted: Sequence[Column]) -> bool:
        return self.columns == list(wanted) and (self._folder / HISTORY_TABLE).exists()

    def _recorded(self, segment: int) -> list[Column]:
        return [columns for first, columns in self._periods if first <= segment][-1]

    def missing(self, wanted: Sequence[Column]) -> list[str]:
        """The names of the `wanted` columns that some segment has not recorded."""
        segments = range(len(segment_paths(self._folder)))
        recorded = [{column.quantity for column in self._recorded(segment)} for segment in segments]
        return [column.name for column in wanted if any(column.quantity not in each for each in recorded)]

    def restate(self, wanted: Sequence[Column], measured: History) -> None:
        """Make the `wanted` columns the run's own. `measured` has the missing ones at some times, or is empty."""
        parts = []
        for number, history in enumerate(segment_histories(self._folder)):
            known = _converted(history, self._recorded(number), wanted)
            outputs = {n: known[n] if n in known else _filled(known["time"], measured, n) for n, *_ in wanted}
            table = {"time": known["time"]} | outputs | known
            parts.append({name: table[name] for name in arranged(table)})
        history, changes = joined(parts), [*self._changes, (len(parts), list(wanted))]
        # A kill may leave the table missing, which is noticed, but never in other columns than the run's.
        (self._folder / HISTORY_TABLE).unlink(missing_ok=True)
        save_restatement(self._folder, Restatement(changes, history, self.missing(wanted) if measured else []))
        self.restore_table()

    def restore_table(self) -> None:
        """Write the history as CSV, if that file is missing."""
        if not (self._folder / HISTORY_TABLE).exists() and (history := read_history(self._folder)):
            write_history(self._folder, list(history), history)
