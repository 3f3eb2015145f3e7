"""The full runs of a parametric case: at the points that it states, and at those that the error indicator adds."""

import dataclasses
import functools
import logging

from romflow.case.reduction import DEFAULT_METHOD, HYPER_REDUCED
from romflow.case.schema import Case
from romflow.parallel import on_root
from romflow.rom.parameters import Family, Values, label, spread
from romflow.store.files import write_json
from romflow.workflow.fom import run_fom
from romflow.workflow.online import Online, Stepping, run_in_memory
from romflow.workflow.pod import run_pod
from romflow.workflow.records import fingerprint
from romflow.workflow.reduction import on_sample_mesh, on_whole_mesh
from romflow.workflow.results import finite
from romflow.workflow.rom import stored_basis, stored_model
from romflow.workflow.tasks import run_tasks, unfinished
from romflow.workflow.train import run_train
from romflow.workflow.training_run import training_space
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

# For each parameter, a greedy round tries so many points of a steady model, and of an unsteady one.
_STEADY_CANDIDATES, _UNSTEADY_CANDIDATES = 24, 6


def _box(case: Case) -> Family:
    ranges = case.parameters.ranges
    return Family.of([{name: ends[end] for name, ends in ranges.items()} for end in (0, 1)])


def stated_points(case: Case) -> list[Values]:
    """Without parameters, one empty point."""
    settings, dimension = case.parameters, len(case.parameters.ranges)
    if not dimension:
        return [{}]
    if settings.points:
        points = Family.of([{str(name): value for name, value in point.items()} for point in settings.points]).values
    else:
        points = _box(case).from_unit(spread(settings.samples or 3**dimension, dimension))
    return list({label(point): point for point in points}.values())


def run_point(space: Workspace, number: int) -> None:
    run_fom(space.at(stated_points(space.case)[number]))


def missing_points(space: Workspace) -> list[int]:
    return unfinished(space, len(stated_points(space.case)), functools.partial(run_point, space))


def _worst_point(space: Workspace, points: list[Values]) -> Values:
    """Train the case's first method on `points` in this workspace, and find where its indicator is largest."""
    case, folder, box = space.case, space.out / "choice", _box(space.case)
    method, modes = (case.rom.methods or (DEFAULT_METHOD,))[0], run_pod(space, points)["modes"]
    if hyper := method in HYPER_REDUCED:
        run_train(space)
    source, pedigree = stored_model(space, method) if hyper else stored_basis(space)
    count = len(box.names) * (_STEADY_CANDIDATES if case.time.steady else _UNSTEADY_CANDIDATES)
    candidates = box.from_unit(spread(count, len(box.names), box.unit(points)))
    with space.stage(folder, {"model": fingerprint(source), "method": method, "candidates": candidates}) as summary:
        if not summary:
            space.output.begin(folder)
            plain = training_space(space, {}, pedigree.projection.times[-1])
            if hyper:
                reduction = on_sample_mesh(space.model_path, plain.case, method, modes, space.comm)
            else:
                reduction = on_whole_mesh(plain, method, modes)
            stepping = Stepping.of(plain.case, method, pedigree, modes)
            values = []
            for point in candidates:
                space.output.begin(folder)
                values.append(run_in_memory(Online(reduction, plain.case.at(point), stepping)).indicator)
            summary = {"status": "completed", "point": candidates[values.index(max(values))]}
            summary["indicators"] = [finite(value) for value in values]
            on_root(space.comm, functools.partial(write_json, folder / "summary.json", summary))
    log.info("%s: the indicator is worst at %s", space.output.label(space.out), label(summary["point"]))
    return summary["point"]


def training_points(space: Workspace, jobs: int = 1) -> list[Values]:
    """Run the full model at every training point that lacks it. For a case without parameters, run nothing."""
    points = stated_points(space.case)
    if space.case.parametric:
        missing = missing_points(space)
        log.info("points: %d of %d full runs are stored", len(points) - len(missing), len(points))
        run_tasks(space, "train", missing, functools.partial(run_point, space), jobs)
    for number in range(space.case.parameters.greedy):
        points.append(_worst_point(dataclasses.replace(space, out=space.out / "greedy" / str(number + 1)), points))
        run_fom(space.at(points[-1]))
    return points
