"""The stage that runs a reduced model: on the whole mesh from the basis, or from the trained model."""

import contextlib
import logging
import re
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from romflow.analysis.histories import History, Table, finite, history_errors, statistics
from romflow.errors import InputError
from romflow.parallel import on_root
from romflow.pipeline.run_stage import RunStage, raise_failure
from romflow.pipeline.runs import Job
from romflow.pipeline.summaries import RunSummary
from romflow.results.surface import write_forces
from romflow.results.tables import with_prediction_errors
from romflow.rom.gauss_newton import stall_warning
from romflow.rom.hyper import DEFAULT_METHOD
from romflow.rom.online import OnlineRun, ReducedOrderModel, Stepping
from romflow.rom.steady.model import DWR
from romflow.rom.steady.projections import ProjectionErrors
from romflow.rom.trial.atlas import Atlas
from romflow.stages import sources
from romflow.stages.columns import history_columns, in_units, references
from romflow.stages.flow_models import scheme_name, stepping_of
from romflow.stages.model_file import load_description
from romflow.stages.records import ReducedRunInputs, RomInputs, scheme_of
from romflow.stages.reduced_errors import error_words, expected_entries, tell_expectation
from romflow.stages.reduced_job import ReducedJob
from romflow.stages.steady_job import SteadyPredictionJob
from romflow.stages.workspace import Workspace
from romflow.store.histories import read_history
from romflow.store.segments import Snapshots

log = logging.getLogger("romflow")


def folder_name(name: str) -> str:
    if not re.fullmatch(r"[^./\\\0][^/\\\0]*", name) or len(name.encode(errors="replace")) > 200:
        raise InputError(
            f"--name {name!r} cannot name a folder: it must not be empty or very long, start with a dot or hold a slash"
        )
    return name


def first_method(workspace: Workspace) -> str:
    if not workspace.case.rom.methods:
        raise InputError(f"{workspace.source}: rom.methods is empty: give --method")
    return workspace.case.rom.methods[0]


def _link_old_name(folder: Path) -> None:
    """Programs of the first release look for a steady case's default run in `rom/ecsw`. A run that is there stays."""
    with contextlib.suppress(OSError):
        folder.with_name(DEFAULT_METHOD).symlink_to(folder.name, target_is_directory=True)


def is_old_name(folder: Path) -> bool:
    return folder.is_symlink() and folder.readlink() == Path(DWR)


class RomStage(RunStage[ReducedRunInputs]):
    """One reduced run in `rom/NAME`. Its snapshots are its coordinates, or for the DWR model its states."""

    def __init__(self, workspace: Workspace, method: str, name: str | None = None) -> None:
        folder = workspace.out / "rom" / folder_name(method if name is None else name)
        super().__init__(workspace.output, folder, workspace.provenance)
        self._workspace, self._method, self.columns = workspace, method, workspace.columns
        self._is_default = method == DWR and name is None and "methods" not in workspace.case.rom.model_fields_set

    @cached_property
    def _source(self) -> sources.Source:
        return sources.source_of(self._workspace, self._method)

    def make_inputs(self) -> ReducedRunInputs:
        workspace, case, source = self._workspace, self._workspace.case, self._source
        # The DWR model has modes of its own, and 0 stands for all.
        modes = (
            (case.rom.modes or 0)
            if self._method == DWR
            else sources.basis_size(workspace, source.metadata, source.tuning)
        )
        self._stepping: Stepping = stepping_of(case, self._method, source.metadata, modes, source.tuning)
        self.steps, solver = self._stepping.steps, self._stepping.solver
        inputs = ReducedRunInputs(
            **source.lineage.lineage(),
            basis=source.basis,
            model=source.model,
            method=self._method,
            weighting=sources.weighting_hash(workspace, self._method),
            point=case.parameter_values(source.metadata.samples.names),
            rom=RomInputs(
                **scheme_of(case, scheme_name(case, source.tuning)),
                dt=self._stepping.dt,
                modes=modes,
                tolerance=solver.tolerance,
                jacobian_steps=solver.jacobian_steps,
                conservative=solver.conservative,
                accuracy=case.rom.accuracy if self._method == DWR else None,
                tuned=bool(source.tuning),
            ),
        )
        return sources.with_stored_projection(workspace, self.folder, inputs)

    @cached_property
    def _extrapolation(self) -> str | None:
        return self._source.metadata.samples.extrapolation_warning(self.inputs.point)

    def claim(self) -> None:
        rom = self._workspace.case.rom
        on_root(self.comm, lambda: self.folder.unlink() if is_old_name(self.folder) else None)
        self._source.warn()
        sources.note_stored_projection(self.folder, self.inputs)
        if self._stepping.reason:
            log.info("%s: the time step is %g: %s", self.label, self._stepping.dt, self._stepping.reason)
        if self._extrapolation:
            log.warning("%s", self._extrapolation)
        if warning := self._workspace.case.accuracy_warning(self._method):
            log.warning("%s", warning)
        if self._method != "lspg" and (rom.conservative or rom.weighting):
            log.warning("rom.conservative and rom.weighting are for lspg alone: %s runs without them", self._method)
        super().claim()

    @cached_property
    def _model(self) -> ReducedOrderModel:
        return sources.load_reduced_model(self._workspace, self.inputs, self._source, self.inputs.rom.modes)

    def _mesh_facts(self) -> dict[str, Any]:
        if not self._source.model:
            return {"nodes": self._workspace.domain.facts.nodes}
        result = on_root(self.comm, lambda: load_description(self._workspace.model_path)).summary["methods"][
            self._method
        ]
        return {"nodes": result["sample_mesh_nodes"], "sample_nodes": result["sample_nodes"]}

    def make_job(self) -> Job:
        if self._method == DWR:
            return SteadyPredictionJob(self._workspace, self.inputs.point)
        rom, run = self.inputs.rom, OnlineRun(self._model, self.inputs.point, self._stepping)
        facts = {"method": self._method, **self._mesh_facts(), "modes": rom.modes, "scheme": rom.scheme}
        if isinstance(run.trial, Atlas):
            facts |= {"modes": run.trial.dimension, "bases": len(run.trial.charts)}
        if tuning := self._source.tuning:
            facts |= {"trial_map": tuning["trial_map"], "clock": self._stepping.clock}
        return ReducedJob(run, facts | ({"dt": rom.dt} if self._stepping.scheme else {}), self.comm)

    def remeasure(self) -> History | None:
        """A steady prediction is simply made again, with the new output's error."""
        if not self._stepping.scheme:
            return None
        run = OnlineRun(self._model, self.inputs.point, self._stepping)
        stored = on_root(self.comm, lambda: Snapshots(self.folder))
        values = np.transpose([run.measure(coordinates) for coordinates in on_root(self.comm, stored.whole)])
        return {"time": stored.times} | dict(zip(run.names, values, strict=True))

    def _with_projection_errors(self, summary: RunSummary) -> RunSummary:
        history, names = on_root(self.comm, lambda: read_history(self.folder)), [each.name for each in self.columns]
        errors = ProjectionErrors(self._model).at(self.inputs.point, np.array([history[name][-1] for name in names]))
        outputs: Table = {name: {"error": finite(error)} for name, error in zip(names, errors, strict=True)}
        return cast(RunSummary, {**summary, "outputs": outputs, **references(self.provenance.case["flow"])})

    def conclude(self, summary: RunSummary) -> RunSummary:
        if not self._stepping.scheme and summary["status"] == "completed" and "reference_area" not in summary:
            summary = self._with_projection_errors(summary)
        if warning := stall_warning(summary):
            log.warning("%s: %s", self.label, warning)
        if "note" in summary:
            log.info("%s: %s", self.label, summary["note"])
        if self._is_default:
            on_root(self.comm, lambda: _link_old_name(self.folder))
        on_root(self.comm, lambda: write_forces(self.folder, self._workspace.case.flow))
        summary = super().conclude(summary)
        if self._stepping.scheme and summary["status"] == "completed":
            tell_expectation(self.label, self._source, summary)
        return summary

    def _with_estimates(self, summary: RunSummary, outputs: Table) -> RunSummary:
        """The `outputs` with the errors of a steady prediction, which follow the reference area as its gradients do."""
        settings = self.provenance.case
        then = history_columns(settings | {"flow": settings["flow"] | references(summary)})

        def restated(table: Table) -> Table:
            table = {name: table[name] for name in outputs if name in table}
            return table if then == self.columns else in_units(table, self.columns, then)

        errors = restated(summary.get("outputs", {}))
        summary["outputs"] = {name: row | {"error": errors.get(name, {}).get("error")} for name, row in outputs.items()}
        if "gradients" in summary:
            summary["gradients"] = restated(summary["gradients"])
        return cast(RunSummary, {**summary, **references(settings["flow"])})

    def amended(self, summary: RunSummary) -> RunSummary:
        """The errors follow the stored full run, which may have been continued since."""
        history, point = read_history(self.folder), self.inputs.point
        summary.setdefault("indicator", None)
        outputs = statistics(history, self._workspace.case.time.steady)
        summary = (
            self._with_estimates(summary, outputs) if "reference_area" in summary else {**summary, "outputs": outputs}
        )
        if point:
            summary.update({"parameters": point, "extrapolated": bool(self._extrapolation)})
        if self._stepping.reason:
            summary["dt_reason"] = self._stepping.reason
        if self._stepping.scheme:
            completed = summary["status"] == "completed"
            summary.update(expected_entries(self._workspace, self._source, self.inputs, completed, history))
        if truth := sources.source_history(self._workspace, self.inputs, point):
            summary["errors"] = history_errors(history, truth)
            summary["errors_until"] = min(summary["time"], float(truth["time"][-1]))
            summary = with_prediction_errors(summary, history, truth, summary)
        return summary


def run_one_rom(workspace: Workspace, name: str | None) -> RunSummary:
    """Run the first of the case's methods and report its outputs. Here a blow-up is an error."""
    stage = RomStage(workspace, first_method(workspace), name)
    raise_failure(stage.folder, summary := stage.run())
    for output, figures in summary["outputs"].items():
        words = [f"{key} {value:.{2 if key == 'error' else 6}g}" for key, value in figures.items() if value is not None]
        words += [f"by {source}"] if (source := summary.get("answered_by", {}).get(output)) else []
        errors = summary.get("errors", {}).get(output)
        if errors and None not in errors.values():
            words = [error_words(summary, output)]
        log.info("%s: %s", output, ", ".join(words))
    log.info("error indicator: %.3g", summary["indicator"])
    return summary
