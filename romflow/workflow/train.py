"""Training the hyper-reduced models: the residual basis, the sample nodes, and the online model's file."""

import logging
import time

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError, SolutionError
from romflow.flow.boundaries import faces_of_kind
from romflow.flow.outputs import output_submesh
from romflow.flow.settings import Problem
from romflow.mesh.mesh import Mesh
from romflow.parallel import collect, even_share, on_root
from romflow.rom.sampling import greedy_sample
from romflow.rom.weighting import gappy_columns
from romflow.store.files import write_json
from romflow.store.segments import Snapshots
from romflow.store.snapshot_matrix import SnapshotMatrix
from romflow.store.spaces import HyperModel, load_basis, save_hyper_model
from romflow.workflow.pod import basis_path, decompose, finished, require_unsteady
from romflow.workflow.rom import model_path, stored_basis
from romflow.workflow.running import Summary
from romflow.workflow.training_run import run_training, training_folder
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

_RESIDUAL_MODES_PER_MODE = 3
# A small trial basis leaves a large residual, which needs modes of its own.
_FEWEST_RESIDUAL_MODES = 60
_SAMPLE_NODES_PER_RESIDUAL_MODE = 4 / 3


def _seeds(problem: Problem, mesh: Mesh) -> list[int]:
    """The node furthest upstream on each marker through which the free stream enters the equations."""
    faces = faces_of_kind(problem, mesh, ["farfield", "inlet"])
    groups = (
        mesh.faces[faces[mesh.face_markers[faces] == marker]].ravel() for marker in np.unique(mesh.face_markers[faces])
    )
    return sorted({int(nodes[np.lexsort(mesh.points[nodes].T[::-1])[0]]) for nodes in groups})


def _sizes(space: Workspace, modes: int) -> tuple[int, int]:
    """The numbers of residual modes and of sample nodes, which must leave the reduced problem determined."""
    hyper, variables = space.case.hyper, space.problem().equations.unknowns
    residual_modes = hyper.residual_modes or max(_RESIDUAL_MODES_PER_MODE * modes, _FEWEST_RESIDUAL_MODES)
    if hyper.sample_nodes and not hyper.residual_modes:
        residual_modes = max(min(residual_modes, hyper.sample_nodes), modes)
    sample_nodes = min(
        hyper.sample_nodes or round(_SAMPLE_NODES_PER_RESIDUAL_MODE * residual_modes), space.mesh_facts.nodes
    )
    if residual_modes < modes:
        raise InputError(f"{space.source}: hyper.residual_modes must be at least the {modes} modes of the basis")
    if hyper.sample_nodes and sample_nodes * variables < residual_modes:
        raise InputError(
            f"{space.source}: {sample_nodes} sample nodes cannot determine {residual_modes} residual modes: "
            f"hyper.sample_nodes must be at least {-(-residual_modes // variables)}"
        )
    return residual_modes, sample_nodes


def _choose_sample(space: Workspace, residual_modes: int, count: int) -> tuple[Ints, list[Floats]]:
    """The sample nodes in ascending order and, on rank 0, the residual basis there in one piece for each rank."""
    comm, problem = space.comm, space.problem()
    snapshots = on_root(comm, lambda: Snapshots(training_folder(space)))
    if len(snapshots.times) == 0:
        raise SolutionError("every projected snapshot has negative pressure somewhere: keep more modes in [pod]")
    log.info("train: decomposing %d residual snapshots", len(snapshots.times))
    share = even_share(comm, space.mesh_facts.nodes)
    basis = decompose(space, SnapshotMatrix(snapshots, share, centred=False), None, residual_modes).basis
    basis = basis.reshape(len(share), snapshots.shape[1], basis.shape[1])
    log.info("train: choosing %d sample nodes from %d residual modes", count, basis.shape[2])
    nodes = np.arange(share.start, share.stop)
    sample = np.sort(
        greedy_sample(basis, nodes, count, comm, on_root(comm, lambda: _seeds(problem, space.stored_mesh()))[:count])
    )
    return sample, list(collect(comm, basis[np.isin(nodes, sample)]))


def run_train(space: Workspace) -> Summary:
    require_unsteady(space)
    comm, problem, facts = space.comm, space.problem(), space.mesh_facts
    basis, modes = stored_basis(space)
    residual_modes, sample_nodes = _sizes(space, modes)

    inputs, folder = run_training(space, basis, modes), model_path(space).parent
    sizes = {"residual_modes": residual_modes, "sample_nodes": sample_nodes}
    space.claim(folder, inputs | {"hyper": inputs["hyper"] | sizes})
    if summary := finished(space, folder, model_path(space)):
        return summary
    start = time.perf_counter()
    sample, pieces = _choose_sample(space, residual_modes, sample_nodes)

    def store() -> Summary:
        whole, columns = space.whole_mesh(problem), gappy_columns(np.concatenate(pieces))
        model = HyperModel(whole.extract(sample), output_submesh(problem, whole, facts.probes), facts.probes, columns)
        save_hyper_model(model_path(space), model, load_basis(basis_path(space), model.nodes))
        summary = {
            "status": "completed",
            "modes": modes,
            "residual_modes": columns.shape[2],
            "sample_nodes": len(sample),
        }
        summary |= {"sample_mesh_nodes": len(model.sample_mesh.nodes), "nodes": facts.nodes, "ranks": comm.size}
        summary |= {"mesh_file": space.mesh_file_hash(), "seconds": time.perf_counter() - start}
        write_json(folder / "summary.json", summary)
        return summary

    summary = on_root(comm, store)
    share = summary["sample_mesh_nodes"] / facts.nodes
    log.info(
        "train: with their layers the sample nodes are %.1f%% of the mesh (%.1f s)", 100 * share, summary["seconds"]
    )
    return summary
