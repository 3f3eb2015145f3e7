"""The full model's stages: the steady start-up, the transient, and the run that makes the snapshots."""

import functools
import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from romflow.analysis.histories import History, statistics
from romflow.arrays import Floats, Ints
from romflow.case.schema import Case
from romflow.flow.doubts import expected_doubts, resolved_walls
from romflow.flow.outputs import Outputs, output_submesh
from romflow.parallel import allreduce, collective_errors, on_root
from romflow.pipeline.run_stage import RunStage, raise_failure
from romflow.pipeline.runs import Job
from romflow.pipeline.summaries import RunSummary
from romflow.results.surface import write_forces
from romflow.solvers.steady import LARGEST_CFL
from romflow.stages.first_states import given_state, neighbours_state, solution_digest
from romflow.stages.flow_jobs import UnsteadyJob
from romflow.stages.records import FullRunInputs, SnapshotInputs, StartupInputs, TimeInputs, scheme_of
from romflow.stages.steady_flow_job import Goal, SteadyJob
from romflow.stages.trim import ANGLE
from romflow.stages.workspace import Workspace
from romflow.stepping.march import step_count
from romflow.store.files import read_json
from romflow.store.histories import read_history
from romflow.store.segments import LastState, Snapshots, read_checkpoint

log = logging.getLogger("romflow")

_STEADY = TimeInputs(scheme="steady")


class Variant(NamedTuple):
    """A run from the full model's state at time 0 with other time stepping. It stores no snapshots."""

    folder: Path
    scheme: str
    dt: float
    end: float | None


class FullRun(RunStage[FullRunInputs]):
    """A run of the full model from the end of the one `before` it, or from the case's start. As it is, a transient."""

    def __init__(self, workspace: Workspace, folder: Path, steps: int, before: "FullRun | None", **inputs: Any) -> None:
        super().__init__(workspace.output, folder, workspace.provenance)
        self._workspace, self._inputs, self._before = workspace, inputs, before
        self.steps, self.columns, case = steps, workspace.columns, workspace.case
        self.effort = {
            "tolerance": case.time.relative_tolerance,
            "max_iterations": case.time.iteration_limit,
            "petsc_options": case.solver.petsc_options,
        } | ({"force_tolerance": case.time.force_tolerance} if case.time.force_tolerance else {})

    def make_inputs(self) -> FullRunInputs:
        solution = on_root(self.comm, lambda: solution_digest(self._workspace))
        startup = self._inputs["startup"].model_copy(update={"solution": solution})
        return FullRunInputs(physics=self._workspace.physics(), **self._inputs | {"startup": startup})

    def first_state(self, rows: Ints) -> Floats | None:
        if not self._before:
            return given_state(self._workspace, self._workspace.problem(), rows)
        with collective_errors(self.comm):
            stored = read_checkpoint(self._before.folder, rows)
        return stored.past[0] if stored else None

    def make_job(self) -> Job:
        time = self.inputs.time
        assert time.dt
        return UnsteadyJob(self._workspace, self.first_state, time.scheme, self.steps, time.dt, self.inputs.snapshots)

    def conclude(self, summary: RunSummary) -> RunSummary:
        on_root(self.comm, lambda: write_forces(self.folder, self._workspace.case.flow))
        return super().conclude(summary)


class _SteadyStartup(FullRun):
    def make_job(self) -> Job:
        problem, cfl = self._workspace.problem().for_steady_startup(), self._workspace.case.startup.cfl
        return SteadyJob(self._workspace, problem, self.first_state, self.steps, None, cfl)


class _MainRun(FullRun):
    """Its outputs are results, so it has their statistics, and a new one is measured from its states."""

    def amended(self, summary: RunSummary) -> RunSummary:
        return {**summary, "outputs": statistics(read_history(self.folder), self.steps_are_a_limit)}

    def conclude(self, summary: RunSummary) -> RunSummary:
        for warning in summary.get("warnings", ()):
            log.warning("%s: %s", self.label, warning)
        return super().conclude(summary)

    def remeasure(self) -> History | None:
        snapshots, last = on_root(self.comm, lambda: (Snapshots(self.folder), LastState(self.folder)))
        if len(snapshots.times) < 2 and not self.steps_are_a_limit:
            return None
        sources, domain = [snapshots] if last.times[0] in snapshots.times else [snapshots, last], self._workspace.domain
        case = on_root(self.comm, lambda: at_found_angle(self._workspace.case, self.folder))
        problem, probes, subdomain = case.problem(domain.facts.dimension), domain.facts.probes, domain.subdomain
        with collective_errors(self.comm):
            outputs = Outputs(problem, output_submesh(problem, subdomain, probes), probes)
            shares = np.array([outputs.measure(state) for source in sources for state in source.at(outputs.nodes)])
        times = np.concatenate([source.times for source in sources])
        return {"time": times} | dict(zip(outputs.names, allreduce(self.comm, shares).T, strict=True))


def at_found_angle(case: Case, folder: Path) -> Case:
    """The case at the angle of attack that the run in `folder` has found for its target lift, if it has one."""
    summary = read_json(folder / "summary.json") if case.flow.target_cl is not None else None
    return case.at({ANGLE: summary[ANGLE]}) if summary and ANGLE in summary else case


class _SteadyRun(_MainRun):
    steps_are_a_limit = True

    def _goal(self) -> Goal:
        case = self._workspace.case
        return Goal(case.time.relative_tolerance, case.time.force_tolerance, case.flow.target_cl)

    def first_state(self, rows: Ints) -> Floats | None:
        given = super().first_state(rows)
        return neighbours_state(self._workspace, self.inputs, rows) if given is None else given

    def make_job(self) -> Job:
        workspace = self._workspace
        job = SteadyJob(workspace, workspace.problem(), self.first_state, self.steps, self._goal(), LARGEST_CFL)
        job.remember(on_root(self.comm, lambda: read_history(self.folder)))
        return job

    def has_reached_its_end(self, summary: RunSummary) -> bool:
        tolerance, force_tolerance, lift = self._goal()
        converged = summary["residual"] <= tolerance and (lift is None or "settled" not in summary)
        return converged or summary.get("settled", math.inf) <= (force_tolerance or 0.0)

    def outcome(self, summary: RunSummary) -> str:
        verb = "converged" if summary["status"] == "completed" else summary["status"]
        reason = ", with settled forces," * ("settled" in summary)
        return f"{verb}{reason} after {summary['steps']} iterations in {summary['solve_seconds']:.1f} s"

    def conclude(self, summary: RunSummary) -> RunSummary:
        summary = super().conclude(summary)
        if summary["status"] == "completed":
            values = {name: row["value"] for name, row in summary["outputs"].items() if row["value"] is not None}
            words = "  ".join(f"{name} {value:.6g}" for name, value in values.items())
            log.info("%s: converged at a residual of %.1e:  %s", self.label, summary["residual"], words)
        return summary


def fom_stages(workspace: Workspace, variant: Variant | None = None) -> list[FullRun]:
    """Each starts from the end of the one before. The last is the full model's own run, or the `variant`."""
    case, out, startup = workspace.case, workspace.out, StartupInputs()
    time, cfl = case.time, case.startup.cfl
    stages: list[FullRun] = []

    def add(kind: type[FullRun], folder: Path, steps: int, **inputs: Any) -> None:
        stages.append(kind(workspace, folder, steps, stages[-1] if stages else None, startup=startup, **inputs))

    def stepping(scheme: str, dt: float) -> TimeInputs:
        return TimeInputs(**scheme_of(case, scheme), dt=dt, tolerance=time.relative_tolerance)

    if iterations := case.startup.steady_iterations:
        form = case.space.low_mach_form(time.steady) if case.space.revision > 1 else None
        add(_SteadyStartup, out / "startup" / "steady", iterations, time=_STEADY, cfl=cfl, low_mach=form)
        startup = StartupInputs(steady_iterations=iterations, cfl=cfl)
    if time.steady:
        lift = None if case.flow.target_cl is None else case.flow.target_cl * case.flow.reference_area
        add(_SteadyRun, out / "fom", time.iteration_limit, time=_STEADY, lift=lift)
        return stages

    assert time.dt and time.end
    first_dt = case.startup.dt or time.dt
    if steps := step_count(case.startup.transient, first_dt):
        transient = stepping(time.scheme, first_dt)
        add(FullRun, out / "startup" / "transient", steps, time=transient)
        startup = startup.model_copy(update={"transient_steps": steps, "transient": transient})
    folder, scheme, dt, end = variant or Variant(out / "fom", time.scheme, time.dt, time.end)
    snapshots = SnapshotInputs(**dict(case.snapshots)) if case.snapshots.every and not variant else SnapshotInputs()
    add(_MainRun, folder, step_count(end or time.end, dt), time=stepping(scheme, dt), snapshots=snapshots)
    return stages


def fom_completed(workspace: Workspace) -> bool:
    """Whether the start-up and the full model are stored, and none of them has failed."""
    return all((summary := stage.stored()) and summary["status"] == "completed" for stage in fom_stages(workspace))


def _warn_early(workspace: Workspace) -> None:
    """An unsteady run may take days to find the same, and one in a closed domain may never end."""
    if (problem := workspace.problem()).steady and not problem.closed:
        return
    walls = functools.partial(workspace.domain.surface, resolved_walls(problem), layers=1)
    for doubt in on_root(workspace.comm, lambda: list(expected_doubts(problem, walls().mesh))):
        log.warning("%s", doubt)


def run_fom(workspace: Workspace, variant: Variant | None = None) -> RunSummary:
    """Run what is missing of the start-up and the full model. A variant's own failure is a result, not an error."""
    *startup, main = fom_stages(workspace, variant)
    if not (variant or main.stored()):
        _warn_early(workspace)
    for stage in startup:
        raise_failure(stage.folder, stage.run())
    summary = main.run()
    if variant is None:
        raise_failure(main.folder, summary)
    return summary
