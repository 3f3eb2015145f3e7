"""The stage that evaluates the paper's error bounds for a reduced model of a flow."""

import logging
from typing import NotRequired, TypedDict

import numpy as np

from romflow.analysis.histories import finite
from romflow.bounds.evaluator import SOLVER, Bounds, evaluate_bounds
from romflow.bounds.lipschitz import estimate_lipschitz
from romflow.errors import InputError
from romflow.parallel import collective_errors, on_root
from romflow.pipeline.stage import Stage
from romflow.rom.online import OnlineRun, ReducedOrderModel
from romflow.rom.weighting import PROJECTIONS
from romflow.stages import sources
from romflow.stages.flow_models import on_whole_mesh, stepping_of
from romflow.stages.records import BoundsInputs, Settings, scheme_of
from romflow.stages.rom import folder_name
from romflow.stages.workspace import Workspace
from romflow.store.files import write_table
from romflow.store.models import open_model

log = logging.getLogger("romflow")

# The Lipschitz constant is estimated at this many projected snapshots.
_STATES = 5


class BoundsSummary(TypedDict):
    status: str
    message: str | None
    method: str
    modes: int
    scheme: str
    table: NotRequired[Settings | None]
    dt: float
    steps: int
    lipschitz: float
    estimated: bool
    unavailable: dict[str, str]
    log10_at_end: dict[str, float | None]
    error_at_end: float | None


class BoundsStage(Stage[BoundsInputs, BoundsSummary]):
    """For the case's first method. That a bound's conditions fail is a result."""

    def __init__(self, workspace: Workspace, name: str | None, lipschitz: float | None) -> None:
        case = workspace.case
        if case.parametric or case.rom.conservative or not case.rom.methods:
            raise InputError(
                f"{workspace.source}: the bounds are for one of rom.methods, without [parameters] or rom.conservative"
            )
        if lipschitz is not None and not 0.0 < lipschitz < np.inf:
            raise InputError(f"--lipschitz should be a positive number, not {lipschitz}")
        self._workspace, self._method, self._lipschitz = workspace, case.rom.methods[0], lipschitz
        folder = workspace.out / "bounds" / folder_name(name or self._method)
        super().__init__(workspace.output, folder, workspace.provenance)

    def make_inputs(self) -> BoundsInputs:
        workspace, case = self._workspace, self._workspace.case
        # The bounds need the whole basis, also for a hyper-reduced method.
        basis = sources.stored_basis(workspace)
        self._source = source = basis if self._method in PROJECTIONS else sources.source_of(workspace, self._method)
        if source.tuning:
            raise InputError(f"{workspace.source}: the bounds are not for a tuned model: choose another method")
        modes = sources.basis_size(workspace, source.metadata)
        self._stepping = stepping_of(case, self._method, source.metadata, modes)._replace(solver=SOLVER)
        inputs = BoundsInputs(
            **scheme_of(case, case.rom_scheme),
            source=source.model or source.basis,
            method=self._method,
            weighting=sources.weighting_hash(workspace, self._method),
            modes=modes,
            dt=self._stepping.dt,
            steps=self._stepping.steps,
            lipschitz=self._lipschitz,
        )
        return sources.with_stored_projection(workspace, self.folder, inputs)

    def claim(self) -> None:
        self._source.warn()
        sources.note_stored_projection(self.folder, self.inputs)
        super().claim()

    def _model(self) -> ReducedOrderModel:
        workspace, metadata = self._workspace, self._source.metadata
        if not self._source.model:
            return sources.load_reduced_model(workspace, self.inputs, self._source, self.inputs.modes)
        with collective_errors(self.comm), open_model(workspace.model_path) as file:
            sample = file.sample(self._method)
        return on_whole_mesh(workspace, sample.weighting, metadata, self.inputs.modes)

    def _write_table(self, bounds: Bounds) -> None:
        columns = {"time": bounds.times, "error": bounds.errors}
        columns |= {f"log10_{name}": values for name, values in bounds.log10.items()}
        columns |= {} if bounds.increment_errors is None else {"increment_error": bounds.increment_errors}
        rows = [dict(zip(columns, row, strict=True)) for row in np.transpose(list(columns.values())).tolist()]
        if rows:
            write_table(self.folder / "bounds.csv", rows)

    def compute(self) -> BoundsSummary:
        inputs, model = self.inputs, self._model()
        run, path = OnlineRun(model, {}, self._stepping), model.metadata.projection.coordinates[:, : inputs.modes]
        states = map(run.trial.state, path[:: -(-len(path) // _STATES)])
        valid = ((state, 0.0) for state in states if not run.system.defect(state))
        product = model.basis.restrict(run.system.nodes).product
        bounds = evaluate_bounds(run, self._lipschitz or estimate_lipschitz(run.system, valid, product, self.comm))
        on_root(self.comm, lambda: self._write_table(bounds))
        summary = BoundsSummary(
            status="failed" if bounds.failure else "completed",
            message=bounds.failure,
            method=inputs.method,
            modes=inputs.modes,
            scheme=inputs.scheme,
            table=inputs.table,
            dt=inputs.dt,
            steps=inputs.steps,
            lipschitz=bounds.lipschitz,
            estimated=self._lipschitz is None,
            unavailable=bounds.unavailable,
            log10_at_end={name: finite(values[-1]) for name, values in bounds.log10.items()},
            error_at_end=finite(bounds.errors[-1]) if len(bounds.errors) else None,
        )
        self.write_summary(summary)
        return summary

    def conclude(self, summary: BoundsSummary) -> BoundsSummary:
        origin = "estimated from below, so the bounds are no proofs" if summary["estimated"] else "as given"
        log.info("Lipschitz constant: %.4g, %s", summary["lipschitz"], origin)
        if summary["error_at_end"] is not None:
            failure = f" (it failed {summary['message']})" if summary["message"] else ""
            log.info("true error at the end: %.3g%s", summary["error_at_end"], failure)
        for bound, value in summary["log10_at_end"].items():
            size = "0" if value is None else f"{10 ** (value % 1):.2f}e{int(value // 1):+03d}"
            log.info("%s at the end: %s", bound, size)
        for bound, reason in summary["unavailable"].items():
            log.info("%s does not hold: %s", bound, reason)
        log.info("Results: %s", self.folder)
        return summary
