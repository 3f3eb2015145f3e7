"""The table and the plot that set the reduced models beside the full one."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

from romflow.atomic import write_text
from romflow.store.segments import read_history
from romflow.workflow.rom import history_errors
from romflow.workflow.running import Summary, csv_text

# Each column's name in comparison.csv, its heading, and its format.
_COLUMNS = (
    ("method", "method", "{}"),
    ("modes", "basis size", "{}"),
    ("dt", "time step", "{:g}"),
    ("relative_error", "paper's error", "{:.3%}"),
    ("fluctuation_error", "fluctuation error", "{:.2%}"),
    ("seconds", "seconds", "{:.2f}"),
    ("wall_speed_up", "wall speed-up", "{:.2f}"),
    ("core_speed_up", "core speed-up", "{:.2f}"),
    ("status", "status", "{}"),
)


def _row(name: str, summary: Summary, full: Summary, errors: Mapping[str, float | None]) -> dict[str, Any]:
    """A failed run's errors and speed-ups cover the steps that it took."""
    covered = summary["time"] / full["time"]
    failed = summary["status"] == "failed"
    return {
        "method": name,
        "modes": summary.get("modes"),
        "dt": summary["dt"],
        "relative_error": errors.get("relative"),
        "fluctuation_error": errors.get("fluctuation"),
        "seconds": summary["solve_seconds"],
        "wall_speed_up": covered * full["solve_seconds"] / summary["solve_seconds"],
        "core_speed_up": covered * full["core_seconds"] / summary["core_seconds"],
        "status": f"failed after t = {summary['time']:g}" if failed else summary["status"],
    }


def _plot(out: Path, output: str, names: list[str]) -> Path:
    figure = Figure(figsize=(9.0, 4.6), layout="constrained")
    signals, misses = figure.subplots(2, sharex=True, height_ratios=(2.4, 1.0))
    truth = read_history(out / "fom")
    signals.plot(truth["time"], truth[output], color="0.75", linewidth=4.5, label="full model")
    span = truth[output].max() - truth[output].min()
    for name, style in zip(names, ("-", "--", ":", "-."), strict=False):
        history = read_history(out / "rom" / name)
        signals.plot(history["time"], history[output], style, linewidth=1.3, label=name)
        reference = np.interp(history["time"], truth["time"], truth[output], right=np.nan)
        misses.plot(history["time"], history[output] - reference, style, linewidth=1.0)
    # A blow-up must not flatten the other curves.
    if span > 0.0:
        signals.set_ylim(truth[output].min() - 0.15 * span, truth[output].max() + 0.15 * span)
        misses.set_ylim(np.clip(misses.get_ylim(), -0.5 * span, 0.5 * span))
    signals.set_ylabel(output if output == "cd" else f"pressure at {output}\nover the free stream's", parse_math=False)
    misses.set(xlabel="time", ylabel="minus full model")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(out / "signals.png", dpi=110)
    return out / "signals.png"


def compare(out: Path, output: str, full: Summary, reduced: Mapping[str, Summary]) -> None:
    """Print the table for the history's column `output`, and write comparison.csv and signals.png. On one rank."""
    rows = [_row("full model", full, full, {})]
    for name, summary in reduced.items():
        rows.append(_row(name, summary, full, history_errors(out / "rom" / name, out / "fom")[output]))
    write_text(out / "comparison.csv", csv_text([rows[0].keys(), *(row.values() for row in rows)]))

    table = Table(
        box=box.SIMPLE_HEAD,
        title=f"Errors in {output}, and the time loops' cost",
        padding=(0, 1),
        collapse_padding=True,
    )
    for key, heading, _ in _COLUMNS:
        table.add_column(heading.replace(" ", "\n"), justify="left" if key in ("method", "status") else "right")
    for row in rows:
        table.add_row(*("" if row[key] is None else form.format(row[key]) for key, _, form in _COLUMNS))
    console = Console(file=sys.stdout, width=120, color_system=None, markup=False, highlight=False, emoji=False)
    console.print(table)
    console.print(f"Plot: {_plot(out, output, list(reduced))}", soft_wrap=True)
