"""Where a full run begins, if not at the free stream: `startup.solution`, or a training point's nearest neighbour."""

import contextlib
import hashlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.case.parameters import recorded_values
from romflow.errors import InputError
from romflow.flow.boundaries import markers_where
from romflow.flow.conditions import CONDITIONS
from romflow.flow.conditions.base import Condition
from romflow.flow.models import MODELS
from romflow.flow.settings import Problem
from romflow.flow.transfer import Piece, Solution, transferred
from romflow.mesh.excerpts import extreme_nodes, pieces, read_points, surface
from romflow.mesh.formats.su2_restart import read_su2_restart
from romflow.mesh.interpolation import interpolated
from romflow.mesh.mesh import Mesh
from romflow.mesh.wall_distance import distance_to_faces
from romflow.parallel import collective_errors, on_root
from romflow.pipeline.records import Record, differences, read_record
from romflow.stages.records import FullRunInputs
from romflow.stages.workspace import Workspace
from romflow.store.files import open_hdf5, read_json
from romflow.store.meshes import mesh_hash, unread_mesh
from romflow.store.segments import LastState, last_step, read_checkpoint

log = logging.getLogger("romflow")

# A solution is of another body if the boxes around the two meshes differ in size by more than this factor.
_OTHER_SIZE = 20.0


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"startup.solution: {error if str(path) in str(error) else f'{path}: {error}'}") from None


def _stored_run(path: Path) -> tuple[Path, Record[FullRunInputs]]:
    folder = path / "fom" if (path / "fom").is_dir() else path
    if not (folder / "segments").is_dir() or folder.parent.name == "rom" or last_step(folder) < 0:
        raise InputError("it holds no run of the full model: name an output folder, or a run such as its `fom`")
    if not (record := read_record(folder, FullRunInputs)):
        raise InputError("its record.json is missing")
    return folder, record


def _used_digest(out: Path, path: Path) -> str | None:
    """That of the solution with this name from which a run in `out` has begun."""
    for folder in (out / "startup" / "steady", out / "startup" / "transient", out / "fom"):
        record = read_record(folder, FullRunInputs)
        if record and record.provenance.case["startup"]["solution"] == str(path) and last_step(folder) >= 0:
            return record.inputs.startup.solution
    return None


def solution_digest(workspace: Workspace) -> str | None:
    """On rank 0: what identifies `startup.solution`, if the case has one.

    A run that has begun keeps its own, if that solution is gone or has only been continued.
    """
    if not (path := workspace.case.startup.solution):
        return None
    used, root = _used_digest(workspace.out, path), workspace.output.root.resolve()
    with _naming(path):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        if not path.is_dir():
            if used:
                return used
            raise InputError("there is no such file or folder")
        folder, record = _stored_run(path)
        if folder.is_relative_to(root) and not folder.is_relative_to(root / "superseded"):
            raise InputError("it lies in the output folder, where this run would replace it: choose another --out")
        name = f"{record.fingerprint} at step "
        return used if used and used.startswith(name) else f"{name}{last_step(folder)}"


def _mesh_file_of(folder: Path, record: Record[FullRunInputs]) -> Path:
    for path in (
        path for home in folder.parents[:4] for path in (*home.glob("mesh/mesh.h5"), *home.glob("mesh-*/mesh.h5"))
    ):
        with open_hdf5(path, "mesh") as file:
            if mesh_hash(unread_mesh(file)) == record.inputs.physics.mesh:
                return path
    raise InputError("its mesh/mesh.h5 is missing, or is another than the run's")


def check_solution(workspace: Workspace, dimension: int) -> None:
    """On rank 0: refuse a `startup.solution` that cannot serve, before any stored run gives way to it."""
    if not (path := workspace.case.startup.solution) or not path.exists():
        return
    with _naming(path):
        if path.is_file():
            own = _su2_state(path)[0].shape[1]
        else:
            folder, record = _stored_run(path)
            checkpoint = read_checkpoint(folder, np.arange(1))
            assert checkpoint
            own = checkpoint.past[0].shape[1] - 2 - bool(MODELS[record.inputs.physics.flow["model"]].closure)
        if own > dimension:
            raise InputError("it is three-dimensional, and the mesh is plane")


def _extent(points: Any) -> float:
    return float(np.ptp(read_points(points, extreme_nodes(points, np.eye(points.shape[1]))), axis=0).max())


def _check_fit(points: Any, workspace: Workspace) -> None:
    with workspace.domain.stored.opened() as mesh:
        sizes = _extent(points), _extent(mesh.points)
    if max(sizes) > _OTHER_SIZE * min(sizes):
        log.warning("startup.solution is %.3g across and the mesh %.3g: are they in the same unit?", *sizes)


def _run_on_this_mesh(path: Path, workspace: Workspace) -> tuple[Path, float] | None:
    """With its Mach number, if the solution is a run that needs no interpolation."""
    if not path.is_dir():
        return None
    with _naming(path):
        folder, record = _stored_run(path)
    theirs, ours = record.inputs.physics, workspace.physics()
    same = theirs.mesh == ours.mesh and not differences(theirs.boundaries, ours.boundaries)
    return (folder, theirs.flow["mach"]) if same else None


def _pieces_of_run(path: Path, workspace: Workspace) -> Iterator[Piece]:
    folder, record = _stored_run(path)
    physics, last = record.inputs.physics, LastState(folder)
    own = physics.mesh == workspace.domain.facts.hash
    with open_hdf5(workspace.domain.stored.path if own else _mesh_file_of(folder, record), "mesh") as file:
        mesh = unread_mesh(file)
        _check_fit(mesh.points, workspace)
        markers = [name for name, each in physics.boundaries.items() if CONDITIONS[each["kind"]].fixes_velocity]
        walls = surface(mesh, markers).mesh.with_simplex_faces()
        for rows in pieces(len(mesh.points)):
            points, ((state,),) = mesh.points[rows], last.read(rows)
            distance = distance_to_faces(points, walls.faces, walls.points) if len(walls.faces) else None
            yield Piece(Solution.of(state, mesh.dimension, physics.flow["mach"]), points, distance)


def _su2_state(path: Path) -> tuple[Floats, Floats]:
    """The file's points, and the conserved variables there."""
    fields = read_su2_restart(path)
    axes = "xyz"[: 2 + ("z" in fields)]
    names = ["Density", *(f"Momentum_{axis}" for axis in axes), "Energy"]
    if missing := [name for name in (*axes, *names) if name not in fields]:
        raise InputError(f"it is no solution of a compressible flow: it lacks {', '.join(missing)}")
    points, state = (np.column_stack([fields[name] for name in group]) for group in (axes, names))
    if "Nu_Tilde" in fields or "Eddy_Viscosity" in fields:
        turbulence = fields["Nu_Tilde"] * state[:, 0] if "Nu_Tilde" in fields else fields["Eddy_Viscosity"]
        state = np.column_stack([state, turbulence])
    if not (np.isfinite(points).all() and np.isfinite(state).all() and state[:, 0].min() > 0.0):
        raise InputError("it holds a value that is not finite, or a negative density")
    return points, state


def _moved_surface(workspace: Workspace, problem: Problem, test: Callable[[type[Condition]], bool]) -> Mesh:
    excerpt = workspace.domain.surface(markers_where(problem, test))
    return replace(excerpt.mesh, points=workspace.domain.moving_points(excerpt).at(problem.shapes))


def _pieces_of_su2(path: Path, workspace: Workspace, problem: Problem) -> Iterator[Piece]:
    points, state = _su2_state(path)
    _check_fit(points, workspace)
    inflow = _moved_surface(workspace, problem, lambda kind: kind.inflow).points[:, : points.shape[1]]
    gas, nu_tilde, mach = Solution.in_any_units(
        state, points.shape[1], interpolated(points, state, inflow) if len(inflow) else state
    )
    if not gas[:, -1].min() > 0.0:
        raise InputError("it has a negative pressure, or another gas than air")
    log.info("startup.solution: its free stream has Mach %.3g", mach)
    for rows in pieces(len(points)):
        yield Piece(Solution(gas[rows], None if nu_tilde is None else nu_tilde[rows], mach), points[rows], None)


def given_state(workspace: Workspace, problem: Problem, rows: Ints) -> Floats | None:
    """`startup.solution` at the `rows` of this rank's subdomain, if the case has one. Collective."""
    if not (path := workspace.case.startup.solution):
        return None
    comm, domain = workspace.comm, workspace.domain
    domain.prepare()
    if same := on_root(comm, lambda: _run_on_this_mesh(path, workspace)):
        with collective_errors(comm), _naming(path):
            checkpoint = read_checkpoint(same[0], rows)
        assert checkpoint
        return Solution.of(checkpoint.past[0], problem.dimension, same[1]).state(problem)
    # A stored run's mesh is unmoved, and an SU2 file's is taken to be at the case's shape.
    is_run = on_root(comm, path.is_dir)
    placed = replace(problem, shapes={}) if is_run else problem
    source = _pieces_of_run(path, workspace) if is_run else _pieces_of_su2(path, workspace, placed)

    def next_piece() -> Piece | None:
        with _naming(path):
            return next(source, None)

    walls = on_root(comm, lambda: _moved_surface(workspace, placed, lambda kind: kind.fixes_velocity))
    submesh = domain.subdomain.moved(placed.shapes)
    return transferred(iter(lambda: on_root(comm, next_piece), None), problem, submesh, walls, comm)


def _is_alike(first: FullRunInputs, second: FullRunInputs) -> bool:
    return (first.time, first.startup) == (second.time, second.startup)


def _nearest_run(workspace: Workspace, here: FullRunInputs) -> tuple[Path, float] | None:
    """On rank 0: the converged steady run of this design that is nearest to the case's point, with its Mach number."""
    case, found = workspace.case, []
    box, varied = case.design.box, {".".join(case.parameter_keys[name].key) for name in case.design.ranges}
    for folder in sorted((workspace.output.root / "points").glob("*/fom")):
        with contextlib.suppress(InputError, OSError):
            record, summary = read_record(folder, FullRunInputs), read_json(folder / "summary.json")
            if record and summary and summary["status"] == "completed" and _is_alike(record.inputs, here):
                values = recorded_values(record.provenance.case, box.names)
                if set(differences(record.inputs.physics, here.physics)) <= varied and len(values) == len(box.names):
                    ends = box.unit([values, case.parameter_values(box.names)])
                    found.append((np.linalg.norm(ends[0] - ends[1]), folder, record.inputs.physics.flow["mach"]))
    return min(found)[1:] if found else None


def neighbours_state(workspace: Workspace, inputs: FullRunInputs, rows: Ints) -> Floats | None:
    """For a steady training point: the nearest one's state at this rank's `rows`, if one has converged. Collective."""
    if workspace.out.parent != workspace.output.root / "points" or workspace.case.space.revision == 1:
        return None
    if not (nearest := on_root(workspace.comm, lambda: _nearest_run(workspace, inputs))):
        return None
    with collective_errors(workspace.comm):
        checkpoint, problem = read_checkpoint(nearest[0], rows), workspace.problem()
    # Another job may have set it aside meanwhile.
    if not all(workspace.comm.allgather(checkpoint is not None)) or not checkpoint:
        return None
    log.info("%s: starting from %s", *map(workspace.output.label, (workspace.out, nearest[0].parent)))
    return Solution.of(checkpoint.past[0], problem.dimension, nearest[1]).state(problem)
