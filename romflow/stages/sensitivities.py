"""The stage that differentiates a converged steady run: its outputs' gradients, and for training its tangents."""

import logging
import time
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from romflow.analysis.histories import Table, finite
from romflow.arrays import Floats
from romflow.case.schema import Case
from romflow.errors import SolutionError
from romflow.parallel import collective_errors, on_root
from romflow.pipeline.stage import Stage
from romflow.pipeline.summaries import RunSummary
from romflow.rom.parameters import Values
from romflow.rom.steady.library import TrainingRun
from romflow.rom.steady.sensitivities import STEP, Sensitivities, Solves
from romflow.slabs import ToSlabs
from romflow.stages.columns import in_units
from romflow.stages.flow_models import FlowFamily
from romflow.stages.fom import at_found_angle
from romflow.stages.records import FullRunInputs, SensitivityInputs, probes_of
from romflow.stages.workspace import Workspace
from romflow.store.files import write_json
from romflow.store.segments import read_checkpoint
from romflow.store.steady import load_sensitivities, save_sensitivities

log = logging.getLogger("romflow")

# A linear solve that ends above this share of its first residual is worth a warning.
_DOUBTFUL = 1e-3


class SensitivitySummary(TypedDict):
    """Its forces are those of a unit reference area."""

    status: str
    outputs: dict[str, float]
    gradients: Table
    solves: dict[str, dict[str, Any]]
    ranks: int
    seconds: float


def _steps(case: Case, values: Values) -> dict[str, float]:
    """An angle and a shape may be zero, so theirs are not relative. None is more than its share of a range."""
    steps = {}
    for name, value in values.items():
        size = max(abs(value), 1.0) if name in ("angle_of_attack", "sideslip", *case.shapes) else abs(value)
        steps[name] = STEP * min(size, float(np.ptp(case.design.ranges.get(name, (0.0, size)))))
    return steps


def flow_sensitivities(case: Case, family: FlowFamily, values: Values, state: Floats) -> Sensitivities:
    """Of a converged `state` at the family's rows, for all parameters that have `values`."""
    lifted = np.char.equal(family.problem(values).variable_names, "energy")
    return Sensitivities(family, values, _steps(case, values), state, lifted)


class SensitivityStage(Stage[SensitivityInputs, SensitivitySummary]):
    """For some `parameters` of the run in `fom`. With `fields` it also finds the tangents, and stores both kinds."""

    def __init__(self, workspace: Workspace, parameters: Sequence[str], fields: bool) -> None:
        super().__init__(workspace.output, workspace.out / "sensitivities", workspace.provenance)
        self._workspace, self._parameters, self._fields = workspace, sorted(parameters), fields
        self.result_file = "sensitivities.h5" if fields else "summary.json"

    @classmethod
    def for_training(cls, workspace: Workspace, point: Values) -> "SensitivityStage":
        return cls(workspace.at(point), list(point), fields=True)

    def make_inputs(self) -> SensitivityInputs:
        workspace = self._workspace
        record, summary = workspace.earlier(workspace.out / "fom", FullRunInputs)
        return SensitivityInputs(
            run=record.fingerprint,
            iterations=summary["steps"],
            parameters=self._parameters,
            probes=probes_of(workspace.case),
            fields=self._fields,
        )

    def _work(self, kind: str, solves: Solves) -> dict[str, Any]:
        if not np.isfinite(solves.residual_reduction) and self._fields:
            raise SolutionError(f"the {kind} of {self.folder.parent / 'fom'} are not finite: try rom.methods = 'ecsw'")
        if not solves.residual_reduction <= _DOUBTFUL:
            words = "%s: GMRES lowered the residual of the %s only to %.2g of its start, so they are not accurate"
            log.warning(words, self.label, kind, solves.residual_reduction)
        return {
            "count": solves.solved,
            "gmres_iterations": solves.iterations,
            "residual": finite(solves.residual_reduction),
            "core_seconds": solves.seconds * self.comm.size,
        }

    def compute(self) -> SensitivitySummary:
        workspace, start = self._workspace, time.perf_counter()
        case = on_root(self.comm, lambda: at_found_angle(workspace.case, workspace.out / "fom")).at_unit_area()
        subdomain = workspace.domain.subdomain
        rows, values = subdomain.nodes[: subdomain.rows], case.parameter_values(self._parameters)
        with collective_errors(self.comm):
            checkpoint = read_checkpoint(workspace.out / "fom", rows)
        assert checkpoint
        found = flow_sensitivities(case, FlowFamily.of(workspace, case), values, checkpoint.past[0])
        solves = {"adjoints": found.adjoints()} | ({"tangents": found.tangents()} if self._fields else {})
        work = {kind: self._work(kind, each) for kind, each in solves.items()}
        names, gradients = [column.name for column in workspace.columns], found.gradients(solves["adjoints"].vectors)
        if self._fields:
            gather = ToSlabs(self.comm, rows, 1)
            whole = {kind: np.array(list(map(gather, each.vectors))) for kind, each in solves.items()}
            on_root(self.comm, lambda: save_sensitivities(self.folder / self.result_file, **whole))
        summary = SensitivitySummary(
            status="completed",
            outputs=dict(zip(names, found.outputs.tolist(), strict=True)),
            gradients=gradient_table(names, self._parameters, gradients),
            solves=work,
            ranks=self.comm.size,
            seconds=time.perf_counter() - start,
        )
        self.write_summary(summary)
        counts = " and ".join(f"{each['count']} {kind}" for kind, each in work.items())
        log.info("%s: %s in %.1f s", self.label, counts, summary["seconds"])
        return summary

    def training_run(self, summary: SensitivitySummary) -> TrainingRun:
        """On rank 0, of a finished stage with `fields`."""
        checkpoint = read_checkpoint(self._workspace.out / "fom")
        assert checkpoint
        gradients = [[row[name] for row in summary["gradients"].values()] for name in self._parameters]
        fields = load_sensitivities(self.folder / self.result_file)
        return TrainingRun(checkpoint.past[0], *fields, np.array([*summary["outputs"].values()]), np.array(gradients))


def gradient_table(outputs: Sequence[str], parameters: Sequence[str], gradients: Floats) -> Table:
    """By output and parameter, from a (parameters, outputs) array."""
    rows = zip(outputs, gradients.T, strict=True)
    return {name: dict(zip(parameters, map(finite, row), strict=True)) for name, row in rows}


def with_gradients(workspace: Workspace, summary: RunSummary) -> RunSummary:
    """The `summary` of the case's own full run, which gains the gradients that the case asks for, in its file too."""
    current = summary.copy()
    current.pop("gradients", None)
    if parameters := workspace.case.gradient_parameters:
        stage = SensitivityStage(workspace, parameters, fields=False)
        current["gradients"] = in_units(stage.run()["gradients"], workspace.columns)
        for name, row in current["gradients"].items():
            words = (f"{parameter} {np.nan if slope is None else slope:.6g}" for parameter, slope in row.items())
            log.info("gradient of %s: %s", name, ", ".join(words))
    if current != summary:
        with workspace.output.writing(workspace.out / "fom"):
            on_root(workspace.comm, lambda: write_json(workspace.out / "fom" / "summary.json", dict(current)))
    return current
