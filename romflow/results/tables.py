"""Rows that set runs beside the full model's, and printing them."""

import sys
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from romflow.analysis.histories import History, history_errors, split_at
from romflow.flow.coefficients import COEFFICIENTS, split_name
from romflow.pipeline.summaries import RunSummary

Row = dict[str, Any]
Columns = Mapping[str, tuple[str, str]]
#: Each column's name in a CSV file, its heading, and its format. Others have no heading, and are not shown.
COLUMNS = {
    "name": ("run", "{}"),
    "method": ("method", "{}"),
    "modes": ("basis size", "{}"),
    "dt": ("time step", "{:g}"),
    "kind": ("judged as", "{}"),
    "relative_error": ("relative error", "{:.3%}"),
    "fluctuation_error": ("fluctuation error", "{:.2%}"),
    "replay_error": ("in the replay", "{:.2%}"),
    "waveform_error": ("waveform error", "{:.2%}"),
    "worst_error": ("worst output", "{:.2%}"),
    "expected_error": ("expected error", "{:.2%}"),
    "finest_error": ("against finest", "{:.2%}"),
    "cl": ("cl", "{:.5f}"),
    "cd": ("cd", "{:.5f}"),
    "mean": ("mean", "{:.5g}"),
    "rms": ("rms", "{:.4g}"),
    "frequency": ("frequency", "{:.4g}"),
    "indicator": ("indicator", "{:.3g}"),
    "seconds": ("seconds", "{:.2f}"),
    "wall_speed_up": ("wall speed-up", "{:.2f}"),
    "core_speed_up": ("core speed-up", "{:.2f}"),
    "change": ("change", "{:.3%}"),
    "order": ("observed order", "{:.2f}"),
    "error": ("estimated error", "{:.3%}"),
    "limit": ("extrapolated end", "{:.6g}"),
    "status": ("status", "{}"),
}
TEXT_COLUMNS = ("name", "method", "kind", "status")
#: A run is a replay within the snapshots' time and at their parameters, and else a prediction.
REPLAY, PREDICTION = "replay", "prediction"
#: The columns that came after the first release, and so stand after all others in a CSV file.
LATER_COLUMNS = ("kind", "replay_error", "worst_error", "expected_error")
_NOISE = 1e-6


class NamedRun(NamedTuple):
    name: str
    summary: RunSummary
    history: History


def with_prediction_errors(summary: RunSummary, history: History, truth: History, model: RunSummary) -> RunSummary:
    """With the errors before and after the snapshots' end, if a `model` is to predict, and both runs get that far."""
    summary = summary.copy()
    summary.pop("replay_errors", None)
    summary.pop("prediction_errors", None)
    if model.get("kind") == PREDICTION:
        before, after = split_at(truth, model["trained_until"])
        if np.count_nonzero(after["time"] <= history["time"][-1]) > 2:
            summary["replay_errors"] = history_errors(history, before)
            summary["prediction_errors"] = history_errors(history, after)
    return summary


def judged_like(models: Iterable[RunSummary], run: NamedRun, truth: History) -> NamedRun:
    """An alternative to some reduced `models`, with its errors over the same part of the full run."""
    kinds = [each for each in models if "kind" in each]
    summary, model = run.summary.copy(), max(kinds, key=lambda each: each["kind"] == PREDICTION, default=run.summary)
    if kinds:
        summary["kind"] = model["kind"]
    if run.history:
        summary["errors"] = history_errors(run.history, truth)
        summary = summary if "parameters" in model else with_prediction_errors(summary, run.history, truth, model)
    return run._replace(summary=summary)


def moving_outputs(outputs: Mapping[str, Mapping[str, float | None]]) -> list[str]:
    """Those whose rms is more than the solvers' noise, by their `statistics`. Outputs are of order one."""
    return [name for name, figures in outputs.items() if (figures.get("rms") or 0.0) > _NOISE]


def output_label(output: str) -> str:
    return output if split_name(output)[0] in COEFFICIENTS else f"pressure at {output}\nover the free stream's"


def run_row(summary: RunSummary, full: RunSummary | None, output: str, replay: bool) -> Row:
    """A run at the snapshots' parameters, a `replay`, shows its errors, and any other its outputs.

    Where it goes on beyond the snapshots, the errors are those of that part. A failed run's errors and speed-ups cover
    the steps that it took.
    """
    steady, outputs = summary["scheme"] == "steady", summary.get("outputs", {})
    row: Row = {"method": summary.get("method", "full model"), "modes": summary.get("modes"), "dt": summary.get("dt")}
    table = summary.get("prediction_errors") or summary.get("errors", {})
    if replay:
        errors = table.get(output, {})
        row |= {"relative_error": errors.get("relative"), "fluctuation_error": errors.get("fluctuation")}
    elif steady:
        row |= {name: outputs.get(name, {}).get("value") for name in ("cl", "cd")}
    else:
        row |= outputs.get(output, {})
    row |= {"indicator": summary.get("indicator"), "seconds": summary["solve_seconds"]}
    if full and full["time"] and summary["solve_seconds"]:
        covered = summary["time"] / full["time"] if not steady else 1.0
        row["wall_speed_up"] = covered * full["solve_seconds"] / summary["solve_seconds"]
        row["core_speed_up"] = covered * full["core_seconds"] / summary["core_seconds"]
    failed = summary["status"] == "failed" and not steady
    row["status"] = f"failed after t = {summary['time']:g}" if failed else summary["status"]
    if "prediction_errors" in summary:
        row |= {"kind": PREDICTION, "replay_error": summary["replay_errors"].get(output, {}).get("fluctuation")}
    elif "kind" in summary:
        row["kind"] = REPLAY if replay and table else summary["kind"]
    if replay and table:
        names = table.keys() & moving_outputs((full or summary).get("outputs", {}))
        row["worst_error"] = max(filter(None, (table[name]["fluctuation"] for name in names)), default=None)
    return row | ({"expected_error": summary["expected_error"]} if "expected_error" in summary else {})


def cells(rows: Sequence[Mapping[str, Any]], known: Columns = COLUMNS) -> dict[str, list[str]]:
    """The text of each column that has a heading and any value."""
    present = {key: [row.get(key) for row in rows] for key in known}
    texts = {
        key: ["" if v is None or v != v else known[key][1].format(v) for v in values] for key, values in present.items()
    }
    return {key: column for key, column in texts.items() if any(column)}


def print_rows(
    title: str, headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: Container[int]
) -> None:
    table = Table(box=box.SIMPLE_HEAD, title=title, padding=(0, 1), collapse_padding=True)
    for number, heading in enumerate(headings):
        table.add_column(heading.replace(" ", "\n"), justify="left" if number in text_columns else "right")
    for row in rows:
        table.add_row(*row)
    Console(file=sys.stdout, width=170, color_system=None, markup=False, highlight=False, emoji=False).print(table)


def print_table(title: str, rows: Sequence[Row]) -> None:
    columns = cells(rows)
    texts = [number for number, key in enumerate(columns) if key in TEXT_COLUMNS]
    print_rows(title, [COLUMNS[key][0] for key in columns], zip(*columns.values(), strict=True), texts)
