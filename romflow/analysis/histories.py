"""Statistics and errors of a run's history: its outputs at each time."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from romflow.analysis.errors import SignalErrors, signal_errors
from romflow.analysis.spectra import dominant_frequency
from romflow.analysis.time_step import FEWEST_SNAPSHOTS
from romflow.arrays import Floats

#: The column `time`, and one for each output.
History = Mapping[str, Floats]
#: Some figures of each output.
Table = dict[str, dict[str, float | None]]


def finite(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def outputs_of(history: History) -> list[str]:
    return [name for name in history if name not in ("time", "residual")]


def arranged(names: Iterable[str]) -> list[str]:
    """In the order of a history's table, where a steady run's `residual` directly follows `cd`."""
    order = list(names)
    if "residual" in order and "cd" in order:
        order.remove("residual")
        order.insert(order.index("cd") + 1, "residual")
    return order


def output_errors(ours: History, theirs: History, name: str) -> SignalErrors:
    """At the times at which `theirs` has a value."""
    known = ~np.isnan(theirs[name])
    known[0] = True  # The first time never counts.
    return signal_errors(ours["time"], ours[name], theirs["time"][known], theirs[name][known])


def history_errors(ours: History, theirs: History) -> Table:
    """Both error measures of each output, over the time that the two share."""
    errors = {name: output_errors(ours, theirs, name) for name in outputs_of(ours) if name in theirs}
    return {name: {key: finite(value) for key, value in pair._asdict().items()} for name, pair in errors.items()}


def split_at(history: History, time: float) -> tuple[History, History]:
    """The rows up to `time`, and those from it on. An error never counts the first row."""
    count = int(np.searchsorted(history["time"], time * (1.0 + 1e-12), side="right"))
    return {name: v[:count] for name, v in history.items()}, {name: v[count - 1 :] for name, v in history.items()}


def statistics(history: History, steady: bool) -> Table:
    """Each output's `value` if it is steady, and else its `mean`, `rms` about that, and dominant `frequency`."""
    if steady:
        return {name: {"value": finite(history[name][-1])} for name in outputs_of(history)}
    table: Table = {}
    for name in outputs_of(history):
        signal = history[name]
        moves = len(signal) >= FEWEST_SNAPSHOTS and np.ptp(signal) > 0.0
        frequency = finite(dominant_frequency(history["time"], signal)) if moves else None
        table[name] = {"mean": finite(signal.mean()), "rms": finite(signal.std()), "frequency": frequency}
    return table
