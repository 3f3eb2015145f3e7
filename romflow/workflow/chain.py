"""Every stage that a case names, one after another."""

import logging
from collections.abc import Collection

from romflow.case.reduction import HYPER_REDUCED
from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.workflow.comparison import compare
from romflow.workflow.fom import run_fom
from romflow.workflow.pod import run_pod
from romflow.workflow.points import training_points
from romflow.workflow.rom import run_rom
from romflow.workflow.train import run_train
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")


def make_basis(space: Workspace, jobs: int = 1) -> None:
    run_pod(space, training_points(space, jobs))


def make_model(space: Workspace, jobs: int = 1) -> None:
    """A parametric case's full runs and its basis are part of its training."""
    if space.case.parametric:
        make_basis(space, jobs)
    run_train(space, strict=True)


def run_offline(space: Workspace, basis: bool, training: bool, jobs: int = 1) -> Collection[str]:
    """The full run and the wanted stages after it. Returns the methods that could not be trained."""
    run_fom(space)
    if basis:
        make_basis(space, jobs)
    try:
        if training:
            run_train(space)
    except SolutionError as error:
        log.warning("no hyper-reduced model could be trained: %s", error)
        return HYPER_REDUCED
    return ()


def run_all(space: Workspace, jobs: int = 1) -> None:
    """A reduced model that blows up is a result: it is recorded, and the others still run."""
    case, reduced = space.case, {}
    untrained = run_offline(space, case.wants_basis, case.wants_training, jobs)
    for method in case.methods:
        if method not in untrained:
            reduced[str(method)] = summary = run_rom(space, method)
            if summary["status"] == "failed":
                log.warning("%s failed %s", method, summary["message"])
    if reduced:
        with space.output.writing(space.out / "comparison.csv"):
            on_root(space.comm, lambda: compare(space.case, space.out, reduced))
