"""The tables of a sweep: every run beside the full model's, and the observed order of each series of steps."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from romflow.analysis.convergence import verify
from romflow.analysis.histories import History, history_errors
from romflow.case.schema import Case
from romflow.pipeline.summaries import RunSummary
from romflow.results.tables import LATER_COLUMNS, NamedRun, Row, judged_like, print_table, run_row
from romflow.store.files import write_table

log = logging.getLogger("romflow")


class SweepRun(NamedTuple):
    label: str  #: its folder, within the output folder
    summary: RunSummary
    history: History
    automatic: bool = False  #: whether its step is


def verification_rows(rows: Sequence[Row], histories: Sequence[History], output: str) -> list[Row]:
    """The observed order of each method and basis size, from its completed runs."""
    series: dict[tuple[str, int | None, str | None], dict[float, tuple[np.ndarray, np.ndarray]]] = defaultdict(dict)
    for row, history in zip(rows, histories, strict=True):
        if row["status"] == "completed":
            series[row["method"], row["modes"], row.get("variant")][row["dt"]] = history["time"], history[output]
    return [
        {"method": method, "modes": modes} | result._asdict() | ({"variant": variant} if variant else {})
        for (method, modes, variant), runs in series.items()
        for result in verify(runs)
    ]


def tabulate(
    case: Case,
    folder: Path,
    full: SweepRun | None,
    done: Sequence[SweepRun],
    missing: Sequence[Row],
    marks: Mapping[str, str],
) -> None:
    """Print the tables, and write them into `folder`. On one rank. Runs with `marks` make series of their own."""
    output, rows = case.main_output, []
    variants = [run for run in done if "method" not in run.summary and run.summary["status"] == "completed"]
    finest = min(variants, key=lambda run: run.summary["dt"], default=None)
    for label, summary, history, automatic in done:
        if "method" not in summary and full:
            summary = judged_like(
                [run.summary for run in done], NamedRun(label, summary, history), full.history
            ).summary
        row = run_row(summary, full.summary if full else None, output, not case.parametric)
        if finest and not case.parametric:
            row["finest_error"] = history_errors(history, finest.history)[output]["fluctuation"]
        rows.append(
            row | {"automatic": automatic, "folder": label} | ({"variant": marks[label]} if label in marks else {})
        )
    verification = verification_rows(rows, [run.history for run in done], output)
    rows += [row | {"status": "missing"} for row in missing]
    rows.sort(key=lambda row: (row["method"], row["modes"] or 0, row["dt"] or 0.0))
    folder.mkdir(exist_ok=True)
    columns = sorted(dict.fromkeys(key for row in rows for key in row), key=LATER_COLUMNS.__contains__)
    write_table(folder / "results.csv", [dict.fromkeys(columns) | row for row in rows])
    write_table(folder / "verification.csv", verification)
    notes = ([row["status"], row.get("automatic") and "automatic step", row.get("variant")] for row in rows)
    marked = [row | {"status": ", ".join(filter(None, words))} for row, words in zip(rows, notes, strict=True)]
    print_table(f"The sweep, by {output}", marked)
    if of_full := [row for row in verification if row["method"] == "full model"]:
        print_table("The full model's convergence with the time step", of_full)
    log.info("Results: %s", folder / "results.csv")
