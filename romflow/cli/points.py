"""`romflow rom --points`: a table of predictions from a table of points."""

import logging
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from romflow.api.trained import TrainedModel
from romflow.errors import InputError, Interrupted, SolutionError
from romflow.parallel import collective_errors, on_root
from romflow.rom.steady.model import FULL_MODEL
from romflow.stages.rom import first_method, folder_name
from romflow.stages.sources import source_of
from romflow.stages.workspace import Workspace
from romflow.store.files import write_table
from romflow.store.point_tables import Point, read_points

log = logging.getLogger("romflow")

# Where the output is a file, the bar is printed again after so many seconds.
_LOG_SECONDS = 30.0


def _row(model: TrainedModel, point: Point) -> dict[str, Any]:
    """A point that fails is a result."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            prediction = model.predict(**point.values)
    except (InputError, SolutionError) as error:
        return {"status": f"failed: {error}"}
    row: dict[str, Any] = {}
    for name, figures in prediction.outputs.items():
        row |= {name if key == "value" else f"{name}_{key}": value for key, value in figures.items()}
    row |= {f"{name}_answered_by": source for name, source in prediction.answered_by.items()}
    row |= {} if prediction.expected_error is None else {"expected_error": prediction.expected_error}
    return row | {"indicator": prediction.indicator, "extrapolated": prediction.extrapolated, "status": "completed"}


def _predict(workspace: Workspace, model: TrainedModel, points: list[Point]) -> tuple[list[dict[str, Any]], str | None]:
    """The rows of the points that were reached, and why the others were not. The ranks take turns."""
    rows: list[dict[str, Any]] = []
    comm, reason = workspace.comm, None
    console, shown = Console(file=sys.stdout, quiet=comm.rank != 0), time.monotonic()
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console) as bar:
        task = bar.add_task("predicting", total=len(points))
        while len(rows) < len(points) and not reason:
            mine = [_row(model, point) for point in points[len(rows) + comm.rank :][:1]]
            for theirs, their_reason in comm.allgather((mine, workspace.output.stop.reason())):
                rows, reason = rows + theirs, reason or their_reason
            bar.update(task, completed=len(rows))
            if not console.is_terminal and time.monotonic() > shown + _LOG_SECONDS:
                console.print(bar.get_renderable())
                shown = time.monotonic()
    return rows, reason


def predict_points(workspace: Workspace, table: Path, name: str | None) -> None:
    """Write `predictions/NAME.csv`: the columns of the `table`, then the predictions. A failed point is an error."""
    comm, path = workspace.comm, workspace.out / "predictions" / f"{folder_name(name or table.stem)}.csv"
    source = source_of(workspace, first_method(workspace))
    source.warn()
    points = on_root(comm, lambda: read_points(table, source.metadata.samples.names))
    if path.resolve() == table.resolve():
        raise InputError(f"the predictions would replace {table}: choose another --name")
    for missing, value in workspace.case.parameter_values(source.metadata.samples.names).items():
        if missing not in points[0].values:
            log.warning("%s has no column %s, so that is the case's %g at every point", table, missing, value)
    with collective_errors(comm), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = TrainedModel(workspace.model_path, None, None, workspace.case)
    rows, reason = _predict(workspace, model, points)

    def write() -> None:
        keys = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
        # A column of the user's, such as a measured cl, must not be lost under one of ours.
        given = [{f"given_{key}" if key in keys else key: cell for key, cell in p.cells.items()} for p in points]
        path.parent.mkdir(parents=True, exist_ok=True)
        write_table(path, [cells | dict.fromkeys(keys) | row for cells, row in zip(given, rows, strict=False)])

    on_root(comm, write)
    log.info("%d predictions are in %s", len(rows), path)
    if count := sum(FULL_MODEL in row.values() for row in rows):
        log.info("%d of them were finished by the full solver, for rom.accuracy", count)
    if count := sum(bool(row.get("extrapolated")) for row in rows):
        log.warning("%d of them lie outside the training points: see the column `extrapolated`", count)
    accuracy = model.tuning["accuracy"] if model.tuning else math.inf
    if count := sum(row.get("expected_error", 0.0) > accuracy for row in rows):
        log.warning("%d of them fall short of the accuracy: see the column `expected_error`", count)
    if reason and len(rows) < len(points):
        raise Interrupted(f"stopped by {reason} before line {points[len(rows)].line} of {table}")
    if failed := [(point, row) for point, row in zip(points, rows, strict=True) if row["status"] != "completed"]:
        point, row = failed[0]
        raise SolutionError(
            f"{len(failed)} of the points have no prediction. Line {point.line} of {table} {row['status']}"
        )
