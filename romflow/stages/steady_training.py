"""Training a flow's DWR model, and judging every steady method on the runs that are left out."""

import functools
import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from mpi4py import MPI

from romflow.analysis.histories import finite
from romflow.arrays import Floats
from romflow.flow.reduction import lifting_mask
from romflow.mesh.graph import partition
from romflow.mesh.submesh import Submesh
from romflow.parallel import on_root
from romflow.pipeline.records import read_record
from romflow.results.tables import print_rows
from romflow.rom.offline.training import MethodResult
from romflow.rom.offline.training_runs import training_stepping
from romflow.rom.online import ReducedOrderModel
from romflow.rom.parameters import ParameterSamples
from romflow.rom.steady.estimates import InterpolatedOutputs, judged_folds
from romflow.rom.steady.library import build_library
from romflow.rom.steady.model import SOURCES, validate
from romflow.rom.steady.projections import left_out_errors
from romflow.stages.flow_models import FlowFamily
from romflow.stages.model_file import OutputValidation
from romflow.stages.records import FullRunInputs
from romflow.stages.sensitivities import SensitivityStage
from romflow.stages.workspace import Workspace
from romflow.store.models import OutputMesh
from romflow.store.steady import SteadyParts

log = logging.getLogger("romflow")


def train_steady(
    workspace: Workspace,
    samples: ParameterSamples,
    stages: Sequence[SensitivityStage],
    meshes: tuple[Submesh, OutputMesh] | None,
) -> SteadyParts | None:
    """Rank 0 gives the whole mesh with its output mesh, does all the work, and alone gets the result."""
    summaries, results = [stage.stored() for stage in stages], []

    def work() -> None:
        assert meshes
        whole, family = meshes[0], FlowFamily(workspace.case.at_unit_area(), *meshes, MPI.COMM_SELF)
        runs = (stage.training_run(summary) for stage, summary in zip(stages, summaries, strict=True) if summary)
        mesh, edges = whole.without_images(), whole.node_edges()
        lifting = lifting_mask(family.problem({}), mesh).astype(float)
        library = build_library(family, samples, runs, lifting, edges, lambda parts: partition(mesh, parts))
        allow_stop = functools.partial(workspace.output.allow_stop, workspace.model_path.parent, alone=True)
        results.append(SteadyParts(whole, library, validate(family, samples, library, allow_stop)))

    log.info("train: leaving out each of the %d runs in turn", len(stages))
    on_root(workspace.comm, work)
    return results[0] if results else None


def projection_errors(
    workspace: Workspace,
    models: Mapping[str, ReducedOrderModel],
    samples: ParameterSamples,
    before_fold: Callable[[], None],
) -> dict[str, Floats]:
    """The (judged folds, outputs) errors of some hyper-reduced `models`, and of cubic interpolation."""

    def read() -> Floats | None:
        rows = []
        for point in map(workspace.at, samples.values):
            record = read_record(point.out / "fom", FullRunInputs)
            history = point.history(point.out / "fom", record) if record else {}
            if any(column.name not in history for column in workspace.columns):
                return None
            rows.append([history[column.name][-1] for column in workspace.columns])
        return np.array(rows)

    if not models or (outputs := on_root(workspace.comm, read)) is None:
        return {}
    errors = {
        method: left_out_errors(model, training_stepping(method, model.metadata, 1.0, 0), outputs, before_fold)
        for method, model in models.items()
    }
    errors[SOURCES[1]] = InterpolatedOutputs(samples.unit(), outputs[:, None]).cross_validated()[0]
    return {name: each[judged_folds(samples)] for name, each in errors.items() if each is not None}


def steady_result(parts: SteadyParts, digest: str) -> MethodResult:
    """Its `error` is the worst of any output at any run that was left out, from the source that answers the output."""
    validation, nodes = parts.validation, parts.mesh.rows
    error = finite(validation.errors[validation.choice, :, np.arange(len(validation.choice))].max())
    return MethodResult(
        sample_nodes=nodes, sample_mesh_nodes=nodes, digest=digest, error=error, passed=error is not None
    )


def validation_table(
    outputs: Sequence[str], errors: Mapping[str, Floats], parts: SteadyParts | None
) -> dict[str, OutputValidation]:
    """From the (folds, outputs) `errors` of some methods, and those of the DWR model with its alternatives."""
    if parts:
        others = {name: each for name, each in errors.items() if name not in SOURCES}
        errors = others | dict(zip(SOURCES, parts.validation.errors, strict=True))
    figures: dict[str, Callable[[Floats], float]] = {"median": np.median, "mean": np.mean, "worst": np.max}
    table = {}
    for k, name in enumerate(outputs):
        table[name] = OutputValidation(
            errors={
                source: {key: finite(figure(each[:, k])) for key, figure in figures.items()}
                for source, each in errors.items()
            }
        )
        if parts:
            table[name]["answered_by"] = SOURCES[parts.validation.choice[k]]
    return table


def print_validation(table: Mapping[str, OutputValidation]) -> None:
    rows = []
    for name, entry in table.items():
        for source, figures in entry["errors"].items():
            shares = ("fails" if share is None else f"{share:.3%}" for share in figures.values())
            rows.append([name, source, *shares, "answers" if source == entry.get("answered_by") else ""])
    title = "Errors at runs that were left out, as shares of each output's range"
    print_rows(title, ["output", "by", "median", "mean", "worst", ""], rows, text_columns=(0, 1, 5))
