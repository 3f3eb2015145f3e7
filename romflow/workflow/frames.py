"""Stored results as fields on the whole mesh, a few frames at a time. On rank 0."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.flow.fields import FlowFields, named_variables
from romflow.mesh.mesh import Mesh
from romflow.store.files import read_json
from romflow.store.segments import LastState, Snapshots, last_step
from romflow.store.spaces import trial_space_pieces
from romflow.workflow.records import fingerprint, stored_inputs
from romflow.workflow.workspace import Workspace

Frames = Iterator[tuple[float, dict[str, np.ndarray]]]
# One pass over the basis gives this many frames.
_BATCH = 16
_COMPARED = ("density", "velocity", "pressure")


def _snapshot(snapshots: Snapshots, index: int) -> Floats:
    return next(snapshots.read(chosen=slice(index, index + 1)))[0]


def _interpolated(snapshots: Snapshots, time: float) -> Floats | None:
    """The state at `time`, linear between snapshots. None beyond the last."""
    if time > snapshots.times[-1] * (1.0 + 1e-12):
        return None
    index, share = divmod(round(float(np.interp(time, snapshots.times, np.arange(len(snapshots.times)))), 9), 1.0)
    before = _snapshot(snapshots, int(index))
    return before + share * (_snapshot(snapshots, int(index) + 1) - before) if share else before


def stored_states(folder: Path) -> Snapshots:
    """A full run's snapshots, or the last state of one that has none."""
    snapshots = Snapshots(folder)
    return snapshots if len(snapshots.times) or last_step(folder) < 0 else LastState(folder)


class StoredFields:
    """Construct it on all ranks."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._problem = space, space.problem()

    @cached_property
    def mesh(self) -> Mesh:
        return self._space.domain.stored_mesh()

    def full_model(self, folder: Path, chosen: slice) -> Frames:
        snapshots, fields = stored_states(folder), self._fields_of(folder)
        for index in range(len(snapshots.times))[chosen]:
            yield snapshots.times[index], fields(_snapshot(snapshots, index))

    def _fields_of(self, folder: Path) -> FlowFields:
        """For the flow that the run in `folder` was of, whose parameters may differ from the case's."""
        record = read_json(folder / "record.json")
        assert record
        return FlowFields(self._space.case.at(record["case"]["flow"]).problem(self.mesh.dimension), self.mesh)

    def _combinations(self, coordinates: Floats, uniform: Floats | None) -> Iterator[Floats]:
        """The state for each row of `coordinates`, or without a `uniform` state the displacement from the origin."""
        for start in range(0, len(coordinates), _BATCH):
            pieces = [
                piece.scales[:, None] * (piece.modes @ coordinates[start : start + _BATCH].T)
                + (0.0 if uniform is None else piece.around(uniform).origin[:, :, None])
                for piece in trial_space_pieces(self._space.basis_path, coordinates.shape[1])
            ]
            yield from np.moveaxis(np.concatenate(pieces), 2, 0)

    def modes(self, numbers: list[int] | None = None) -> Frames:
        """A mode's number, from 1, stands for the time."""
        count = next(trial_space_pieces(self._space.basis_path)).size
        numbers = numbers or list(range(1, count + 1))
        for number, mode in zip(numbers, self._combinations(np.eye(count)[np.subtract(numbers, 1)], None), strict=True):
            yield number, named_variables(self._problem, mode)

    def reduced_model(self, folder: Path, chosen: slice) -> Frames:
        space, run, fields = self._space, Snapshots(folder), self._fields_of(folder)
        inputs, basis = stored_inputs(folder), stored_inputs(space.basis_path.parent)
        if not inputs or not basis or inputs["basis"] != fingerprint(basis):
            raise InputError(f"{folder} was made with another basis than the stored one: run `romflow rom` again")
        truth = space.at(inputs.get("parameters", {})).out / "fom"
        full = None if space.case.time.steady else stored_inputs(truth)
        true_states = Snapshots(truth) if full and fingerprint(full) in inputs["fom"].split("+") else None
        coordinates = np.concatenate([np.zeros((0, *run.shape)), *run.read(most=max(len(run.times), 1))])[chosen]
        states = self._combinations(coordinates, fields.problem.uniform_state)
        for time, state in zip(run.times[chosen], states, strict=True):
            frame = fields(state)
            if true_states:
                true_state = _interpolated(true_states, time)
                true = fields(np.full_like(state, np.nan) if true_state is None else true_state)
                frame |= {f"error_{name}": frame[name] - true[name] for name in _COMPARED}
            yield time, frame
