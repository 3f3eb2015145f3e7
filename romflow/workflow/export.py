"""Stored results as time series for ParaView. Rank 0 writes them, holding a few frames at a time."""

import functools
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.flow.fields import FlowFields, named_variables
from romflow.mesh.mesh import Mesh
from romflow.parallel import on_root
from romflow.store.segments import Snapshots, read_checkpoint
from romflow.store.spaces import load_hyper_model, trial_space_pieces
from romflow.store.xdmf import write_series
from romflow.workflow.case_file import suggestion
from romflow.workflow.pod import basis_path
from romflow.workflow.records import fingerprint, stored_inputs
from romflow.workflow.rom import model_path
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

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


class _Exporter:
    """On rank 0."""

    def __init__(self, space: Workspace, every: int) -> None:
        self._space, self._every, self._problem = space, every, space.problem()

    @cached_property
    def _mesh(self) -> Mesh:
        return self._space.stored_mesh()

    @cached_property
    def _fields(self) -> FlowFields:
        return FlowFields(self._problem, self._mesh)

    def _full_model(self) -> Frames:
        """The snapshots, or the last state of a run that has none."""
        folder = self._space.out / "fom"
        snapshots = Snapshots(folder)
        for index in range(0, len(snapshots.times), self._every):
            yield snapshots.times[index], self._fields(_snapshot(snapshots, index))
        if len(snapshots.times) == 0 and (last := read_checkpoint(folder)):
            yield last.time, self._fields(last.past[0])

    def _combinations(self, coordinates: Floats, with_origin: bool) -> Iterator[Floats]:
        """The state, or the displacement from the origin, for each row of `coordinates`."""
        for start in range(0, len(coordinates), _BATCH):
            pieces = [
                piece.scales[:, None] * (piece.modes @ coordinates[start : start + _BATCH].T)
                + with_origin * piece.origin[:, :, None]
                for piece in trial_space_pieces(basis_path(self._space), coordinates.shape[1])
            ]
            yield from np.moveaxis(np.concatenate(pieces), 2, 0)

    def _modes(self) -> Frames:
        """A mode's number, from 1, stands for the time."""
        count = next(trial_space_pieces(basis_path(self._space))).size
        for number, mode in enumerate(self._combinations(np.eye(count), with_origin=False), start=1):
            yield number, named_variables(self._problem, mode)

    def _reduced_model(self, folder: Path) -> Frames:
        inputs, basis, full = map(stored_inputs, (folder, basis_path(self._space).parent, self._space.out / "fom"))
        if not inputs or not basis or inputs["basis"] != fingerprint(basis):
            raise InputError(f"{folder} was made with another basis than the stored one: run `romflow rom` again")
        truth = Snapshots(self._space.out / "fom") if full and fingerprint(full) == inputs["fom"] else None
        run = Snapshots(folder)
        coordinates = np.concatenate(list(run.read(most=len(run.times))))[:: self._every]
        for time, state in zip(run.times[:: self._every], self._combinations(coordinates, True), strict=True):
            fields = self._fields(state)
            if truth:
                true_state = _interpolated(truth, time)
                true = self._fields(np.full_like(state, np.nan) if true_state is None else true_state)
                fields |= {f"error_{name}": fields[name] - true[name] for name in _COMPARED}
            yield time, fields

    def write(self, item: str) -> None:
        out = self._space.out
        if item == "sample-mesh":
            sample = load_hyper_model(model_path(self._space)).sample_mesh
            layer = np.searchsorted(sample.layer_ends, np.arange(len(sample.nodes)), side="right")
            mesh, frames = sample.mesh, iter([(0.0, {"layer": layer})])
        else:
            fixed: dict[str, Callable[[], Frames]] = {"fom": self._full_model, "modes": self._modes}
            mesh, frames = self._mesh, fixed[item]() if item in fixed else self._reduced_model(out / item)
        # XDMF separates a file's name from a dataset's by a colon, and readers differ on what else they accept.
        path = out / "export" / f"{_portable(item.replace('/', '-'))}.xdmf"
        path.parent.mkdir(exist_ok=True)
        log.info("%s: %d frames", path, write_series(path, mesh, frames))


def _portable(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.=-]", lambda match: "".join(f"+{byte:02x}" for byte in match[0].encode()), name)


def _stored_items(space: Workspace) -> dict[str, tuple[Path, str]]:
    """For each item that can be exported, its folder and the command that makes it."""
    items = {
        "fom": (space.out / "fom", "fom"),
        "modes": (basis_path(space).parent, "pod"),
        "sample-mesh": (model_path(space).parent, "train"),
    }
    items |= {f"rom/{folder.name}": (folder, "rom") for folder in sorted((space.out / "rom").glob("*"))}
    return {item: place for item, place in items.items() if (place[0] / "summary.json").exists()}


def run_export(space: Workspace, wanted: Sequence[str], every: int) -> None:
    """Write the `wanted` items, or all that are stored, to `export/`."""
    stored = on_root(space.comm, lambda: _stored_items(space))
    if not stored:
        raise InputError(f"{space.out} holds no results: run `romflow run {space.source}` first")
    items = [f"rom/{item}" if item not in stored and f"rom/{item}" in stored else item for item in wanted or stored]
    for item in items:
        if item not in stored:
            raise InputError(f"{space.out} holds no '{item}' to export: {suggestion(item, stored)}")
    exporter, physics, failures = _Exporter(space, every), space.physics(), []
    for item in items:
        try:
            space.earlier(*stored[item], physics)
            on_root(space.comm, functools.partial(exporter.write, item))
        except InputError as error:
            failures.append(str(error))
    # One stale item does not hold back the others.
    if failures:
        raise InputError("; ".join(failures))
