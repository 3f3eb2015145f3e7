"""JSON and HDF5 files that carry a format version, and CSV tables."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from romflow.atomic import write_text
from romflow.errors import InputError

#: The version of every stored format. A release reads all versions up to its own.
FORMAT_VERSION = 2


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False) + "\n")


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Floats are written in full precision."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A CSV file with a column for each key of any row. What is missing, None or NaN stays empty."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = ([None if (value := row.get(key)) != value else value for key in columns] for row in rows)
    write_text(path, csv_text([columns, *cells]))


def read_json(path: Path) -> dict[str, Any] | None:
    """The file's content, or None if there is no such file."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}): move its folder away to compute it again") from None
    _check_version(path, content.get("format_version") if isinstance(content, dict) else None)
    return content


def _check_version(path: Path, version: Any) -> None:
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path} was not written by romflow: choose another output folder")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade romflow"
        )


def _open_for_reading(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=0)
    except OSError as error:
        # HDF5 shares a file that this process has open already, and refuses other settings for its lock.
        for locking in ("best-effort", True):
            with suppress(OSError):
                return h5py.File(path, "r", locking=locking, rdcc_nbytes=0)
        raise error from None


@contextmanager
def open_hdf5(path: Path, *kinds: str) -> Iterator[h5py.File]:
    """A file of romflow's that holds one of `kinds`."""
    try:
        with _open_for_reading(path) as file:
            _check_version(path, file.attrs.get("format_version"))
            if file.attrs.get("format") not in [f"romflow {kind}" for kind in kinds]:
                raise InputError(f"{path} holds no {kinds[0]}")
            yield file
    except (OSError, KeyError) as error:
        reason = "it is missing" if isinstance(error, FileNotFoundError) else error
        raise InputError(f"cannot read {path} ({reason}): move its folder away to compute it again") from None
