"""The meshes of a training's samples: the models on them, and the files that hold them."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from romflow.arrays import Ints
from romflow.flow.boundaries import markers_where
from romflow.flow.reduction import inflow_nodes
from romflow.mesh.motion import MovingPart, fold_simplices
from romflow.mesh.submesh import Submesh
from romflow.parallel import collective_errors, gather, on_root
from romflow.pipeline.records import Json
from romflow.rom.hyper import DEFAULT_METHOD
from romflow.rom.hyper.interface import Sample
from romflow.rom.offline.training import Training
from romflow.rom.online import ReducedOrderModel
from romflow.rom.reduced_basis import BasisMetadata
from romflow.rom.trial.atlas import Atlas
from romflow.stages.flow_models import FlowFamily, on_sample_mesh
from romflow.stages.shapes import endangered_cells
from romflow.stages.workspace import Workspace
from romflow.store.bases import load_basis, load_metadata
from romflow.store.models import ModelMeshes, OutputMesh, open_model, save_model
from romflow.store.steady import SteadyParts


def output_mesh(workspace: Workspace) -> Submesh:
    """On rank 0, once the domain is prepared: the `output_submesh` of the whole mesh."""
    domain, walls = workspace.domain, markers_where(workspace.problem(), lambda kind: kind.wall)
    return domain.around(np.union1d(domain.surface(walls).nodes, domain.facts.probes.nodes), layers=1)


def _endangered_cells(workspace: Workspace) -> MovingPart | None:
    """On rank 0: the most endangered among those of the ranks' shares. Collective."""
    case, share = workspace.case, workspace.domain.cell_share()
    with collective_errors(workspace.comm):
        own = endangered_cells(case, fold_simplices(share.mesh), workspace.domain.moving_points(share))
    if not (parts := list(gather(workspace.comm, own))):
        return None
    cells = MovingPart.joined(parts)
    return endangered_cells(case, cells.elements, cells.points)


class SampleMeshes:
    """Every method is collective unless it says otherwise.

    Attributes:
        seeds: the nodes that a gappy sample starts with.
    """

    def __init__(self, workspace: Workspace, metadata: BasisMetadata) -> None:
        self._workspace, self._metadata, self._comm = workspace, metadata, workspace.comm
        self._basis_at = functools.partial(load_basis, workspace.basis_path)
        self._meshes: dict[str, Submesh] = {}
        problem, domain = workspace.problem(), workspace.domain
        domain.prepare()
        # A sample holds few cells, so those that a shape might fold go with the outputs.
        cells = _endangered_cells(workspace) if workspace.case.shapes else None

        def prepare() -> tuple[OutputMesh, list[int]]:
            outputs, inflow = output_mesh(workspace), domain.surface(markers_where(problem, lambda kind: kind.inflow))
            if outputs.motion:
                outputs = dataclasses.replace(outputs, motion=outputs.motion._replace(walls=None, at_risk=cells))
            return OutputMesh(outputs, domain.facts.probes), inflow.nodes[inflow_nodes(problem, inflow.mesh)].tolist()

        self._output_mesh, self.seeds = on_root(self._comm, prepare)

    def serial_family(self, nodes: Ints) -> FlowFamily:
        """On rank 0, and for it alone: the flows on the sample mesh of some nodes."""
        return FlowFamily(self._workspace.case, self._workspace.domain.around(nodes), self._output_mesh, MPI.COMM_SELF)

    def _mesh(self, sample: Sample) -> Submesh:
        """On rank 0."""
        if sample.digest not in self._meshes:
            self._meshes[sample.digest] = self._workspace.domain.around(sample.nodes)
        return self._meshes[sample.digest]

    def model(self, sample: Sample) -> ReducedOrderModel:
        meshes = on_root(self._comm, lambda: self._mesh(sample)), self._output_mesh
        with collective_errors(self._comm):
            model = on_sample_mesh(self._workspace.case, sample, meshes, self._basis_at, self._metadata, self._comm)
        return model

    def whole(self) -> tuple[Submesh, OutputMesh] | None:
        """The whole mesh and the output mesh on rank 0, and None elsewhere."""
        return (self._workspace.domain.whole(), self._output_mesh) if self._comm.rank == 0 else None

    def save(
        self,
        path: Path,
        training: Training,
        description: Callable[[], Json],
        steady: SteadyParts | None = None,
        atlas: Atlas | None = None,
    ) -> None:
        """On rank 0: write a model with the best samples. Their results first get the sizes of their meshes.

        With an `atlas`, the default method is the tuned one, and has that in place of the basis.
        """
        meshes = ModelMeshes({name: self._mesh(each) for name, each in training.samples.items()}, self._output_mesh)
        for result in (*training.methods.values(), *training.attempts):
            if mesh := self._meshes.get(result["digest"]):
                result["sample_mesh_nodes"] = len(mesh.nodes)
        own_bases, untuned = {}, dict(meshes.samples)
        if atlas:
            tuned = ModelMeshes({DEFAULT_METHOD: untuned.pop(DEFAULT_METHOD)}, self._output_mesh)
            span = load_basis(self._workspace.span_path, tuned.nodes)
            own_bases[DEFAULT_METHOD] = span.with_charts(atlas), load_metadata(self._workspace.span_path)
        basis = self._basis_at(ModelMeshes(untuned, self._output_mesh).nodes)
        save_model(path, basis, self._metadata, training.samples, description(), meshes, steady, own_bases)

    def save_progress(self, path: Path, training: Training) -> None:
        def progress() -> Json:
            return {key: value for key, value in vars(training).items() if key != "samples"}

        on_root(self._comm, lambda: self.save(path, training, progress))

    def resume(self, path: Path) -> Training | None:
        """What `save_progress` has stored, if anything."""

        def read() -> Training | None:
            if not path.exists():
                return None
            with open_model(path) as file:
                training = Training(**file.description())
                return dataclasses.replace(training, samples={name: file.sample(name) for name in training.methods})

        return on_root(self._comm, read)
