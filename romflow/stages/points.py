"""The full runs of a parametric case: at the points that it states, and at those that the expected error adds."""

import dataclasses
import functools
import logging
import math
from typing import TypedDict

from romflow.analysis.histories import finite
from romflow.case.reduction import is_trained
from romflow.case.schema import Case
from romflow.errors import InputError, SolutionError
from romflow.parallel import on_root
from romflow.pipeline.stage import Stage
from romflow.pipeline.tasks import run_tasks
from romflow.rom.hyper import DEFAULT_METHOD
from romflow.rom.offline.greedy import candidate_points, worst_point
from romflow.rom.parameters import Values, label
from romflow.rom.steady.model import DWR
from romflow.stages.fom import fom_completed, fom_stages, run_fom
from romflow.stages.pod import PodStage
from romflow.stages.records import ChoiceInputs, ProjectionInputs
from romflow.stages.sensitivities import SensitivityStage
from romflow.stages.sources import load_reduced_model, source_of
from romflow.stages.steady_predictor import SteadyPredictor
from romflow.stages.train import run_train, train_finished
from romflow.stages.training_run import training_dt
from romflow.stages.workspace import Workspace

log = logging.getLogger("romflow")


class ChoiceSummary(TypedDict):
    status: str
    point: Values
    indicators: list[float | None]  #: for the DWR model, the largest estimated error as a share of its range


class GreedyRound(Stage[ChoiceInputs, ChoiceSummary]):
    """Trains the case's first method on some `points` in `greedy/NUMBER`, and finds where it expects the most error."""

    def __init__(self, workspace: Workspace, number: int, points: list[Values]) -> None:
        case = workspace.case
        self._points, self._method = (
            list(points),
            DWR if case.steady_accuracy else (case.rom.methods or (DEFAULT_METHOD,))[0],
        )
        if self._method == DWR:
            alone = {"rom": case.rom.replaced({"methods": (DWR,)}), "hyper": case.hyper.replaced({"spare_methods": ()})}
            case = case.model_copy(update=alone)
        elif case.tunes:
            # The indicator needs no tuned model.
            case = case.model_copy(update={"rom": case.rom.replaced({"accuracy": None, "modes": None})})
        self._workspace = workspace = dataclasses.replace(
            workspace, case=case, out=workspace.out / "greedy" / str(number)
        )
        super().__init__(workspace.output, workspace.out / "choice", workspace.provenance)

    def make_inputs(self) -> ChoiceInputs:
        case, self._source = self._workspace.case, source_of(self._workspace, self._method)
        return ChoiceInputs(
            model=self._source.model or self._source.basis,
            method=self._method,
            candidates=candidate_points(case.design.box, self._points, case.time.steady),
            accuracy=case.steady_accuracy,
        )

    def _estimated_errors(self) -> list[float]:
        """On rank 0."""
        model, errors = SteadyPredictor(self._workspace.model_path, self._workspace.case).model, []
        for values in self.inputs.candidates:
            self.output.allow_stop(self.folder, alone=True)
            try:
                errors.append(float(model.predict(values, self.inputs.accuracy).estimate.errors.max()))
            except SolutionError:
                errors.append(math.inf)
            except InputError:
                # A shape that folds a cell can be no training point.
                errors.append(0.0)
        return errors

    def compute(self) -> ChoiceSummary:
        workspace, source, candidates = self._workspace, self._source, self.inputs.candidates
        if self._method == DWR:
            indicators = on_root(self.comm, self._estimated_errors)
            point = candidates[indicators.index(max(indicators))]
        else:
            model = load_reduced_model(workspace, ProjectionInputs(method=self._method), source, source.metadata.size)
            allow_stop = functools.partial(self.output.allow_stop, self.folder)
            point, indicators = worst_point(model, self._method, training_dt(workspace), candidates, allow_stop)
        summary = ChoiceSummary(status="completed", point=point, indicators=list(map(finite, indicators)))
        self.write_summary(summary)
        return summary

    def stored(self) -> ChoiceSummary | None:
        ready = PodStage(self._workspace, self._points).finished()
        ready = ready and (not is_trained(self._method) or train_finished(self._workspace))
        return super().stored() if ready else None

    def run(self) -> ChoiceSummary:
        PodStage(self._workspace, self._points).run()
        if is_trained(self._method):
            run_train(self._workspace, quiet=True)
        summary = super().run()
        worst = (
            f"estimated error is largest, {_largest(summary):.3%} of a range,"
            if self._method == DWR
            else "indicator is worst"
        )
        log.info("%s: the %s at %s", self.output.label(self._workspace.out), worst, label(summary["point"]))
        return summary


def _largest(choice: ChoiceSummary) -> float:
    return max(math.inf if each is None else each for each in choice["indicators"])


def _rounds(case: Case) -> range:
    """For an accuracy, one more round judges the last point."""
    return range(1, case.greedy_limit + 1 + bool(case.steady_accuracy))


def _adds_a_point(case: Case, number: int, choice: ChoiceSummary) -> bool:
    return number <= case.greedy_limit and _largest(choice) > (case.steady_accuracy or -math.inf)


def _sensitivities(workspace: Workspace, point: Values) -> list[SensitivityStage]:
    return [SensitivityStage.for_training(workspace, point)] if DWR in workspace.case.rom.methods else []


def _run_at(workspace: Workspace, point: Values) -> None:
    run_fom(workspace.at(point))
    for stage in _sensitivities(workspace, point):
        stage.run()


def _is_run(workspace: Workspace, point: Values) -> bool:
    return fom_completed(workspace.at(point)) and all(stage.finished() for stage in _sensitivities(workspace, point))


def run_point(workspace: Workspace, number: int) -> None:
    _run_at(workspace, workspace.case.design.stated_points[number])


def missing_points(workspace: Workspace) -> list[int]:
    """The stated points of a parametric case that lack their full run, or its tangents and adjoints."""
    points = workspace.case.design.stated_points if workspace.case.parametric else []
    return [number for number, point in enumerate(points) if not _is_run(workspace, point)]


def stored_points(workspace: Workspace) -> list[Values] | None:
    """All training points, if `training_points` would have nothing to do."""
    points = workspace.case.design.stated_points
    if missing_points(workspace):
        return None
    for number in _rounds(workspace.case):
        choice = GreedyRound(workspace, number, points).stored()
        if choice and not _adds_a_point(workspace.case, number, choice):
            break
        if choice is None or not _is_run(workspace, choice["point"]):
            return None
        points.append(choice["point"])
    return points


def _tell_accuracy(accuracy: float, largest: float, runs: int) -> None:
    if largest <= accuracy:
        log.info("points: with %d runs, no estimated error is above rom.accuracy = %g", runs, accuracy)
    else:
        log.warning(
            "with %d runs an estimated error is still %.3g, above rom.accuracy = %g, and the full solver will finish "
            "such predictions. A larger parameters.greedy adds more runs",
            *(runs, largest, accuracy),
        )


def training_points(workspace: Workspace, jobs: int = 1) -> list[Values]:
    """Run the full model at every training point that lacks it. For a case without parameters, run nothing."""
    points = workspace.case.design.stated_points
    if workspace.case.parametric:
        missing = missing_points(workspace)
        stored = len(points) - sum(not fom_completed(workspace.at(points[number])) for number in missing)
        log.info("points: %d of %d full runs are stored", stored, len(points))
        run_tasks(workspace.output, workspace.command("train"), missing, functools.partial(run_point, workspace), jobs)
        for point in points:
            for stage in fom_stages(workspace.at(point)):
                stage.rescale()
    for number in _rounds(case := workspace.case):
        choice = GreedyRound(workspace, number, points).run()
        if not _adds_a_point(case, number, choice):
            _tell_accuracy(case.steady_accuracy or 0.0, _largest(choice), len(points))
            break
        points.append(choice["point"])
        _run_at(workspace, points[-1])
    return points
