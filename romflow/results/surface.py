"""The files of the walls at the end of a run: their nodes' pressure, friction and heat, and each marker's forces."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.atomic import write_text
from romflow.flow.coefficients import COEFFICIENTS
from romflow.flow.outputs import SURFACE_COLUMNS, Outputs
from romflow.parallel import Comm, allreduce, gather, on_root
from romflow.store.files import csv_text

_SURFACE_COLUMNS = ("marker", *SURFACE_COLUMNS)


def surface_columns(names: Sequence[str], parts: Iterable[tuple[Ints, Floats]]) -> dict[str, np.ndarray]:
    """The file's columns, from the markers' `names` and each rank's `Outputs.surface`."""
    markers, table = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((*table[:, 2::-1].T, markers))
    return dict(zip(_SURFACE_COLUMNS, [np.array(names)[markers[order]], *table[order].T], strict=True))


def write_surface(folder: Path, outputs: Outputs, state: Floats, comm: Comm) -> dict[str, np.ndarray]:
    """Write surface.csv and forces.csv. Rank 0 gets the former's columns."""
    parts, forces = list(gather(comm, outputs.surface(state))), allreduce(comm, outputs.by_marker(state))
    columns = surface_columns(outputs.markers, parts) if parts else {}

    def write() -> None:
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        write_text(folder / "surface.csv", csv_text([_SURFACE_COLUMNS, *rows]))
        by_marker = ([name, *row] for name, row in zip(outputs.walls, forces.tolist(), strict=True))
        write_text(folder / "forces.csv", csv_text([["marker", *COEFFICIENTS], *by_marker]))

    on_root(comm, write)
    return columns


def read_surface(folder: Path) -> Floats:
    """(2, wall nodes): x and cp."""
    with (folder / "surface.csv").open(encoding="utf-8", newline="") as file:
        return np.array([[row["x"], row["cp"]] for row in csv.DictReader(file)], dtype=float).reshape(-1, 2).T
