"""Training the hyper-reduced models: an LSPG run, the residual basis, the sample nodes, and the online model's file."""

import logging
import time
from pathlib import Path

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.flow.boundaries import faces_of_kind
from romflow.flow.outputs import output_submesh
from romflow.flow.settings import Problem
from romflow.mesh.mesh import Mesh
from romflow.parallel import RowGatherer, collect, even_share, on_root
from romflow.rom.model import Iteration
from romflow.rom.sampling import greedy_sample
from romflow.rom.training import plain_residuals, residual_and_products
from romflow.rom.weighting import gappy_columns
from romflow.stepping.march import Level
from romflow.store.files import write_json
from romflow.store.segments import Snapshots
from romflow.store.snapshot_matrix import SnapshotMatrix
from romflow.store.spaces import HyperModel, load_basis, save_hyper_model
from romflow.workflow.pod import basis_path, decompose, finished, require_unsteady
from romflow.workflow.records import fingerprint
from romflow.workflow.rom import ReducedJob, Stepping, model_path, stored_basis, whole_mesh_parts
from romflow.workflow.running import Summary, raise_failure, run_job
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

_RESIDUAL_MODES_PER_MODE = 3
# A small trial basis leaves a large residual, which needs modes of its own.
_FEWEST_RESIDUAL_MODES = 60
_SAMPLE_NODES_PER_RESIDUAL_MODE = 4 / 3


class _TrainingJob(ReducedJob):
    """LSPG, whose snapshots are those for the residual basis."""

    def __init__(self, space: Workspace, stepping: Stepping, modes: int) -> None:
        parts = whole_mesh_parts(space, "lspg", modes)
        super().__init__(space, parts, stepping, {"method": "lspg"}, None)
        self._gather = RowGatherer(space.comm, parts.system.nodes[: parts.system.rows])
        self._with_jacobians = space.case.hyper.snapshots != "residuals"
        self._iterations: list[Iteration] = []
        self._model.observer = self._iterations.append

    def snapshots(self, level: Level) -> list[Floats]:
        if self._with_jacobians and self._iterations:
            vectors = residual_and_products(self._iterations[-1], level.step, self._stepping.steps)
        else:
            vectors = plain_residuals(self._iterations)
        self._iterations.clear()
        return [self._gather(vector) for vector in vectors]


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


def _choose_sample(space: Workspace, run: Path, residual_modes: int, count: int) -> tuple[Ints, list[Floats]]:
    """The sample nodes in ascending order and, on rank 0, the residual basis there in one piece for each rank."""
    comm, problem = space.comm, space.problem()
    snapshots = on_root(comm, lambda: Snapshots(run))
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
    case, comm, problem, facts = space.case, space.comm, space.problem(), space.mesh_facts
    basis, modes = stored_basis(space)
    residual_modes, sample_nodes = _sizes(space, modes)

    run, stepping = space.out / "train" / "run", Stepping.of(case, "lspg", case.hyper.dt, None)
    inputs = {"physics": basis["physics"], "probes": case.model_dump(mode="json")["probes"], "fom": basis["fom"]}
    inputs |= {"basis": fingerprint(basis), "rom": stepping.inputs, "hyper": {"snapshots": case.hyper.snapshots}}
    training = run_job(space, run, inputs, stepping.steps, lambda: _TrainingJob(space, stepping, modes))
    if training["steps"] < modes:
        raise_failure(run, training)
    if training["status"] == "failed":
        log.warning("the training run failed %s; using its first %d steps", training["message"], training["steps"])

    folder = model_path(space).parent
    sizes = {"residual_modes": residual_modes, "sample_nodes": sample_nodes, "steps": training["steps"]}
    space.claim(folder, inputs | {"hyper": inputs["hyper"] | sizes})
    if summary := finished(space, folder, model_path(space)):
        return summary
    start = time.perf_counter()
    sample, pieces = _choose_sample(space, run, residual_modes, sample_nodes)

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
