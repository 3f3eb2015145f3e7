"""What a reduced model is built on: the stored basis or trained model, which must fit the case, and its full runs."""

import hashlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from romflow.analysis.histories import History
from romflow.errors import InputError
from romflow.parallel import on_root
from romflow.pipeline.records import Record, differences, read_record
from romflow.rom.hyper import DEFAULT_METHOD, HYPER_REDUCTIONS
from romflow.rom.online import ReducedOrderModel
from romflow.rom.parameters import Values
from romflow.rom.reduced_basis import BasisMetadata
from romflow.rom.steady.model import DWR
from romflow.rom.tuning.result import Tuning, tuned_modes
from romflow.rom.weighting import PROJECTIONS, WeightingRule, unweighted_galerkin
from romflow.stages.flow_models import from_model_file, on_whole_mesh
from romflow.stages.model_file import load_description
from romflow.stages.records import (
    BasisInputs,
    FullRunInputs,
    Lineage,
    ModelInputs,
    Physics,
    ProjectionInputs,
    probes_of,
)
from romflow.stages.workspace import Workspace, used_anyway
from romflow.store.bases import load_metadata
from romflow.store.models import open_model
from romflow.store.segments import last_step

log = logging.getLogger("romflow")

_BASIS_TABLES = ("startup", "time", "snapshots", "pod")
_Projection = TypeVar("_Projection", bound=ProjectionInputs)


class Source(NamedTuple):
    """A stored basis, or one method of a trained model."""

    lineage: Lineage
    basis: str  #: the fingerprint of the basis
    model: str | None  #: that of the method's sample
    metadata: BasisMetadata
    warnings: list[str]
    tuning: Tuning | None = None

    def warn(self) -> None:
        for warning in self.warnings:
            log.warning("%s", warning)


def only_trained_methods(path: Path) -> InputError:
    methods = ", ".join(HYPER_REDUCTIONS)
    return InputError(f"{path} holds only hyper-reduced models and the steady {DWR}: choose from {methods} and {DWR}")


def stored_basis(workspace: Workspace) -> Source:
    if workspace.portable:
        raise only_trained_methods(workspace.source)
    folder = workspace.basis_path.parent
    record, _ = workspace.earlier(folder, BasisInputs)
    metadata = on_root(workspace.comm, lambda: load_metadata(workspace.basis_path))
    warnings = workspace.other_settings(folder, record, _BASIS_TABLES)
    return Source(record.inputs, record.fingerprint, None, metadata, warnings)


def _other_outputs(then: list[list[Any]], now: list[list[Any]], only_probes: bool) -> list[str]:
    """The keys behind a difference in `probes_of`."""
    probes = [[entry for entry in entries if len(entry) > 2] for entries in (then, now)]
    if probes[0] != probes[1]:
        return ["probes"]
    return ["flow.coefficients or flow.moment_centre"] * (then != now and not only_probes)


def _stored_model(workspace: Workspace, method: str) -> Source:
    """The mesh file and the basis are compared with it only if they are there."""
    path, case, domain, warnings = workspace.model_path, workspace.case, workspace.domain, []
    if not workspace.portable:
        record, _ = workspace.earlier(path.parent, ModelInputs, same_physics=False)
        warnings = workspace.other_settings(path.parent, record, (*_BASIS_TABLES, "hyper"))
    description = on_root(workspace.comm, lambda: load_description(path))
    inputs, summary = description.inputs, description.summary

    def same_file() -> bool:
        if workspace.portable or (isinstance(case.mesh, Path) and not case.mesh.exists()):
            return True
        # The stamp spares reading a large mesh.
        return (
            [] != domain.stored.file_stamp() == summary["mesh_stamp"]
            or domain.stored.file_hash() == summary["mesh_file"]
        )

    def other_basis() -> bool:
        record = None if workspace.portable else read_record(workspace.basis_path.parent, BasisInputs)
        return record is not None and record.fingerprint != inputs.basis

    def metadata() -> BasisMetadata:
        with open_model(path) as file:
            file.require(method)
            return file.metadata(method)

    mesh = inputs.physics.mesh if on_root(workspace.comm, same_file) else domain.facts.hash
    shapes = on_root(workspace.comm, lambda: description.shape_digests(case, workspace.portable))
    changed = differences(inputs.physics, Physics.of(workspace.provenance.case, mesh, shapes, inputs.parameters))
    tuning = description.tuning(method)
    # Every model has the walls' nodes, but a steady or a tuned one knows its errors only in its own coefficients.
    only_probes = bool(changed) or not (case.time.steady or (tuning and "coefficients" in case.flow.model_fields_set))
    changed += _other_outputs(inputs.probes, probes_of(case), only_probes)
    changed += ["basis"] * on_root(workspace.comm, other_basis)
    if case.tunes and method == DEFAULT_METHOD and method in summary["methods"]:
        changed += ["rom.accuracy"] * (not tuning or tuning["accuracy"] != case.rom.accuracy)
    elif tuning:
        warnings += used_anyway(path.parent, ["rom.accuracy"])
    workspace.require(path if workspace.portable else path.parent, ModelInputs, changed)
    stored = on_root(workspace.comm, metadata)
    warnings += filter(None, [description.warning(method)])
    return Source(inputs, inputs.basis, description.fingerprints[method], stored, warnings, tuning)


def source_of(workspace: Workspace, method: str) -> Source:
    return stored_basis(workspace) if method in PROJECTIONS else _stored_model(workspace, method)


def basis_size(workspace: Workspace, metadata: BasisMetadata, tuning: Tuning | None = None) -> int:
    """The number of modes that the case's reduced models use."""
    case, source = workspace.case, workspace.source
    if tuning and not case.time.steady:
        return tuned_modes(tuning, case.rom.modes, f"{source}: rom.modes")
    if (modes := case.rom.modes or metadata.size) > metadata.size:
        raise InputError(
            f"{source}: rom.modes is {modes}, but only {metadata.size} are stored: raise pod.modes or pod.energy"
        )
    if case.time.steady != metadata.steady:
        raise InputError(f"{source}: time.scheme: a steady and an unsteady case cannot share a basis: train again")
    return modes


def weighting_hash(workspace: Workspace, method: str) -> str | None:
    """Of the user's matrix, which is for LSPG alone."""
    if method != "lspg" or not (path := workspace.case.rom.weighting):
        return None
    return on_root(workspace.comm, lambda: hashlib.sha256(path.read_bytes()).hexdigest())


def with_stored_projection(workspace: Workspace, folder: Path, inputs: _Projection) -> _Projection:
    """The `inputs`, or those of the results in `folder` if these differ only in doing without the row weights."""
    record = on_root(workspace.comm, lambda: read_record(folder, type(inputs)))
    return record.inputs if record and differences(record.inputs, inputs) == ["row_weights"] else inputs


def note_stored_projection(folder: Path, inputs: ProjectionInputs) -> None:
    if not inputs.row_weights:
        log.warning(
            "%s was made when Galerkin gave a wall function's rows their full weight, and keeps that. "
            "A new run would differ: for that, move this folder away",
            folder,
        )


def projection_variants(runs: Mapping[str, object]) -> dict[str, str]:
    """Of the inputs of some named runs: a mark for each one without row weights, if another of its method has them."""
    projections = {name: inputs for name, inputs in runs.items() if isinstance(inputs, ProjectionInputs)}
    weighted = {inputs.method for inputs in projections.values() if inputs.row_weights}
    older = [name for name, inputs in projections.items() if not inputs.row_weights and inputs.method in weighted]
    if older:
        log.warning(
            "%s: made when Galerkin gave a wall function's rows their full weight, and so kept in a series apart from "
            "the later runs. For one series, move these folders away and repeat their command",
            ", ".join(older),
        )
    return dict.fromkeys(older, "no row weights")


def whole_mesh_weighting(workspace: Workspace, inputs: ProjectionInputs) -> WeightingRule | Path:
    if inputs.weighting and workspace.case.rom.weighting:
        return workspace.case.rom.weighting
    return PROJECTIONS[inputs.method] if inputs.row_weights else unweighted_galerkin


def load_reduced_model(workspace: Workspace, inputs: ProjectionInputs, source: Source, modes: int) -> ReducedOrderModel:
    if source.model:
        path = workspace.model_path
        return from_model_file(path, workspace.case, inputs.method, source.metadata, modes, workspace.comm)
    return on_whole_mesh(workspace, whole_mesh_weighting(workspace, inputs), source.metadata, modes)


def basis_run(workspace: Workspace, lineage: Lineage, values: Values) -> tuple[Path, Record[FullRunInputs]] | None:
    """On rank 0, or on all: the stored full run at a point, if it is one that a basis came from."""
    folder = workspace.at(values).out / "fom"
    if workspace.comm.rank == 0:
        workspace.output.locks.use(folder)
    if not (record := read_record(folder, FullRunInputs)) or last_step(folder) < 0:
        return None
    if record.fingerprint not in lineage.runs:
        log.warning("%s is not a run that the basis came from: it is not compared with", folder)
        return None
    return folder, record


def source_run(workspace: Workspace, lineage: Lineage, values: Values) -> tuple[Path, Record[FullRunInputs]] | None:
    """The `basis_run` of an unsteady case. A steady one's iterations are nothing to compare with."""
    return None if workspace.case.time.steady else basis_run(workspace, lineage, values)


def source_history(workspace: Workspace, lineage: Lineage, values: Values) -> History | None:
    """On rank 0: that run's history, to measure errors against."""
    return workspace.truth(*run) if (run := source_run(workspace, lineage, values)) else None
