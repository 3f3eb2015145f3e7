"""A prediction of the DWR model as a job of one step. Rank 0 makes it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.pipeline.runs import Job
from romflow.results.surface import write_surface
from romflow.rom.parameters import Values
from romflow.rom.steady.model import DWR
from romflow.stages.columns import references
from romflow.stages.steady_predictor import Answer, SteadyPredictor
from romflow.stages.workspace import Workspace
from romflow.stepping.march import Level


class SteadyPredictionJob(Job):
    """Its snapshots are whole states: the interpolated one, and the predicted one. It has no coordinates."""

    def __init__(self, workspace: Workspace, point: Values) -> None:
        self._comm, self._case, self._point = workspace.comm, workspace.case, point
        self.columns = [column.name for column in workspace.columns]
        self._answer: Answer | None = None

        def prepare() -> dict[str, int]:
            self._predictor = predictor = SteadyPredictor(workspace.model_path, workspace.case)
            self._first_guess, self._first_state = predictor.first_guess(point)
            nodes = len(self._first_state)
            return {"nodes": nodes, "sample_nodes": nodes, "modes": predictor.model.modes}

        self.facts = {"method": DWR, **on_root(self._comm, prepare), "scheme": "steady"}

    def first_state(self) -> Floats:
        return np.zeros(1)

    def _predict(self) -> dict[str, object]:
        try:
            self._answer = answer = self._predictor.predict(self._point, self._case.rom.accuracy)
        except SolutionError as error:
            raise SolutionError(f"to find a steady state: {error}") from None
        return {"outputs": answer.outputs, "answered_by": answer.answered_by, "indicator": answer.indicator} | (
            {"note": answer.note} if answer.note else {}
        )

    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        # A job that was stopped after its step has stored neither the errors nor the surface.
        self.facts |= on_root(self._comm, self._predict) | references(dict(self._case.flow))
        if start.step == 0:
            yield Level(1, 1.0, start.past)

    def measure(self, level: Level) -> Floats:
        if self._comm.rank != 0:
            return np.zeros(len(self.columns))
        return self._answer.history[1] if self._answer else self._first_guess

    def snapshots(self, level: Level) -> list[Floats]:
        if self._comm.rank != 0:
            return []
        return [self._answer.prediction.state if self._answer else self._first_state]

    def finish(self, folder: Path, level: Level) -> None:
        def write() -> dict[str, object]:
            if not self._answer:
                return {}
            write_surface(folder, *self._predictor.walls(self._answer.prediction), MPI.COMM_SELF)
            return {"gradients": self._predictor.gradients(self._answer.prediction)}

        self.facts |= on_root(self._comm, write)
