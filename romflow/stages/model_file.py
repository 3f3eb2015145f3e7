"""What the file of a flow's trained model says of itself."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict

from romflow.case.schema import Case, Tables
from romflow.errors import InputError
from romflow.pipeline.records import Json, fingerprint, unreadable, versions
from romflow.rom.gauss_newton import DEFAULT_TOLERANCE
from romflow.rom.hyper import DEFAULT_METHOD
from romflow.rom.offline.training import MethodResult, check_warning
from romflow.rom.steady.model import DWR
from romflow.rom.tuning.result import Tuning
from romflow.stages.columns import references
from romflow.stages.migration import upgraded_description
from romflow.stages.records import ModelInputs
from romflow.stages.shapes import shape_digest
from romflow.store.models import open_model, replace_description


class OutputValidation(TypedDict):
    """One output of a steady model, at the runs that are left out."""

    #: Of each method and each interpolation: the `median`, `mean` and `worst`, as shares of the output's range.
    errors: dict[str, dict[str, float | None]]
    answered_by: NotRequired[str]  #: in a prediction of the DWR model


class ModelSummary(TypedDict):
    status: str
    modes: int
    nodes: int
    ranks: int
    tolerance: float | None
    methods: dict[str, MethodResult]
    attempts: list[MethodResult]
    seconds: float
    mesh_file: str
    mesh_stamp: list[list[int]]
    validation: NotRequired[dict[str, OutputValidation]]
    tuning: NotRequired[Tuning]


class ModelDescription(NamedTuple):
    case: Tables  #: every key of the case that was trained
    inputs: ModelInputs
    summary: ModelSummary
    #: For each method, of what its sample depends on: not the other methods, nor how many attempts it took.
    fingerprints: dict[str, str]

    def as_json(self) -> Json:
        return self._asdict() | {"inputs": self.inputs.as_json(), "versions": versions()}

    def tuning(self, method: str) -> Tuning | None:
        return self.summary.get("tuning") if method == DEFAULT_METHOD else None

    def warning(self, method: str) -> str | None:
        """A tuned model has none, since each of its runs states its own error."""
        if self.tuning(method):
            return None
        result = self.summary["methods"].get(method)
        return (result and check_warning(method, result, self.summary["tolerance"])) or None

    def shape_digests(self, case: Case, portable: bool) -> dict[str, str]:
        """Of the case's shapes. The model stands in for a file that is gone, and if `portable` for its own files."""
        digests, trained = {}, self.inputs.physics.shapes
        for name, shape in case.shapes.items():
            path, own = shape.mesh, self.case["shapes"][name]["mesh"] if name in trained else None
            known = path and own and (str(path) == os.path.realpath(own) if portable else not path.exists())
            digests[name] = trained[name]["displacement"] if known else shape_digest(name, shape)
        return digests

    def portable_case(self) -> Tables:
        """The case without what names other files, or methods that need the whole mesh."""
        tables = {name: table for name, table in self.case.items() if name not in ("sweep", "slurm")}
        rom = {key: value for key, value in tables["rom"].items() if key not in ("weighting", "conservative")}
        checked = [DWR] * bool(self.inputs.sensitivities) + self.inputs.hyper.checked
        if self.inputs.tuning:
            checked = [DEFAULT_METHOD, *checked]
            rom = {key: value for key, value in rom.items() if (key, value) != ("tolerance", DEFAULT_TOLERANCE)}
        return tables | {"rom": rom | {"methods": [name for name in rom["methods"] if name in checked] or checked}}


def load_description(path: Path) -> ModelDescription:
    with open_model(path) as file:
        if not file.of_flow:
            raise InputError(f"{path} is the model of an ODE: load it with romflow.load_model, and give its system")
        version, content = file.version, file.description()
    try:
        content = upgraded_description(version, content, path)
        inputs = ModelInputs.model_validate(content["inputs"])
        return ModelDescription(content["case"], inputs, content["summary"], content["fingerprints"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise unreadable(path) from None


def _sample_key(inputs: ModelInputs, method: str, result: MethodResult) -> str:
    if inputs.tuning and method == DEFAULT_METHOD:
        return fingerprint({"basis": inputs.basis, "tuning": inputs.tuning.as_json(), "sample": dict(result)})
    snapshots = [inputs.basis, inputs.hyper.training, inputs.hyper.dt, inputs.steps]
    return fingerprint({"snapshots": snapshots, "sample": [result["digest"], result.get("residual_modes")]})


def sample_fingerprints(inputs: ModelInputs, summary: ModelSummary, earlier: Iterable[Path]) -> dict[str, str]:
    """A sample keeps the fingerprint that it has in the last of the `earlier` files, since its runs name it so."""
    known = {}
    for path in earlier:
        with contextlib.suppress(InputError):
            old = load_description(path)
            for method, result in old.summary["methods"].items():
                known[method, _sample_key(old.inputs, method, result)] = old.fingerprints[method]
    keys = {method: _sample_key(inputs, method, result) for method, result in summary["methods"].items()}
    keys |= {DWR: summary["methods"][DWR]["digest"]} if inputs.sensitivities else {}
    return {method: known.get((method, key), key) for method, key in keys.items()}


def follow_references(path: Path, flow: Json) -> None:
    """Make the model's file give its coefficients with the reference area and length of this `flow`."""
    if references(load_description(path).case["flow"]) != references(flow):
        with open_model(path) as file:
            content = file.description()
        content["case"]["flow"] |= references(flow)
        replace_description(path, content)
