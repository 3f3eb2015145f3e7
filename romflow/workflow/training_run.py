"""The run whose snapshots give the residual basis."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from romflow.arrays import Floats
from romflow.parallel import RowGatherer, on_root, total
from romflow.rom.model import Iteration
from romflow.rom.training import Replay, iteration_snapshots, random_directions
from romflow.stepping.march import Level, march
from romflow.stepping.schemes import SCHEMES
from romflow.store.spaces import load_projection
from romflow.workflow.pod import basis_path
from romflow.workflow.records import Inputs, fingerprint
from romflow.workflow.rom import ReducedJob, Stepping, whole_mesh_parts
from romflow.workflow.running import Job, raise_failure, run_job
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")


class _LspgJob(ReducedJob):
    def __init__(self, space: Workspace, stepping: Stepping, modes: int) -> None:
        parts = whole_mesh_parts(space, "lspg", modes)
        super().__init__(space, parts, stepping, {"training": space.case.hyper.training})
        self._gather = RowGatherer(space.comm, parts.system.nodes[: parts.system.rows])
        self._residuals_only = space.case.hyper.training == "lspg-residuals"
        self._iterations: list[Iteration] = []
        self._model.observer = self._iterations.append

    def snapshots(self, level: Level) -> list[Floats]:
        vectors = [iteration.residual for iteration in self._iterations]
        if vectors and not self._residuals_only:
            directions = random_directions(level.step, self._stepping.steps, len(level.past[0]))
            vectors = iteration_snapshots(self._iterations[-1], directions) if len(directions) else []
        self._iterations.clear()
        return [self._gather(vector) for vector in vectors]


class _ProjectionJob(Job):
    columns = ()

    def __init__(self, space: Workspace, stepping: Stepping, times: Floats, coordinates: Floats) -> None:
        self._comm, self._stepping, self._modes = space.comm, stepping, coordinates.shape[1]
        parts = whole_mesh_parts(space, "lspg", self._modes)
        self._replay = Replay(parts.system, parts.space, times, coordinates)
        self._gather = RowGatherer(space.comm, parts.system.nodes[: parts.system.rows])
        self.facts = parts.facts | {"training": "projection", "modes": self._modes, "dt": stepping.dt}

    def first_state(self) -> Floats:
        return np.zeros(self._modes)

    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        return march(self._replay, SCHEMES[self._stepping.scheme], self._stepping.dt, start, self._stepping.steps)

    def measure(self, level: Level) -> Floats:
        return np.zeros(0)

    def snapshots(self, level: Level) -> list[Floats]:
        directions = random_directions(level.step, self._stepping.steps, self._modes)
        vectors = self._replay.snapshots(directions) if level.step and len(directions) else []
        # A projection may have negative pressure somewhere, and then gives nothing.
        if not np.isfinite(total(self._comm, np.array([np.sum(vectors)]))[0]):
            return []
        return [self._gather(vector) for vector in vectors]


def training_folder(space: Workspace) -> Path:
    return space.out / "train" / "run"


def run_training(space: Workspace, basis: Inputs, modes: int) -> Inputs:
    """Run what is missing, and return all that the stored snapshots depend on."""
    case, folder = space.case, training_folder(space)
    times, coordinates = on_root(space.comm, lambda: load_projection(basis_path(space)))
    stepping = Stepping.of(case, "lspg", case.hyper.dt, times[-1])
    inputs = {"physics": basis["physics"], "probes": space.probes, "fom": basis["fom"], "basis": fingerprint(basis)}
    inputs |= {"rom": stepping.inputs, "hyper": {"training": case.hyper.training}}

    def make_job() -> Job:
        if case.hyper.training == "projection":
            return _ProjectionJob(space, stepping, times, coordinates)
        return _LspgJob(space, stepping, modes)

    summary = run_job(space, folder, inputs, stepping.steps, make_job)
    if summary["steps"] < modes:
        raise_failure(folder, summary)
    if summary["status"] == "failed":
        log.warning("the training run failed %s; using its first %d steps", summary["message"], summary["steps"])
    return inputs | {"steps": summary["steps"]}
