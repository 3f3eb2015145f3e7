"""A run's history: the rows of its segments, or of their restatement once the case has asked for other outputs."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from romflow.arrays import Floats
from romflow.atomic import write_text
from romflow.store.files import csv_text, open_hdf5
from romflow.store.segments import segment_histories
from romflow.store.temporary import create_hdf5

_KIND, _FILE = "restated history", "restated.h5"
HISTORY_TABLE = "history.csv"


class Column(NamedTuple):
    """An output in a history: the value of a `quantity`, such as the pressure at one place, over a `unit`."""

    name: str
    quantity: str
    unit: float = 1.0


class Restatement(NamedTuple):
    """The history of a run's first segments, in the columns that all its later ones have."""

    #: For each change of the outputs, the number of the first segment after it, and the new columns.
    changes: list[tuple[int, list[Column]]]
    history: Mapping[str, Floats]
    #: The columns that were read from the snapshots.
    from_snapshots: list[str]


def save_restatement(folder: Path, restatement: Restatement) -> None:
    with create_hdf5(folder / _FILE, _KIND) as file:
        file["changes"] = json.dumps({"changes": restatement.changes, "from_snapshots": restatement.from_snapshots})
        file["columns"] = np.array(list(restatement.history), dtype=h5py.string_dtype())
        file["history"] = np.transpose(list(restatement.history.values()))


def load_restatement(folder: Path) -> Restatement | None:
    if not (folder / _FILE).exists():
        return None
    with open_hdf5(folder / _FILE, _KIND) as file:
        facts = json.loads(file["changes"][()])
        history = dict(zip(file["columns"].asstr()[()], file["history"][()].T, strict=True))
    changes = [(first, [Column(*column) for column in columns]) for first, columns in facts["changes"]]
    return Restatement(changes, history, facts["from_snapshots"])


def joined(parts: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}


def read_history(folder: Path) -> dict[str, Floats]:
    """Each column of the stored history. Empty if nothing is stored."""
    if restatement := load_restatement(folder):
        return joined([restatement.history, *segment_histories(folder, restatement.changes[-1][0])])
    return joined(segment_histories(folder))


def write_history(folder: Path, columns: Sequence[str], history: Mapping[str, Floats]) -> None:
    rows = np.transpose([history[name] for name in columns]).tolist() if history else []
    write_text(folder / HISTORY_TABLE, csv_text([columns, *rows]))
