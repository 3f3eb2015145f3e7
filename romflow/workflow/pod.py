"""The stage that makes the trial basis from the full model's snapshots."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from romflow.arrays import Floats
from romflow.basis.pod import Pod, pod
from romflow.errors import InputError
from romflow.parallel import collect, even_share, on_root, together, total
from romflow.rom.space import TrialSpace, fluctuation_scales
from romflow.store.files import read_json, write_json
from romflow.store.segments import Snapshots
from romflow.store.snapshot_matrix import SnapshotMatrix
from romflow.store.spaces import save_basis
from romflow.workflow.fom import fom_inputs
from romflow.workflow.records import fingerprint, settings_of
from romflow.workflow.running import Summary
from romflow.workflow.workspace import Workspace, warn_of_differences

log = logging.getLogger("romflow")

_DEFAULT_ENERGY = 0.9999


def basis_path(space: Workspace) -> Path:
    return space.out / "pod" / "basis.h5"


def require_unsteady(space: Workspace) -> None:
    if space.case.time.steady:
        raise InputError(
            f"{space.source}: reduced models need the snapshots of an unsteady run, and time.scheme is 'steady'"
        )
    if space.case.snapshots.every == 0:
        raise InputError(f"{space.source}: reduced models need snapshots, and snapshots.every is 0")


def finished(space: Workspace, folder: Path, product: Path) -> Summary | None:
    """The summary of a stage that is done in one piece, if it has been."""
    summary = on_root(space.comm, lambda: read_json(folder / "summary.json") if product.exists() else None)
    if summary:
        log.info("%s: reusing the stored results", folder.relative_to(space.out).as_posix())
    return summary


def decompose(space: Workspace, matrix: SnapshotMatrix, energy: float | None, modes: int | None) -> Pod:
    """The POD of stored snapshots, with the case's back end and memory budget."""
    settings = space.case.pod
    budget = int(settings.memory_mb * 1e6)
    return pod(matrix, space.comm, energy=energy, modes=modes, backend=settings.backend, memory=budget)


def _variable_scales(space: Workspace, matrix: SnapshotMatrix) -> Floats:
    with together(space.comm):
        sums = np.array([matrix.sum_of_squares() / matrix.shape[1], (matrix.origin**2).sum(axis=0)])
    squares, origin_squares = total(space.comm, sums) / space.mesh_facts.nodes
    groups = [1 if name.startswith("momentum") else k for k, name in enumerate(space.problem().variable_names)]
    return fluctuation_scales(squares, origin_squares, groups)


def _store(space: Workspace, mine: TrialSpace, result: Pod, projection: tuple[Floats, Floats]) -> None:
    parts: Iterator[TrialSpace] = collect(space.comm, mine)
    facts, names = space.mesh_facts, space.problem().variable_names
    with together(space.comm):
        try:
            if space.comm.rank == 0:
                save_basis(basis_path(space), parts, facts.nodes, result.singular_values, projection, names)
        finally:
            # Every rank's part must be received, even if the file could not be written.
            for _ in parts:
                pass


def run_pod(space: Workspace) -> Summary:
    require_unsteady(space)
    comm, settings, source, folder = space.comm, space.case.pod, space.out / "fom", basis_path(space).parent
    stored, run = space.earlier(source, "fom", space.physics())
    warn_of_differences(source, stored, fom_inputs(space))
    snapshots = on_root(comm, lambda: Snapshots(source))
    count = len(snapshots.times) - 1
    if count < 1:
        raise InputError(
            f"{source} holds no snapshot after the first: check snapshots.every and time.end, and run `romflow fom`"
        )
    if run["status"] != "completed":
        log.warning("the full model's run is marked '%s'; using its %d snapshots", run["status"], count)

    inputs = {
        "physics": stored["physics"],
        "fom": fingerprint(stored),
        "snapshots": count,
        "pod": settings_of(settings, "memory_mb"),
    }
    space.claim(folder, inputs)
    if summary := finished(space, folder, basis_path(space)):
        return summary
    log.info("pod: decomposing %d snapshots", count)
    start, nodes = time.perf_counter(), space.mesh_facts.nodes
    with together(comm):
        matrix = SnapshotMatrix(snapshots, even_share(comm, nodes), centred=True)
    if settings.scaling == "variable":
        matrix.scales = _variable_scales(space, matrix)
    result = decompose(space, matrix, None if settings.modes else settings.energy or _DEFAULT_ENERGY, settings.modes)
    modes = result.basis.shape[1]
    with together(comm):
        coordinates = np.vstack([np.zeros(modes), matrix.coordinates(result.basis)])
    mine = TrialSpace(matrix.origin, result.basis.reshape(*matrix.origin.shape, modes), matrix.scales)
    _store(space, mine, result, (snapshots.times, total(comm, coordinates)))

    summary = {
        "status": "completed",
        "modes": modes,
        "energy": float(result.energy),
        "snapshots": count,
        "nodes": nodes,
    }
    summary |= {"scales": matrix.scales.tolist(), "ranks": comm.size, "seconds": time.perf_counter() - start}
    on_root(comm, lambda: write_json(folder / "summary.json", summary))
    log.info("pod: %d modes hold %.6f of the energy (%.1f s)", modes, result.energy, summary["seconds"])
    return summary
