"""Every mistake that can be found before a job runs, and what the job will need."""

import logging
import os
import shutil
from pathlib import Path

import numpy as np

from romflow.analysis.time_step import FEWEST_SNAPSHOTS
from romflow.basis.pod import least_memory
from romflow.case.reduction import HYPER_REDUCED
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.mesh.graph import edges_of
from romflow.mesh.mesh import Mesh
from romflow.parallel import on_root
from romflow.rom.parameters import Family
from romflow.rom.training import default_sizes
from romflow.rom.weighting import users_weighting
from romflow.solvers.krylov import check_options
from romflow.stepping.schemes import RungeKutta
from romflow.workflow.domain import MeshFacts
from romflow.workflow.online import extrapolation_warning
from romflow.workflow.points import stated_points
from romflow.workflow.reduction import read_weighting
from romflow.workflow.running import checkpoint_count
from romflow.workflow.train import sample_sizes
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

# What Python, Numba, PETSc and MPI take on each rank.
_BASE_BYTES = 250e6
# The size of basis that is assumed where only the snapshots can tell.
_TYPICAL_MODES = 100


def _snapshots(space: Workspace) -> tuple[int, int]:
    """The number of full runs for the basis, and of each one's snapshots after the first."""
    return len(stated_points(space.case)) + space.case.parameters.greedy, space.case.snapshot_count


def _existing_parent(path: Path) -> Path:
    return next(place for place in (path.absolute(), *path.absolute().parents) if os.path.lexists(place))


def check_settings(space: Workspace, reduces: bool) -> None:
    """What needs no mesh. `reduces` says whether the command makes or uses a basis."""
    case, source, place = space.case, space.source, _existing_parent(space.out)
    if not place.is_dir() or not os.access(place, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot read or write {space.out}: {place} is no folder that you can write: choose another --out"
        )
    if case.slurm.script and not case.slurm.script.is_file():
        raise InputError(f"{source}: slurm.script: there is no file {case.slurm.script}")
    if reduces and case.time.steady and not case.parametric:
        raise InputError(
            f"{source}: one steady flow makes no reduced model: give [parameters], or an unsteady time.scheme"
        )
    if reduces and _snapshots(space)[1] == 0:
        cause = f"snapshots.every is {case.snapshots.every}" + ", more than the run's steps" * bool(
            case.snapshots.every
        )
        raise InputError(f"{source}: reduced models need snapshots, and {cause}")
    if "auto" in (case.rom.dt, *case.sweep.dt) and not case.time.steady and case.snapshot_count + 1 < FEWEST_SNAPSHOTS:
        raise InputError(f"{source}: the time step 'auto' takes at least {FEWEST_SNAPSHOTS} snapshots: raise time.end")


def check_sizes(space: Workspace, facts: MeshFacts, reduces: bool) -> None:
    """What needs the mesh's size. On rank 0."""
    case, variables = space.case, space.case.problem(facts.dimension).equations.unknowns
    try:
        check_options(case.solver.petsc_options)
        if case.rom.weighting:
            users_weighting(read_weighting(case.rom.weighting), [], facts.nodes, np.ones(variables), space.comm)
    except InputError as error:
        raise InputError(f"{space.source}: {error}") from None
    runs, count = _snapshots(space)
    if reduces:
        needed = least_memory(facts.nodes * variables, runs * count, case.pod.backend)
        if needed > case.pod.memory_mb * 1e6:
            raise InputError(
                f"{space.source}: the POD of {runs * count} snapshots needs {needed / 1e6:.1f} MB on each rank: "
                "raise pod.memory_mb or snapshots.every"
            )
        sample_sizes(space, min(case.pod.modes or 1, runs * count), variables)
    place, size = _existing_parent(space.out), 8.0 * runs * count * facts.nodes * variables
    if size > (free := shutil.disk_usage(place).free) and not (space.out / "pod").exists():
        log.warning("the snapshots will take %s, and %s has %s free", _bytes(size), place, _bytes(free))


def preflight(space: Workspace, reduces: bool, needs_mesh: bool = True) -> None:
    """Every command calls this before it computes."""
    on_root(space.comm, lambda: check_settings(space, reduces))
    if needs_mesh:
        facts = space.domain.facts
        on_root(space.comm, lambda: check_sizes(space, facts, reduces))


def _bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB" if size >= 1e6 else "under 1 MB"


def _checkpoint_states(case: Case, nodes_per_rank: float) -> float:
    """How many states the checkpoints of a run and its transient hold, at 10 microseconds a node and step."""
    if case.time.steady:
        return 2.0
    assert case.time.dt and case.time.end
    steps = case.time.end / case.time.dt, case.startup.transient / (case.startup.dt or case.time.dt)
    return 1.0 + 3.0 * sum(checkpoint_count(1e-5 * nodes_per_rank * count) for count in steps if count)


def _estimates(space: Workspace, mesh: Mesh, ranks: int) -> dict[str, tuple[float, float]]:
    """Each stage's memory on one rank, and what it leaves on the disk."""
    case, nodes, (runs, count) = space.case, len(mesh.points), _snapshots(space)
    variables, edges = case.problem(mesh.dimension).equations.unknowns, len(edges_of(mesh.cells)[0])
    scheme = None if case.time.steady else case.scheme(case.time.scheme)
    block = variables * (len(scheme.b) if isinstance(scheme, RungeKutta) and scheme.coupled else 1)
    state, loops = 8.0 * nodes * variables, 240.0 * edges + 400.0 * len(mesh.cells)
    full_runs = runs + case.parametric
    stages = {
        "fom": (
            (loops + 480.0 * nodes * block + 16.0 * edges * block**2) / ranks,
            state * full_runs * (count + _checkpoint_states(case, nodes / ranks)),
        )
    }
    if case.wants_basis or "sweep" in case.model_fields_set:
        modes, budget = min(case.pod.modes or _TYPICAL_MODES, runs * count), case.pod.memory_mb * 1e6
        stages["pod"] = (min(state * runs * count / ranks, budget) + state * modes / ranks, state * (modes + 1))
        if {"galerkin", "lspg"} & {*case.methods, *case.sweep.methods}:
            stages["galerkin, lspg"] = ((loops + 5.0 * state * modes) / ranks, 0.0)
        if case.wants_training or set(case.sweep.methods) & set(HYPER_REDUCED):
            residual_modes, sample = default_sizes(modes, case.hyper.residual_modes, case.hyper.sample_nodes)
            stored = 3.0 * max(4 * modes, 240)
            memory = min(state * stored / ranks, budget) + (loops + state * (residual_modes + 3 * modes)) / ranks
            stages["train"] = (memory, state * stored + 8.0 * variables * modes * min(40 * sample, nodes))
    return {name: (_BASE_BYTES + memory, disk) for name, (memory, disk) in stages.items()}


def run_check(space: Workspace, ranks: int) -> None:
    """It writes nothing."""
    case = space.case
    reduces = case.wants_basis or bool(set(case.sweep.methods) - {"fom"})

    def work() -> None:
        check_settings(space, reduces)
        space.domain.file_hash()
        mesh, facts = space.domain.examine()
        check_sizes(space, facts, reduces)
        if case.parametric and (warning := extrapolation_warning(case, Family.of(stated_points(case)))):
            log.warning("%s", warning)
        (runs, count), stages = _snapshots(space), _estimates(space, mesh, ranks)
        log.info("%s: no mistake found", space.source)
        log.info(
            "%s nodes, %s cells, %d full runs with %d snapshots each",
            f"{facts.nodes:,}",
            f"{len(mesh.cells):,}",
            runs,
            count,
        )
        assumed = f", if the basis has {min(_TYPICAL_MODES, runs * count)} modes" * (reduces and not case.pod.modes)
        log.info("Estimates for %d ranks%s:\n  %-16s%18s%12s", ranks, assumed, "stage", "memory per rank", "disk")
        for name, (memory, disk) in stages.items():
            log.info("  %-16s%18s%12s", name, _bytes(memory), _bytes(disk))
        needed, free = sum(disk for _, disk in stages.values()), shutil.disk_usage(_existing_parent(space.out)).free
        log.info("%s in all under %s, where %s is free", _bytes(needed), space.out, _bytes(free))

    on_root(space.comm, work)
