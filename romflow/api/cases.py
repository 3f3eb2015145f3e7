"""A flow case from Python: its stages, and their results as arrays."""

from __future__ import annotations

import contextlib
import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from romflow.api.arguments import choice, optional_whole
from romflow.api.bases import Basis, basis_from
from romflow.api.trained import TrainedModel
from romflow.api.trajectory import Trajectory
from romflow.arrays import Floats, Ints
from romflow.case.loading import load_case as read_case
from romflow.case.parameters import recorded_values
from romflow.case.reduction import is_trained
from romflow.case.schema import Case
from romflow.errors import InputError, file_error, suggestion
from romflow.interrupts import Stop
from romflow.mesh.elements import simplices
from romflow.mesh.mesh import Mesh
from romflow.parallel import Comm, on_root
from romflow.pipeline.records import Record
from romflow.rom.steady.model import DWR
from romflow.stages import chain
from romflow.stages.check import preflight, preflight_rom
from romflow.stages.fields import StoredFields, stored_states
from romflow.stages.fom import fom_completed, fom_stages, run_fom
from romflow.stages.model_file import load_description
from romflow.stages.records import FullRunInputs, ReducedRunInputs
from romflow.stages.rom import RomStage, first_method, is_old_name, run_one_rom
from romflow.stages.sensitivities import with_gradients
from romflow.stages.sources import source_of, stored_basis
from romflow.stages.workspace import Workspace
from romflow.store.bases import load_basis

Summary = Mapping[str, Any]
_FINISHED = {
    "fom": lambda workspace: fom_completed(workspace) and all(stage.finished() for stage in fom_stages(workspace)),
    "pod": chain.basis_finished,
    "train": chain.model_finished,
    "rom": lambda workspace: RomStage(workspace, first_method(workspace)).finished(),
}


def _single_frames(frames: Any, count: int, run: str) -> list[slice]:
    """A slice for one frame's number, or for each of several, among the `count` snapshots of a `run`."""
    numbers = list(frames) if np.iterable(frames) else [frames]
    for frame in numbers:
        if isinstance(frame, bool) or not isinstance(frame, int | np.integer) or not -count <= frame < count:
            raise InputError(f"a frame should be a whole number below the {count} snapshots of {run}, not {frame!r}")
    return [slice(frame % count, frame % count + 1) for frame in numbers]


class FlowCase:
    """A case with its output folder. Make one with `load_case`.

    The stages do what the commands of the same names do, in the same folder, and return their `summary.json`. A run is
    named by its folder there, such as "fom" or "rom/gnat". Nodal arrays are in the order of `points`.

    Attributes:
        out: the output folder.
    """

    def __init__(self, case: Case, source: Path, out: Path, comm: Comm) -> None:
        self._case, self._source, self.out, self._comm = case, source, out, comm

    @contextlib.contextmanager
    def _opened(self, case: Case | None = None) -> Iterator[Workspace]:
        workspace = Workspace.open(case or self._case, self._source, self.out, self._comm, Stop())
        try:
            with threadpool_limits(1):
                yield workspace
        except OSError as error:
            raise file_error(error) from None
        finally:
            workspace.output.locks.release()

    def run(self) -> Mapping[str, Summary]:
        """Run every stage that the case names, reusing finished ones.

        Returns:
            The summary of the full run under "fom", and that of each reduced run under its method.
        """
        with self._opened() as workspace:
            preflight(workspace, workspace.case.wants_basis)
            return chain.run_all(workspace)

    def fom(self) -> Summary:
        """Run the start-up and the full model, or resume them."""
        with self._opened() as workspace:
            preflight(workspace, reduces=False)
            return with_gradients(workspace, run_fom(workspace))

    def pod(self) -> Summary:
        """Build the basis. A parametric case first runs its training points."""
        with self._opened() as workspace:
            preflight(workspace, reduces=True)
            return chain.make_basis(workspace)

    def train(self) -> Summary:
        """Train and check the reduced models. A parametric case first makes its basis."""
        with self._opened() as workspace:
            preflight(workspace, reduces=True)
            return chain.make_model(workspace)

    def rom(self, method: str | None = None, *, name: str | None = None, **parameters: float) -> Summary:
        """Run one reduced model.

        Args:
            method: by default the first of `rom.methods`.
            name: of its folder under rom/. By default the method.
            parameters: their values, where they differ from the case's.

        Raises:
            SolutionError: if the model blows up.
        """
        for key in parameters:
            choice("a parameter", key, self._case.parameter_keys)
        overrides = [] if method is None else [("rom.methods", method)]
        with self._opened(read_case(self._source, overrides, self._case.at(parameters).given())) as workspace:
            preflight_rom(workspace)
            return run_one_rom(workspace, name)

    def finished(self, stage: str) -> bool:
        """Whether a stage has nothing left to do for the case as it is. Nothing is run to find out.

        Args:
            stage: "fom", "pod", "train", or "rom" for the first of `rom.methods`.
        """
        with self._opened() as workspace:
            return _FINISHED[choice("stage", stage, _FINISHED)](workspace)

    @property
    def runs(self) -> list[str]:
        """The names of the stored full and reduced runs."""
        patterns = ("fom", "points/*/fom", "rom/*")
        folders = (path.parent for each in patterns for path in sorted(self.out.glob(f"{each}/summary.json")))
        return on_root(
            self._comm, lambda: [each.relative_to(self.out).as_posix() for each in folders if not is_old_name(each)]
        )

    def _mesh(self) -> Mesh:
        with self._opened() as workspace:
            return StoredFields(workspace).mesh

    @property
    def points(self) -> Floats:
        """(nodes, dimension) the mesh's nodes, in the order of all stored results, at the case's own shape."""
        return self._mesh().points

    def points_of(self, run: str) -> Floats:
        """The `points` at the shape of one run.

        Args:
            run: one of `runs`.

        Returns:
            (nodes, dimension) the nodes at which its snapshots and fields lie.
        """
        with self._opened() as workspace:
            return StoredFields(workspace).mesh_of(self._record(workspace, run)).points

    @property
    def cells(self) -> Ints:
        """(cells, dimension + 1) the nodes of triangles or tetrahedra that cover the `elements`."""
        mesh = self._mesh()
        return simplices(mesh.cells, mesh.dimension)[0]

    @property
    def elements(self) -> Ints:
        """(elements, corners) the cells as they are. One with fewer corners than the largest repeats its last."""
        return self._mesh().cells

    @property
    def variables(self) -> list[str]:
        """The names of the unknowns at a node."""
        with self._opened() as workspace:
            return workspace.problem().variable_names

    def _record(self, workspace: Workspace, run: str) -> Record[Any]:
        if run not in (runs := self.runs):
            remedy = suggestion(str(run), runs) if runs else "run a stage first"
            raise InputError(f"{self.out} holds no run {run!r}: {remedy}")
        if run.startswith("rom/"):
            return workspace.earlier(self.out / run, ReducedRunInputs).record
        if run.startswith("points/"):
            record, _ = workspace.earlier(self.out / run, FullRunInputs, same_physics=False)
            workspace = workspace.at(recorded_values(record.provenance.case, workspace.case.design.ranges))
        return workspace.earlier(self.out / run, FullRunInputs).record

    def history(self, run: str = "fom") -> dict[str, Floats]:
        """A run's outputs at every step.

        Args:
            run: one of `runs`.

        Returns:
            The columns of its history.csv.
        """
        with self._opened() as workspace:
            return workspace.history(self.out / run, self._record(workspace, run))

    def snapshots(self, run: str = "fom", frames: slice | int | Sequence[int] = slice(None)) -> Trajectory:
        """A run's states. A full run without snapshots, such as a steady one, has only its last.

        Args:
            run: one of `runs`.
            frames: which of them to read: a slice, a number or a list of numbers. By default all.

        Returns:
            Their times, the (snapshots, nodes, variables) states, and a reduced run's coordinates.
        """
        with self._opened() as workspace:
            record, folder, fields = self._record(workspace, run), self.out / run, StoredFields(workspace)
            stored = stored_states(folder)
            pieces = [frames] if isinstance(frames, slice) else _single_frames(frames, len(stored.times), run)
            chosen = [frame for piece in pieces for frame in range(len(stored.times))[piece]]
            if isinstance(record.inputs, FullRunInputs):
                states = [state for piece in pieces for state in fields.full_states(folder, piece)]
                return Trajectory(stored.times[chosen], np.array(states))
            states = [state for piece in pieces for state in fields.reduced_states(folder, record, piece)]
            coordinates = None if record.inputs.method == DWR else stored.whole()[chosen]
            return Trajectory(stored.times[chosen], np.array(states), coordinates)

    def fields(self, run: str = "fom", frame: int = -1) -> dict[str, Floats]:
        """The fields that `romflow export` writes, such as the pressure, the Mach number and the vorticity.

        Args:
            run: one of `runs`.
            frame: the number of the snapshot. By default the last.

        Returns:
            Each field by its name, as (nodes,) or (nodes, components).
        """
        with self._opened() as workspace:
            record, folder, fields = self._record(workspace, run), self.out / run, StoredFields(workspace)
            (chosen,) = _single_frames([frame], len(stored_states(folder).times), run)
            series = fields.full_model if isinstance(record.inputs, FullRunInputs) else fields.reduced_model
            return next(series(folder, record, chosen))[1]

    def basis(self) -> Basis:
        """The stored basis.

        Returns:
            A basis of (nodes, variables) states. With parameters its origin is that for the case's own values.
        """
        with self._opened() as workspace:
            metadata, problem = stored_basis(workspace).metadata, workspace.problem()
            stored = load_basis(workspace.basis_path, np.arange(workspace.domain.facts.nodes))
        shape = len(stored.nodes), len(problem.variable_names)
        return basis_from(stored.lifted(problem.uniform_state), stored.product, metadata, shape)

    def model(self, method: str | None = None, *, modes: int | None = None) -> TrainedModel:
        """The trained model, for many predictions in memory. By default they are the runs that `rom` would make.

        Args:
            method: by default the first trained one of `rom.methods`, or else of the training.
            modes: by default `rom.modes`.

        Raises:
            InputError: if the stored model was trained for another case.
        """
        with self._opened() as workspace:
            path, named = workspace.model_path, list(filter(is_trained, workspace.case.rom.methods))
            named = named or on_root(self._comm, lambda: load_description(path)).portable_case()["rom"]["methods"]
        chosen = {"rom.methods": method or named[0], "rom.modes": optional_whole("modes", modes)}
        overrides = [(key, value) for key, value in chosen.items() if value is not None]
        with self._opened(read_case(self._source, overrides, self._case.given())) as workspace:
            source_of(workspace, first_method(workspace)).warn()
            return TrainedModel(path, None, None, workspace.case)


def load_case(
    path: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
) -> FlowCase:
    """Read a case file. It computes and writes nothing.

    Args:
        path: the case file.
        settings: other values for some keys, as with `--set`: `{"flow.mach": 0.5}`.
        out: the output folder, by default `out/NAME`.
        comm: an mpi4py communicator, all of whose ranks make every call. By default this process alone.

    Returns:
        The case, whose stages can then be run.
    """
    source, comm = Path(path), MPI.COMM_SELF if comm is None else comm
    if not isinstance(settings or {}, Mapping) or not all(isinstance(key, str) for key in settings or {}):
        raise InputError('settings should be a dictionary such as {"flow.mach": 0.5}')
    overrides = [
        (key, os.fspath(v) if isinstance(v, os.PathLike) else copy.deepcopy(v)) for key, v in (settings or {}).items()
    ]
    case = on_root(comm, lambda: read_case(source, overrides))
    return FlowCase(case, source, Path(out or Path("out", source.stem)).absolute(), comm)
