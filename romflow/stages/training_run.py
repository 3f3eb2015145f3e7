"""The stages whose snapshots train the hyper-reduced models: one for each full run, or one for all steady ones."""

import functools
import logging
from collections.abc import Callable

from romflow.analysis.histories import History
from romflow.pipeline.run_stage import RunStage, raise_failure
from romflow.pipeline.runs import Job
from romflow.pipeline.summaries import RunSummary
from romflow.rom.offline.training_runs import RECIPES, training_run, training_steps
from romflow.rom.online import ReducedOrderModel
from romflow.rom.weighting import lspg
from romflow.stages.flow_models import on_whole_mesh
from romflow.stages.records import TrainingRunInputs
from romflow.stages.reduced_job import ReducedJob
from romflow.stages.sources import Source
from romflow.stages.workspace import Workspace

log = logging.getLogger("romflow")


def training_dt(workspace: Workspace) -> float:
    case = workspace.case
    return 1.0 if case.time.steady else case.hyper.dt or case.time.dt or 1.0


class TrainingRunStage(RunStage[TrainingRunInputs]):
    """Its settings are the same whatever `[rom]` says."""

    def __init__(
        self,
        workspace: Workspace,
        source: Source,
        model: Callable[[], ReducedOrderModel],
        number: int,
        steps: list[int],
    ) -> None:
        folder = workspace.out / "train" / (f"run-{number}" if len(steps) > 1 else "run")
        super().__init__(workspace.output, folder, workspace.provenance)
        self._workspace, self._source, self._model, self._number = workspace, source, model, number
        self._solves = source.metadata.steady or RECIPES[workspace.case.hyper.training].solves
        self.steps, self.columns = steps[number], workspace.columns if self._solves else []

    def make_inputs(self) -> TrainingRunInputs:
        recipe, dt = self._workspace.case.hyper.training, training_dt(self._workspace)
        return TrainingRunInputs(**self._source.lineage.lineage(), basis=self._source.basis, training=recipe, dt=dt)

    def make_job(self) -> Job:
        domain, run = (
            self._workspace.domain,
            training_run(self._model(), self.inputs.training, self.inputs.dt, self._number),
        )
        rows = domain.subdomain.nodes[: domain.subdomain.rows]
        return ReducedJob(run, {"nodes": domain.facts.nodes, "modes": self._source.metadata.size}, self.comm, rows)

    def remeasure(self) -> History | None:
        """Only a steady model's check compares with its training run's outputs."""
        return None if self._source.metadata.steady else {}

    def conclude(self, summary: RunSummary) -> RunSummary:
        if summary["steps"] < self._source.metadata.size:
            raise_failure(self.folder, summary)
        if summary["status"] == "failed":
            log.warning("the training run failed %s; using its first %d steps", summary["message"], summary["steps"])
        return super().conclude(summary)


def training_run_stages(workspace: Workspace, source: Source) -> list[TrainingRunStage]:
    metadata = source.metadata
    model = functools.cache(lambda: on_whole_mesh(workspace, lspg, metadata, metadata.size))
    steps = training_steps(metadata, training_dt(workspace))
    return [TrainingRunStage(workspace, source, model, number, steps) for number in range(len(steps))]
