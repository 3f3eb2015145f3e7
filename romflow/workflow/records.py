"""The record in each stage's folder of what its results were made from, and what happens when that changes."""

import functools
import hashlib
import importlib
import json
import logging
import platform
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from romflow import __version__
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.parallel import mpi_name
from romflow.store.files import read_json, write_json

log = logging.getLogger("romflow")

Inputs = dict[str, Any]
Summary = dict[str, Any]
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py", "petsc4py")


def settings_of(section: BaseModel, *ignored: str) -> Inputs:
    """A table's keys that differ from their defaults, so that a key added by a later release changes no record."""
    return section.model_dump(mode="json", exclude_defaults=True, exclude=set(ignored))


def physics_of(case: Case, mesh_hash: str, varied: Iterable[str] = ()) -> Inputs:
    """What f depends on, but for the `varied` keys of the flow. Results of different physics never mix."""
    return {
        "mesh": mesh_hash,
        "flow": settings_of(case.flow, *varied),
        "space": settings_of(case.space),
        "boundaries": {name: settings_of(boundary) for name, boundary in case.boundaries.items()},
    }


def probes_of(case: Case) -> list[Any]:
    """Their order is that of the history's columns, so it counts."""
    return [[name, *point] for name, point in case.probes.items()]


def fingerprint(inputs: Inputs) -> str:
    return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:16]


def stored_inputs(folder: Path) -> Inputs | None:
    record = read_json(folder / "record.json")
    if record is not None and not isinstance(record.get("inputs"), dict):
        raise InputError(f"{folder / 'record.json'} is damaged: move its folder away to compute it again")
    return None if record is None else record["inputs"]


def differences(old: Any, new: Any, key: str = "") -> list[str]:
    """The keys in which two sets of inputs differ."""
    if isinstance(old or {}, dict) and isinstance(new or {}, dict) and (isinstance(old, dict) or isinstance(new, dict)):
        old, new = old or {}, new or {}
        prefix = f"{key}." if key not in ("", "physics") else ""
        return [found for name in {**old, **new} for found in differences(old.get(name), new.get(name), prefix + name)]
    return [] if old == new else [key]


@functools.cache
def versions() -> dict[str, str]:
    found = {name: str(importlib.import_module(name).__version__) for name in _LIBRARIES}
    return {"romflow": __version__, "python": platform.python_version(), "mpi": mpi_name()} | found


def set_aside(folder: Path, out: Path, reason: str) -> None:
    """Move results that no longer fit the case to `superseded/`. Nothing is ever deleted."""
    name = "-".join([*folder.relative_to(out).parts, time.strftime("%Y%m%dT%H%M%S")])
    (out / "superseded").mkdir(exist_ok=True)
    target, copy = out / "superseded" / name, 1
    while target.exists():
        copy += 1
        target = target.with_name(f"{name}-{copy}")
    folder.rename(target)
    log.warning("%s: %s; its earlier results are now in %s", folder, reason, target)


def as_stored(inputs: Inputs) -> Inputs:
    return json.loads(json.dumps(inputs))


def start_record(folder: Path, inputs: Inputs, case: Case) -> None:
    """Make `folder`, which has no record, the place for results of `inputs`."""
    if folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise InputError(f"{folder} holds files but no record of romflow's: move it away, or choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    record = {"inputs": inputs, "case": case.model_dump(mode="json"), "versions": versions()}
    write_json(folder / "record.json", record)
