"""The table and the plot with which `romflow run` ends."""

import io
import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from romflow.analysis.histories import History, statistics
from romflow.analysis.time_step import FEWEST_SNAPSHOTS
from romflow.analysis.waveforms import Signals, waveform_errors
from romflow.atomic import write_bytes
from romflow.case.schema import Case
from romflow.pipeline.summaries import RunSummary
from romflow.results.surface import read_surface
from romflow.results.tables import NamedRun, Row, judged_like, moving_outputs, output_label, print_table, run_row
from romflow.store.files import write_table
from romflow.store.histories import read_history

log = logging.getLogger("romflow")

_STYLES = ("-", "--", ":", "-.", (0, (5, 1)))


def plot_signals(figure: Any, truth: History, output: str, runs: Sequence[NamedRun], in_phase: bool) -> None:
    """Their differences from the `truth` mean something only if the runs are `in_phase` with it."""
    signals, misses = (
        figure.subplots(2, sharex=True, height_ratios=(2.4, 1.0)) if in_phase else (figure.subplots(), None)
    )
    signals.plot(truth["time"], truth[output], color="0.75", linewidth=4.5, label="full model")
    span = truth[output].max() - truth[output].min()
    for (name, _, history), style in zip([run for run in runs if run.history], itertools.cycle(_STYLES)):
        signals.plot(history["time"], history[output], linestyle=style, linewidth=1.3, label=name)
        reference = np.interp(history["time"], truth["time"], truth[output], right=np.nan)
        if misses:
            misses.plot(history["time"], history[output] - reference, linestyle=style, linewidth=1.0)
    for start in {run.summary["trained_until"] for run in runs[:1] if "prediction_errors" in run.summary}:
        for axes, label in zip(filter(None, (signals, misses)), ("not trained on", None), strict=False):
            axes.axvspan(start, truth["time"][-1], color="#fff3d6", zorder=0, label=label)
    # A blow-up must not flatten the other curves.
    if span > 0.0:
        signals.set_ylim(truth[output].min() - 0.15 * span, truth[output].max() + 0.15 * span)
    if misses:
        misses.set_ylim(np.clip(misses.get_ylim(), -0.5 * span, 0.5 * span) if span else None)
        misses.set_ylabel("minus full model")
    signals.set_ylabel(output_label(output), parse_math=False)
    (misses or signals).set_xlabel("time")


def _plot_surfaces(figure: Figure, out: Path, names: list[str]) -> None:
    axes = figure.subplots()
    axes.plot(*read_surface(out / "fom"), "o", color="0.75", markersize=8, label="full model")
    for name, marker in zip(names, ".x+12", strict=False):
        axes.plot(*read_surface(out / "rom" / name), marker, markersize=4, label=name)
    axes.set(xlabel="x", ylabel="pressure coefficient on the walls")
    axes.invert_yaxis()


def waveform_columns(run: NamedRun, truth: History, output: str) -> Row:
    """At other parameters a run has a phase of its own, and is judged once it has settled: after its first third."""
    end = min(run.history["time"][-1], truth["time"][-1]) if run.history else 0.0
    names = [name for name in moving_outputs(statistics(truth, False)) if name in run.history]
    true = Signals.of(truth, names).between(end / 3.0, end) if output in names else None
    if true is None or len(true.times) < FEWEST_SNAPSHOTS:
        return {}
    errors = waveform_errors(Signals.of(run.history, names), true, true.period)
    return {"waveform_error": float(errors[names.index(output)]), "worst_error": float(errors.max())}


def compare(case: Case, out: Path, full: RunSummary, models: Sequence[NamedRun], baselines: Sequence[NamedRun]) -> None:
    """Print the table, and write comparison.csv and signals.png. On one rank."""
    output, replay, truth = case.main_output, not case.parametric, read_history(out / "fom")
    runs = [*models, *(judged_like([each.summary for each in models], run, truth) for run in baselines)]
    rows = [run_row(full, full, output, replay)]
    for run in runs:
        rows.append(run_row(run.summary, full, output, replay))
        rows[-1] |= {} if replay or case.time.steady else waveform_columns(run, truth, output)
    write_table(out / "comparison.csv", rows)
    subject = f"Errors in {output}" if replay else "The forces" if case.time.steady else f"The signal of {output}"
    print_table(f"{subject}, and the solvers' cost", rows)

    figure = Figure(figsize=(9.0, 4.6), layout="constrained")
    if case.time.steady:
        _plot_surfaces(figure, out, [run.name for run in models])
    else:
        plot_signals(figure, truth, output, runs, replay)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    write_bytes(out / "signals.png", image.getvalue())
    log.info("Plot: %s", out / "signals.png")
