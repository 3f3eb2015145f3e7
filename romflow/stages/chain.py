"""Several stages, one after another."""

import logging

from romflow.case.reduction import is_trained
from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.pipeline.slurm import SlurmJob, Submission, submit
from romflow.pipeline.summaries import RunSummary
from romflow.results.tables import NamedRun
from romflow.stages.baselines import coarse_full_runs, fitted_baselines
from romflow.stages.fom import fom_completed, run_fom
from romflow.stages.model_file import ModelSummary
from romflow.stages.pod import BasisSummary, PodStage
from romflow.stages.points import missing_points, stored_points, training_points
from romflow.stages.rom import RomStage
from romflow.stages.sensitivities import with_gradients
from romflow.stages.train import run_train, train_finished
from romflow.stages.workspace import Workspace
from romflow.store.histories import read_history

log = logging.getLogger("romflow")


def make_basis(workspace: Workspace, jobs: int = 1) -> BasisSummary:
    return PodStage(workspace, training_points(workspace, jobs)).run()


def basis_finished(workspace: Workspace) -> bool:
    points = stored_points(workspace)
    return points is not None and PodStage(workspace, points).finished()


def make_model(workspace: Workspace, jobs: int = 1) -> ModelSummary:
    """A parametric case's full runs are part of its training. So is its basis, and that of a case with an accuracy."""
    if workspace.case.parametric or workspace.case.tunes:
        make_basis(workspace, jobs)
    return run_train(workspace, strict=True)


def model_finished(workspace: Workspace) -> bool:
    return basis_finished(workspace) and train_finished(workspace)


def submit_training(workspace: Workspace, dry_run: bool) -> None:
    """The missing full runs as a SLURM array, and then the rest of `make_model`."""
    job = SlurmJob(workspace.case.slurm.ranks)
    submission = Submission("train", workspace.command("train"), None, job, missing_points(workspace), job)
    on_root(workspace.comm, lambda: submit(submission, workspace.case.slurm, workspace.output.root / "slurm", dry_run))


def run_offline(workspace: Workspace, basis: bool, training: bool, jobs: int = 1) -> tuple[RunSummary, bool]:
    """The full run and the wanted stages after it. Returns the first's summary, and whether training has failed."""
    full = with_gradients(workspace, run_fom(workspace))
    if basis:
        make_basis(workspace, jobs)
    try:
        if training:
            run_train(workspace)
    except SolutionError as error:
        log.warning("no model could be trained: %s", error)
        return full, True
    return full, False


def offline_finished(workspace: Workspace, basis: bool, training: bool) -> bool:
    if not fom_completed(workspace):
        return False
    return model_finished(workspace) if training else not basis or basis_finished(workspace)


def run_all(workspace: Workspace, jobs: int = 1) -> dict[str, RunSummary]:
    """Every stage that the case names. Returns the summaries of the full run, as `fom`, and of each method's.

    A reduced model that blows up is a result: it is recorded, and the others still run.
    """
    case, reduced = workspace.case, {}
    full, untrained = run_offline(workspace, case.wants_basis, case.wants_training, jobs)
    for method in case.methods:
        if not (untrained and is_trained(method)):
            reduced[method] = summary = RomStage(workspace, method).run()
            if summary["status"] == "failed":
                log.warning("%s failed %s", method, summary["message"])
    if reduced:
        # Matplotlib is slow to load, and the other commands do without it.
        from romflow.results.comparison import compare

        coarse = coarse_full_runs(workspace, reduced.values()) if case.wants_baselines else []

        workspace.domain.prepare()

        def write() -> None:
            runs = [NamedRun(name, each, read_history(workspace.out / "rom" / name)) for name, each in reduced.items()]
            compare(
                case, workspace.out, full, runs, coarse + fitted_baselines(workspace) if case.wants_baselines else []
            )

        with workspace.output.writing(workspace.out / "comparison.csv"):
            on_root(workspace.comm, write)
    return {"fom": full} | reduced
