"""A case's stored mesh, and each rank's parts of it."""

import contextlib
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from romflow.arrays import Ints
from romflow.case.schema import Case
from romflow.flow.outline import Outline
from romflow.mesh.distributed import DistributedMesh
from romflow.mesh.excerpts import Excerpt, MeshSource, ScannedMesh, excerpt_of, neighbourhood, surface
from romflow.mesh.mesh import Mesh
from romflow.mesh.motion import MovingPoints
from romflow.mesh.partitioning import engine_for, own_nodes
from romflow.mesh.probes import Probes, locate_probes
from romflow.mesh.submesh import Submesh
from romflow.parallel import collective_errors, even_share, on_root
from romflow.pipeline.folder import OutputFolder
from romflow.stages.stored_mesh import StoredMesh
from romflow.store.files import open_hdf5
from romflow.store.meshes import mesh_hash
from romflow.store.slices import read_rows


class MeshFacts(NamedTuple):
    hash: str
    nodes: int
    dimension: int
    blank: Mesh  #: without any node: its markers and kinds of cells
    probes: Probes
    shapes: dict[str, str]  #: the digest of each one's displacement


class Slab(NamedTuple):
    """A rank's `even_share` of the nodes, with all cells and faces that touch them."""

    excerpt: Excerpt
    own: slice  #: of the excerpt's nodes

    @classmethod
    def whole(cls, mesh: Mesh) -> "Slab":
        return cls(Excerpt.whole(mesh), slice(None))

    @property
    def mesh(self) -> Mesh:
        return self.excerpt.mesh

    def own_cells(self) -> Ints:
        """Those whose first corner is its own, with global node numbers. Each cell is one slab's."""
        start, stop, _ = self.own.indices(len(self.excerpt.nodes))
        cells = self.mesh.cells
        return self.excerpt.nodes[cells[(cells[:, 0] >= start) & (cells[:, 0] < stop)]].astype(cells.dtype)


class Domain:
    """Every method and property is collective, but for those that say `alone`. One rank may call these by itself."""

    def __init__(self, case: Case, source: Path, output: OutputFolder) -> None:
        self._case, self._comm, self.stored = case, output.comm, StoredMesh(case, source, output)

    @contextlib.contextmanager
    def _distributed(self) -> Iterator[DistributedMesh]:
        with contextlib.ExitStack() as files:
            with collective_errors(self._comm):
                mesh = files.enter_context(self.stored.opened())
            yield DistributedMesh(mesh, self._comm)

    def cell_share(self) -> Excerpt:
        """This rank's `even_share` of the cells, once `facts` is known."""
        if self._comm.size == 1:
            return Excerpt.whole(self.stored.load())
        with self._distributed() as mesh:
            return excerpt_of(mesh, mesh.read_cells, None)

    def _locate_probes(self, mesh: Mesh) -> Probes:
        share = self.cell_share() if self._case.probes else Excerpt(mesh, np.arange(0))
        with self.stored.blaming_the_case():
            return locate_probes(share.mesh, self._case.probes, share.nodes, self._comm.allgather)

    @cached_property
    def facts(self) -> MeshFacts:
        """Reading them checks the case against the mesh, and stores the ordered mesh."""

        def prepare() -> tuple[str, int, Mesh, dict[str, str]]:
            self.stored.ensure()
            with self.stored.opened() as mesh:
                blank = excerpt_of(ScannedMesh(mesh), None, None).mesh
                return mesh_hash(mesh), len(mesh.points), blank, self.stored.check(mesh)

        digest, nodes, blank, shapes = on_root(self._comm, prepare)
        return MeshFacts(digest, nodes, blank.dimension, blank, self._locate_probes(blank), shapes)

    @cached_property
    def _shape_files(self) -> dict[str, Path]:
        facts = self.facts
        return on_root(self._comm, lambda: self.stored.shape_files(facts.hash, facts.shapes))

    def prepare(self) -> None:
        """Call it before any method that runs `alone`."""
        _ = self.outline

    def moving_points(self, excerpt: Excerpt) -> MovingPoints:
        """Alone: its nodes with all shapes."""
        points, found = excerpt.mesh.points, []
        for path in self._shape_files.values():
            with open_hdf5(path, "shape") as file:
                found.append(read_rows(file["displacement"], excerpt.nodes))
        return MovingPoints(tuple(self._shape_files), points, np.reshape(found, (len(found), *points.shape)))

    @cached_property
    def outline(self) -> Outline:
        problem, _ = self._case.problem(self.facts.dimension), self._shape_files

        def scan() -> Outline:
            with self.stored.opened() as mesh:
                return Outline.of(problem, mesh, self.moving_points)

        return on_root(self._comm, scan)

    @cached_property
    def _moves(self) -> bool:
        """Whether a shape or a wall's offset needs a motion."""
        case, mesh = self._case, self.facts.blank
        differentiated = {name: (x, 0.5 * x) for name, x in case.parameter_values(case.gradient_parameters).items()}
        offsets = {
            case.at({name: end}).problem(mesh.dimension).wall_offsets(mesh.markers)
            for name, ends in (*case.design.ranges.items(), *differentiated.items())
            for end in ends
        }
        return bool(case.shapes) or len(offsets) > 1

    @property
    def _layers(self) -> int:
        return self._case.problem(self.facts.dimension).on(self.facts.blank).layers

    def _submesh(self, excerpt: Excerpt, layers: int) -> Submesh:
        points = self.moving_points(excerpt) if self._moves else None
        return self.outline.submesh(self._case.problem(self.facts.dimension), excerpt, layers, points)

    def _near(self, source: MeshSource, rows: Ints, layers: int) -> Excerpt:
        return neighbourhood(source, rows, layers, self.outline.pairs)

    def whole(self) -> Submesh:
        """Alone: all nodes as rows. Like every submesh from here it is unmoved."""
        return self._submesh(Excerpt.whole(self.stored.load()), self._layers)

    def around(self, nodes: Ints, layers: int | None = None) -> Submesh:
        """Alone: `whole().extract(nodes, layers)`."""
        if self._comm.size == 1:
            return self.subdomain.extract(nodes, layers)
        with self.stored.opened() as mesh:
            # An excerpt needs a node, even for a submesh that has none.
            rows = np.unique(nodes) if len(nodes) else np.arange(1)
            excerpt = self._near(ScannedMesh(mesh), rows, layers := layers or self._layers)
        return self._submesh(excerpt, layers).extract(excerpt.places(nodes))

    def surface(self, markers: Collection[str], layers: int = 0) -> Excerpt:
        """Alone, once `facts` is known: the faces of some markers, or so many `layers` of cells around their nodes."""
        with self.stored.opened() as mesh:
            faces = surface(mesh, markers)
            return neighbourhood(ScannedMesh(mesh), faces.nodes, layers) if layers and len(faces.nodes) else faces

    def slab(self) -> Slab:
        share = even_share(self._comm, self.facts.nodes)
        if self._comm.size == 1:
            return Slab.whole(self.stored.load())
        with self._distributed() as mesh:
            excerpt = neighbourhood(mesh, np.array(share, dtype=int), 1)
        return Slab(excerpt, slice(*excerpt.places([share.start, share.stop])))

    @cached_property
    def subdomain(self) -> Submesh:
        """This rank's part."""
        self.prepare()
        if self._comm.size == 1:
            return self.whole()
        with self._distributed() as mesh:
            rows = own_nodes(mesh, engine_for(self.facts.nodes, self._comm.size))
            excerpt = self._near(mesh, rows, self._layers)
        del mesh
        with collective_errors(self._comm):
            subdomain = self._submesh(excerpt, self._layers).extract(excerpt.places(rows))
        return subdomain
