"""A case with its mesh and its output folder, and access to its earlier stages."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, get_args

from romflow.case.reduction import Parameter
from romflow.case.schema import Case
from romflow.flow.settings import Problem
from romflow.interrupts import Stop
from romflow.parallel import Comm, on_root
from romflow.rom.parameters import label
from romflow.store.files import read_json
from romflow.workflow.domain import Domain
from romflow.workflow.folder import OutputFolder, Stale
from romflow.workflow.records import Inputs, Summary, differences, physics_of, stored_inputs

log = logging.getLogger("romflow")

_SAME_OPTIONS = "with the same --out and --set"
# Keys that change no stored number.
_HARMLESS = ("end", "max_iterations", "memory_mb", "attempts")


@dataclasses.dataclass(frozen=True)
class Workspace:
    """Every method is collective.

    Attributes:
        source: the file that the case came from: a case file, or a trained model.
        out: where this case's stages are. For a training point it lies within the output folder.
    """

    case: Case
    source: Path
    out: Path
    output: OutputFolder
    domain: Domain

    @classmethod
    def open(cls, case: Case, source: Path, out: Path, comm: Comm, stop: Stop) -> Workspace:
        output = OutputFolder(out, comm, stop)
        return cls(case, source, out, output, Domain(case, source, output))

    @property
    def comm(self) -> Comm:
        return self.output.comm

    @property
    def basis_path(self) -> Path:
        return self.out / "pod" / "basis.h5"

    @property
    def portable(self) -> bool:
        """Whether the case came from a trained model's file."""
        return self.source.suffix == ".h5"

    @property
    def model_path(self) -> Path:
        return self.source if self.portable else self.out / "train" / "model" / "model.h5"

    def at(self, values: Mapping[str, float]) -> Workspace:
        """That of a training point. A case without parameters is its own only point."""
        if not values:
            return self
        return dataclasses.replace(self, case=self.case.at(values), out=self.output.root / "points" / label(values))

    def changed(self, **tables: Mapping[str, Any]) -> Workspace:
        """With other values for some keys."""
        update = {name: getattr(self.case, name).model_copy(update=keys) for name, keys in tables.items()}
        return dataclasses.replace(self, case=self.case.model_copy(update=update))

    def stage(self, folder: Path, inputs: Inputs) -> AbstractContextManager[Summary | None]:
        return self.output.stage(folder, inputs, self.case)

    def problem(self) -> Problem:
        return self.case.problem(self.domain.facts.dimension)

    def physics(self, varied: Iterable[str] = ()) -> Inputs:
        return physics_of(self.case, self.domain.facts.hash, varied)

    def earlier(self, folder: Path, command: str, same_physics: bool = True) -> tuple[Inputs, Summary]:
        """The inputs and the summary of a stage that this one builds on."""

        def read() -> tuple[Inputs | None, Summary | None]:
            self.output.locks.use(folder)
            return stored_inputs(folder), read_json(folder / "summary.json")

        inputs, summary = on_root(self.comm, read)
        if inputs is None or summary is None:
            raise Stale(f"{folder} holds no results: run `romflow {command} {self.source}` first, {_SAME_OPTIONS}")
        if same_physics:
            wanted = self.physics(inputs.get("parameters", ()))
            self.require(folder, command, {"physics": inputs["physics"]}, {"physics": wanted})
        return inputs, summary

    def warn_of_other_settings(self, folder: Path, tables: Sequence[str]) -> None:
        """Say where the case differs, in `tables`, from the one that an earlier stage was made with."""
        record, case = on_root(self.comm, lambda: read_json(folder / "record.json")), self.case.model_dump(mode="json")
        assert record
        stored = {table: {k: v for k, v in record["case"][table].items() if k not in _HARMLESS} for table in tables}
        warn_of_differences(
            folder, stored, {table: {key: case[table][key] for key in stored[table]} for table in tables}
        )

    def require(self, folder: Path, command: str, stored: Inputs, wanted: Inputs) -> None:
        if changed := differences(stored, wanted):
            remedy = f"run `romflow {command} {self.source}` again {_SAME_OPTIONS}, or choose another --out"
            if self.portable:
                remedy = "only the parameters that it was trained over can change"
            elif command != "fom" and set(changed) <= {f"flow.{name}" for name in get_args(Parameter)}:
                remedy = "to predict other flows, give their range in [parameters] and run `romflow train`"
            raise Stale(f"{folder} was made with another {', '.join(changed)}: {remedy}")


def warn_of_differences(folder: Path, stored: Inputs, wanted: Inputs) -> None:
    """For settings of an earlier stage that do not make its results unusable."""
    if changed := differences(stored, wanted):
        log.warning("using %s as it is, although it was made with another %s", folder, ", ".join(changed))
