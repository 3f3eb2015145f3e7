"""The files of the walls at the end of a run: their nodes' pressure, friction and heat, and each marker's forces."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.atomic import write_text
from romflow.flow.coefficients import COEFFICIENTS, Loads
from romflow.flow.outputs import SURFACE_COLUMNS, Outputs
from romflow.flow.settings import Flow
from romflow.parallel import Comm, allreduce, gather, on_root
from romflow.store.files import csv_text, read_json, write_json

_SURFACE_COLUMNS = ("marker", *SURFACE_COLUMNS)
_ARRAYS = ("values", "wind_axes", "body_axes")


def surface_columns(names: Sequence[str], parts: Iterable[tuple[Ints, Floats]]) -> dict[str, np.ndarray]:
    """The file's columns, from the markers' `names` and each rank's `Outputs.surface`."""
    markers, table = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((*table[:, 2::-1].T, markers))
    return dict(zip(_SURFACE_COLUMNS, [np.array(names)[markers[order]], *table[order].T], strict=True))


def write_surface(folder: Path, outputs: Outputs, state: Floats, comm: Comm) -> dict[str, np.ndarray]:
    """Write surface.csv, and loads.json for `write_forces`. Rank 0 gets the former's columns."""
    parts, loads = list(gather(comm, outputs.surface(state))), outputs.loads(state)
    loads = loads._replace(values=allreduce(comm, loads.values))
    columns = surface_columns(outputs.markers, parts) if parts else {}

    def write() -> None:
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        write_text(folder / "surface.csv", csv_text([_SURFACE_COLUMNS, *rows]))
        if np.isfinite(loads.values).all():
            arrays = {name: getattr(loads, name).tolist() for name in _ARRAYS}
            write_json(folder / "loads.json", {"markers": outputs.walls, "file_plane": loads.file_plane, **arrays})

    on_root(comm, write)
    return columns


def write_forces(folder: Path, flow: Flow) -> None:
    """On rank 0: make forces.csv give a run's loads with the references of this `flow`."""
    if not (stored := read_json(folder / "loads.json")) or not stored["markers"]:
        return
    loads = Loads(**{name: np.array(stored[name]) for name in _ARRAYS}, file_plane=stored["file_plane"])
    values = loads.referred(flow.reference_area, flow.reference_length, flow.moment_centre).tolist()
    rows = ([name, *row] for name, row in zip(stored["markers"], values, strict=True))
    path, text = folder / "forces.csv", csv_text([["marker", *COEFFICIENTS], *rows])
    if not path.exists() or path.read_bytes() != text.encode(errors="backslashreplace"):
        write_text(path, text)


def read_surface(folder: Path) -> Floats:
    """(2, wall nodes): x and cp."""
    with (folder / "surface.csv").open(encoding="utf-8", newline="") as file:
        return np.array([[row["x"], row["cp"]] for row in csv.DictReader(file)], dtype=float).reshape(-1, 2).T
