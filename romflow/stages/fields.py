"""Stored results as fields on the whole mesh or on an excerpt of it, a few frames at a time."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.case.parameters import recorded_values
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.flow.fields import FlowFields, named_variables
from romflow.mesh.excerpts import Excerpt
from romflow.mesh.mesh import Mesh
from romflow.mesh.motion import MovingPoints
from romflow.parallel import on_root
from romflow.pipeline.records import Record, read_record
from romflow.rom.reduced_basis import ReducedBasis
from romflow.rom.steady.model import DWR
from romflow.stages.records import BasisInputs, FullRunInputs, ReducedRunInputs
from romflow.stages.sources import source_run
from romflow.stages.workspace import Workspace
from romflow.store.bases import basis_pieces, load_metadata
from romflow.store.segments import LastState, Snapshots, last_step

Frames = Iterator[tuple[float, dict[str, np.ndarray]]]
# One pass over the basis gives this many frames.
_BATCH = 16
_COMPARED = ("density", "velocity", "pressure")


def _snapshot(snapshots: Snapshots, nodes: Ints | None, index: int) -> Floats:
    return next(snapshots.at(nodes, slice(index, index + 1)))


def _interpolated(snapshots: Snapshots, nodes: Ints | None, time: float) -> Floats | None:
    """The state at `time`, linear between snapshots. None beyond the last."""
    if time > snapshots.times[-1] * (1.0 + 1e-12):
        return None
    index, share = divmod(round(float(np.interp(time, snapshots.times, np.arange(len(snapshots.times)))), 9), 1.0)
    before = _snapshot(snapshots, nodes, int(index))
    return before + share * (_snapshot(snapshots, nodes, int(index) + 1) - before) if share else before


def stored_states(folder: Path) -> Snapshots:
    """A full run's snapshots, or the last state of one that has none."""
    snapshots = Snapshots(folder)
    return snapshots if len(snapshots.times) or last_step(folder) < 0 else LastState(folder)


class StoredFields:
    """Construct it on all ranks. Each may then use it by itself, on an `excerpt` of the mesh or on the whole."""

    def __init__(self, workspace: Workspace, excerpt: Excerpt | None = None) -> None:
        workspace.domain.prepare()
        self._workspace, self._problem, self._given = workspace, workspace.problem(), excerpt
        self._nodes = excerpt.nodes if excerpt else None
        self._stored: dict[Path, Snapshots] = {}

    def agree_on(self, folder: Path) -> None:
        """Collective: all ranks take a run as rank 0 finds it now, however it grows."""
        self._stored = {folder: on_root(self._workspace.comm, lambda: stored_states(folder))}

    def _states(self, folder: Path) -> Snapshots:
        return self._stored.get(folder) or stored_states(folder)

    @cached_property
    def _excerpt(self) -> Excerpt:
        return self._given or Excerpt.whole(self._workspace.domain.stored.load())

    @cached_property
    def _unmoved(self) -> tuple[Mesh, MovingPoints]:
        return self._excerpt.mesh, self._workspace.domain.moving_points(self._excerpt)

    def _mesh_at(self, case: Case) -> Mesh:
        mesh, points = self._unmoved
        return replace(mesh, points=points.at(case.shape_values)) if case.shapes else mesh

    @cached_property
    def mesh(self) -> Mesh:
        """At the case's own shape."""
        return self._mesh_at(self._workspace.case)

    def _case_of(self, record: Record) -> Case:
        """That of a run, whose parameters may differ from the case's."""
        case = self._workspace.case
        return case.at(recorded_values(record.provenance.case, case.parameter_keys))

    def mesh_of(self, record: Record) -> Mesh:
        """At a run's shape."""
        return self._mesh_at(self._case_of(record))

    def _fields_of(self, record: Record) -> FlowFields:
        return FlowFields(self._case_of(record).problem(self.mesh.dimension), self.mesh_of(record))

    def full_states(self, folder: Path, chosen: slice) -> Iterator[Floats]:
        return self._states(folder).at(self._nodes, chosen)

    def full_model(self, folder: Path, record: Record[FullRunInputs], chosen: slice) -> Frames:
        fields = map(self._fields_of(record), self.full_states(folder, chosen))
        return zip(self._states(folder).times[chosen], fields, strict=True)

    def _from_basis(
        self, count: int, size: int, part: Callable[[ReducedBasis, slice], Floats], path: Path
    ) -> Iterator[Floats]:
        """So many states, of which `part` gives a range at the nodes of a piece of the basis's leading `size` modes."""
        for start in range(0, count, _BATCH):
            pieces = basis_pieces(path, self._excerpt.nodes, size)
            yield from np.concatenate([part(piece, slice(start, start + _BATCH)) for piece in pieces], axis=1)

    def modes(self, numbers: list[int] | None = None) -> Frames:
        """The trial map's tangent at its origin. A mode's number, from 1, stands for the time."""
        size = load_metadata(self._workspace.basis_path).size
        columns = np.subtract(numbers, 1) if numbers else np.arange(size)

        def part(piece: ReducedBasis, batch: slice) -> Floats:
            return np.moveaxis(piece.trial.tangent(np.zeros(size))[:, :, columns[batch]], 2, 0)

        for column, mode in zip(
            columns.tolist(), self._from_basis(len(columns), size, part, self._workspace.basis_path), strict=True
        ):
            yield column + 1, named_variables(self._problem, mode)

    def reduced_states(self, folder: Path, record: Record[ReducedRunInputs], chosen: slice) -> Iterator[Floats]:
        workspace, inputs = self._workspace, record.inputs
        if inputs.method == DWR:
            return self.full_states(folder, chosen)
        basis = read_record(workspace.basis_path.parent, BasisInputs)
        if not basis or inputs.basis != basis.fingerprint:
            raise InputError(f"{folder} was made with another basis than the stored one: run `romflow rom` again")
        coordinates = self._states(folder).whole()[chosen]
        reference_state = workspace.case.at(inputs.point).problem(self.mesh.dimension).uniform_state

        def part(piece: ReducedBasis, batch: slice) -> Floats:
            return np.array(list(map(piece.lifted(reference_state).state, coordinates[batch])))

        path = workspace.span_path if inputs.rom.tuned else workspace.basis_path
        return self._from_basis(len(coordinates), coordinates.shape[1], part, path)

    def reduced_model(self, folder: Path, record: Record[ReducedRunInputs], chosen: slice) -> Frames:
        states, fields = self.reduced_states(folder, record, chosen), self._fields_of(record)
        truth = source_run(self._workspace, record.inputs, record.inputs.point)
        true_states = Snapshots(truth[0]) if truth else None

        def frame(time: float, state: Floats) -> tuple[float, dict[str, np.ndarray]]:
            own = fields(state)
            if true_states:
                true_state = _interpolated(true_states, self._nodes, time)
                true = fields(np.full_like(state, np.nan) if true_state is None else true_state)
                own |= {f"error_{name}": own[name] - true[name] for name in _COMPARED}
            return time, own

        return itertools.starmap(frame, zip(self._states(folder).times[chosen], states, strict=True))
