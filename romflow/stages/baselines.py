"""The cheap alternatives to an unsteady reduced model, as rows for a comparison with it."""

import time
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from romflow.analysis.dmd import Dmd
from romflow.analysis.histories import History, split_at, statistics
from romflow.parallel import on_root
from romflow.pipeline.records import read_record
from romflow.pipeline.summaries import RunSummary
from romflow.results.tables import NamedRun
from romflow.rom.online import outputs_along
from romflow.rom.reduced_basis import BasisMetadata
from romflow.stages.flow_models import FlowFamily
from romflow.stages.fom import Variant, run_fom
from romflow.stages.records import BasisInputs
from romflow.stages.sample_meshes import output_mesh
from romflow.stages.sources import source_history
from romflow.stages.workspace import Workspace
from romflow.stepping.march import step_count
from romflow.store.bases import load_basis, load_metadata
from romflow.store.histories import read_history
from romflow.store.models import OutputMesh


def coarse_full_runs(workspace: Workspace, reduced: Iterable[RunSummary]) -> list[NamedRun]:
    """The full model at each larger step that a reduced one has taken. A sweep finds and reuses these runs."""
    case, scheme = workspace.case, workspace.case.time.scheme

    def run(dt: float) -> NamedRun:
        folder = workspace.out / "sweep" / case.run_name("fom", scheme, dt)
        summary = run_fom(workspace, Variant(folder, scheme, dt, case.rom.end))
        return NamedRun(f"full model, step {dt:g}", summary, on_root(workspace.comm, lambda: read_history(folder)))

    return list(map(run, sorted({each["dt"] for each in reduced if each["dt"] > (case.time.dt or 0.0)})))


def _fitted_run(name: str, history: History, seconds: float, **facts: Any) -> NamedRun:
    end, steps = float(history["time"][-1]), len(history["time"]) - 1
    summary = {"status": "completed", "method": name, "scheme": name, "steps": steps, "time": end}
    summary |= {"solve_seconds": seconds, "core_seconds": seconds, "outputs": statistics(history, False), **facts}
    return NamedRun(name, cast(RunSummary, summary), history)


def _dmd(workspace: Workspace) -> NamedRun:
    """In a tuned model's span, or else in the basis. Its seconds are those of its forecast, without its fit."""
    case, probes = workspace.case, workspace.domain.facts.probes
    path = workspace.span_path if case.tunes and workspace.span_path.exists() else workspace.basis_path
    metadata, outputs = load_metadata(path), output_mesh(workspace)
    family = FlowFamily(case, outputs, OutputMesh(outputs, probes), MPI.COMM_SELF)
    basis, dmd = load_basis(path, family.nodes), Dmd.validated(metadata.projection.coordinates)
    count = step_count(case.rom.end or case.time.end or 0.0, metadata.spacing) + 1
    outputs_along(family, basis, {}, dmd.path(1))
    start = time.perf_counter()
    history = {"time": metadata.spacing * np.arange(count)} | outputs_along(family, basis, {}, dmd.path(count))
    return _fitted_run("dmd", history, time.perf_counter() - start, modes=dmd.rank, dt=metadata.spacing)


def _from_training_runs(workspace: Workspace, metadata: BasisMetadata) -> list[NamedRun]:
    """The nearest one, and the interpolation of their statistics. Neither takes any time."""
    samples, record = metadata.samples, read_record(workspace.basis_path.parent, BasisInputs)
    stored = [source_history(workspace, record.inputs, point) if record else None for point in samples.values]
    if len(histories := [split_at(history, metadata.end)[0] for history in stored if history]) < len(stored):
        return []
    values = workspace.case.parameter_values(samples.names)
    nearest, tables = histories[samples.nearest(values)], [statistics(history, False) for history in histories]
    outputs = {
        name: {
            key: float(samples.interpolate(np.array([each[name][key] or 0.0 for each in tables]), values))
            for key in row
        }
        for name, row in tables[0].items()
    }
    interpolation = _fitted_run("interpolation", nearest, 0.0, outputs=outputs)._replace(history={})
    return [_fitted_run("nearest run", nearest, 0.0), interpolation]


def fitted_baselines(workspace: Workspace) -> list[NamedRun]:
    """On rank 0, with a basis and a prepared domain: what the same snapshots predict without the equations."""
    metadata = load_metadata(workspace.basis_path)
    return _from_training_runs(workspace, metadata) if metadata.samples.parameters else [_dmd(workspace)]
