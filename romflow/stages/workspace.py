"""A case with its mesh and its output folder, and access to its earlier stages."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from romflow.atomic import write_text
from romflow.case.defaults import HARMLESS, flattened
from romflow.case.loading import case_text
from romflow.case.schema import Case
from romflow.flow.settings import Problem
from romflow.interrupts import Stop
from romflow.parallel import Comm, on_root
from romflow.pipeline.folder import OutputFolder
from romflow.pipeline.records import InputsT, Provenance, Record, differences, read_record
from romflow.pipeline.restating import StoredHistory
from romflow.pipeline.stage import Stale
from romflow.pipeline.tasks import Command
from romflow.rom.parameters import short_label
from romflow.stages.columns import history_columns
from romflow.stages.domain import Domain
from romflow.stages.inheritance import with_stored_defaults
from romflow.stages.records import BasisInputs, FullRunInputs, Lineage, ModelInputs, Physics, ReducedRunInputs
from romflow.store.files import read_json
from romflow.store.histories import Column

_SAME_OPTIONS = "with the same --out and --set"
_COMMANDS: dict[type, str] = {FullRunInputs: "fom", BasisInputs: "pod", ModelInputs: "train", ReducedRunInputs: "rom"}
_Built = TypeVar("_Built", bound=FullRunInputs | Lineage)


class Earlier(NamedTuple, Generic[InputsT]):
    record: Record[InputsT]
    summary: Any


@dataclasses.dataclass(frozen=True)
class Workspace:
    """Every method is collective, but for those that say they run on rank 0.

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
        """The case takes the defaults with which the results in `out` were made."""
        output = OutputFolder(out, comm, stop)
        kept = case if source.suffix == ".h5" else on_root(comm, lambda: with_stored_defaults(case, out))
        return cls(kept, source, out, output, Domain(kept, source, output))

    @property
    def comm(self) -> Comm:
        return self.output.comm

    @property
    def basis_path(self) -> Path:
        return self.out / "pod" / "basis.h5"

    @property
    def span_path(self) -> Path:
        """The larger basis within which self-tuning chooses."""
        return self.basis_path.with_name("span.h5")

    @property
    def portable(self) -> bool:
        """Whether the case came from a trained model's file."""
        return self.source.suffix == ".h5"

    @property
    def model_path(self) -> Path:
        return self.source if self.portable else self.out / "train" / "model" / "model.h5"

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance(self.case.settings(), self.case.given())

    @property
    def columns(self) -> list[Column]:
        return history_columns(self.provenance.case)

    def at(self, values: Mapping[str, float]) -> Workspace:
        """That of a training point. A case without parameters is its own only point."""
        if not values:
            return self
        return dataclasses.replace(
            self, case=self.case.at(values), out=self.output.root / "points" / short_label(values)
        )

    def with_rom(self, **keys: Any) -> Workspace:
        """With other values for some keys of `[rom]`."""
        return dataclasses.replace(self, case=self.case.model_copy(update={"rom": self.case.rom.replaced(keys)}))

    def problem(self) -> Problem:
        return self.case.problem(self.domain.facts.dimension)

    def physics(self, parameters: Iterable[str] = ()) -> Physics:
        facts = self.domain.facts
        return Physics.of(self.provenance.case, facts.hash, facts.shapes, parameters)

    def command(self, verb: str) -> Command:
        """`romflow VERB` for the case as it is now, which later edits of its file do not reach."""

        def freeze(folder: Path) -> list[str]:
            write_text(folder / "case.json", case_text(self.case))
            case, out = folder.resolve() / "case.json", self.output.root.resolve()
            return [sys.executable, "-m", "romflow", verb, str(case), "--out", str(out)]

        return freeze

    def history(self, folder: Path, record: Record[Any]) -> dict[str, Any]:
        """On rank 0: a stored run's, with those of the case's outputs that it has."""
        return StoredHistory(folder, record.columns).read(self.columns)

    def truth(self, folder: Path, record: Record[Any]) -> dict[str, Any]:
        """On rank 0: a full run's `history` to measure errors against, which has no interpolated values."""
        return StoredHistory(folder, record.columns).exact(self.columns)

    def earlier(self, folder: Path, kind: type[_Built], same_physics: bool = True) -> Earlier[_Built]:
        """A stage that this one builds on. No other job can replace it from now on."""

        def read() -> tuple[Record[_Built] | None, Any]:
            self.output.locks.use(folder)
            return read_record(folder, kind), read_json(folder / "summary.json")

        record, summary = on_root(self.comm, read)
        if record is None or summary is None:
            command = f"romflow {_COMMANDS[kind]} {self.source}"
            raise Stale(f"{folder} holds no results: run `{command}` first, {_SAME_OPTIONS}")
        if same_physics:
            wanted = self.physics(getattr(record.inputs, "parameters", ()))
            self.require(folder, kind, differences(record.inputs.physics, wanted))
        return Earlier(record, summary)

    def require(self, folder: Path, kind: type[_Built], changed: Sequence[str]) -> None:
        """Refuse an earlier stage if any keys have `changed` since."""
        if any(key.startswith("flow.") for key in changed):
            # A default that follows the flow is no change of its own.
            stated, resolved = self.case.model_dump(mode="json")["boundaries"], self.provenance.case["boundaries"]
            following = differences(stated, resolved, "boundaries")
            changed = [key for key in changed if key not in following]
        if "space.revision" in changed and "revision" not in self.case.space.model_fields_set:
            # Nor is the revision, which is kept only for the same flow, and decides whether cells are split.
            changed = [key for key in changed if key not in ("space.revision", "mesh")] or changed
        if changed:
            remedy = f"run `romflow {_COMMANDS[kind]} {self.source}` again {_SAME_OPTIONS}, or choose another --out"
            varying = {".".join(each.key) for each in self.case.parameter_keys.values() if each.key[0] != "boundaries"}
            if self.portable:
                remedy = "only the parameters that it was trained over can change"
            elif kind is not FullRunInputs and set(changed) <= varying:
                remedy = "to predict other flows, give their range in [parameters] or [shapes] and run `romflow train`"
            raise Stale(f"{folder} was made with another {', '.join(changed)}: {remedy}")

    def other_settings(self, folder: Path, record: Record[Any], tables: Sequence[str]) -> list[str]:
        """The warning, if any, that the case differs in `tables` from the one that an earlier stage was made with."""
        then, now = flattened(record.provenance.case, tables), flattened(self.provenance.case, tables)
        return used_anyway(folder, [".".join(key) for key in now if key not in HARMLESS and then.get(key) != now[key]])


def used_anyway(folder: Path, changed: Sequence[str]) -> list[str]:
    """The warning, if any, for settings of an earlier stage that do not make its results unusable."""
    return [f"using {folder} as it is, although it was made with another {', '.join(changed)}"] if changed else []
