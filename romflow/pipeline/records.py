"""The record in each stage's folder of what its results were made from."""

import functools
import hashlib
import importlib
import json
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict

from romflow import __version__
from romflow.errors import InputError
from romflow.parallel import mpi_name
from romflow.store.files import read_json, write_json
from romflow.store.histories import Column

Json = dict[str, Any]
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py", "petsc4py")


class Inputs(BaseModel):
    """All that a stage's results depend on. A field that is added later needs a default that describes older runs."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def upgraded(cls, record: Json, folder: Path) -> Json:
        """The content of a `record.json` of any format version, as this release would have written it."""
        return record

    def as_json(self) -> Json:
        return self.model_dump(mode="json")

    def identity(self) -> Json:
        """What a new record's fingerprint is made from."""
        return self.as_json()


InputsT = TypeVar("InputsT", bound=Inputs)


class Provenance(NamedTuple):
    case: Json  #: every key, with the value that it had
    given: Json  #: the keys that the user had set


@dataclass(frozen=True)
class Record(Generic[InputsT]):
    """A stage's `record.json`.

    Attributes:
        fingerprint: the name by which later stages refer to these results. It never changes.
        columns: the outputs with which a run's history began.
    """

    inputs: InputsT
    fingerprint: str
    provenance: Provenance
    columns: list[Column]


def fingerprint(content: Json) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@functools.cache
def versions() -> dict[str, str]:
    found = {name: str(importlib.import_module(name).__version__) for name in _LIBRARIES}
    return {"romflow": __version__, "python": platform.python_version(), "mpi": mpi_name()} | found


def unreadable(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or from a later release: upgrade romflow, or move its folder away")


def read_record(folder: Path, kind: type[InputsT]) -> Record[InputsT] | None:
    """None if the folder has no record."""
    if (content := read_json(folder / "record.json")) is None:
        return None
    try:
        content = kind.upgraded(content, folder)
        provenance, columns = Provenance(content["case"], content["given"]), [Column(*c) for c in content["columns"]]
        return Record(kind.model_validate(content["inputs"]), content["fingerprint"], provenance, columns)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise unreadable(folder / "record.json") from None


def write_record(folder: Path, inputs: Inputs, provenance: Provenance, columns: Sequence[Column] = ()) -> None:
    content = {"fingerprint": fingerprint(inputs.identity()), "inputs": inputs.as_json(), "columns": columns}
    write_json(folder / "record.json", content | provenance._asdict() | {"versions": versions()})


def differences(old: Any, new: Any, key: str = "") -> list[str]:
    """The keys in which two sets of inputs differ."""
    old, new = (each.as_json() if isinstance(each, Inputs) else each for each in (old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        prefix = f"{key}." if key not in ("", "physics") else ""
        return [found for name in {**old, **new} for found in differences(old.get(name), new.get(name), prefix + name)]
    return [] if old == new else [key]
