"""A set of nodes with the layers around them: a rank's subdomain, a sample mesh, or the whole mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from romflow.arrays import Floats, Ints, positions
from romflow.errors import InputError
from romflow.mesh.elements import edge_ends
from romflow.mesh.graph import distinct_edges, edges_of, reach
from romflow.mesh.mesh import Mesh
from romflow.mesh.motion import Motion


class Images(NamedTuple):
    """On a periodic mesh, whose state each point of the layers takes, and how its vectors are turned."""

    masters: Ints  #: (points,) global node numbers
    turns: Ints  #: (points,) positions among the `rotations`
    rotations: Floats  #: (turns, d, d)
    middle: int  #: the global number of the master that is nearest to the nodes' mean
    #: So many of the first cells and faces are the mesh's own, and the rest are images.
    own_cells: int
    own_faces: int

    def only(self, points: Ints, cells: np.ndarray, faces: np.ndarray) -> Images:
        """With the `cells` and the `faces` whose booleans are true."""
        counts = int(cells[: self.own_cells].sum()), int(faces[: self.own_faces].sum())
        return Images(self.masters[points], self.turns[points], self.rotations, self.middle, *counts)


@dataclass(frozen=True)
class Submesh:
    """Nodes in order of their layer. Layer 0 holds the rows: the nodes whose residual is wanted.

    The other layers hold the ghost nodes (the halo), whose state is read but whose residual is not computed. Each lies
    one edge further out. Points after the last layer have no state, and only complete the cells.

    Attributes:
        mesh: every cell and boundary face that touches a node short of the last layer.
        nodes: (nodes,) the global node numbers. With `images` only those of the rows are in the points' order.
        layer_ends: the number of points in layers 0 to k, for each k.
        wall_distance: (nodes,) from the whole mesh, since the nearest wall may lie outside this part.
        motion: how it follows the parameters, if they move its nodes or its walls.
        images: of a periodic mesh.
    """

    mesh: Mesh
    nodes: Ints
    layer_ends: tuple[int, ...]
    wall_distance: Floats
    motion: Motion | None = None
    images: Images | None = None

    @classmethod
    def whole(cls, mesh: Mesh, wall_distance: Floats, layers: int, motion: Motion | None = None) -> Submesh:
        """All nodes as rows."""
        return cls(mesh, np.arange(len(mesh.points)), (len(mesh.points),) * (layers + 1), wall_distance, motion)

    @property
    def rows(self) -> int:
        return self.layer_ends[0]

    @property
    def layers(self) -> int:
        return len(self.layer_ends) - 1

    @property
    def has_shapes(self) -> bool:
        return bool(self.motion and self.motion.points.names)

    @property
    def unmoved(self) -> Mesh:
        return replace(self.mesh, points=self.motion.points.unmoved) if self.motion else self.mesh

    def moved(self, values: Mapping[str, float]) -> Submesh:
        """With its nodes at these values of the shapes, wherever they are now. The wall distance stays as it is."""
        names = self.motion.points.names if self.motion else ()
        if unknown := [name for name, value in values.items() if value and name not in names]:
            raise InputError(f"the mesh was set up without the shape '{unknown[0]}'")
        if not self.motion or not names:
            return self
        if self.motion.at_risk:
            self.motion.at_risk.refuse_folds(values)
        return replace(self, mesh=replace(self.mesh, points=self.motion.points.at(values)))

    def layer_of_nodes(self) -> Ints:
        """(points,) with one more than the last for those that only complete a cell."""
        return np.searchsorted(self.layer_ends, np.arange(len(self.mesh.points)), side="right")

    def sources(self) -> Ints:
        """For each point of the layers, the position among `nodes` of the one whose state it takes."""
        return positions(self.nodes, self.images.masters) if self.images else np.arange(len(self.nodes))

    def are_masters(self) -> np.ndarray:
        """(rows,) false for the second node of a periodic pair."""
        return self.images.masters[: self.rows] == self.nodes[: self.rows] if self.images else np.ones(self.rows, bool)

    def node_edges(self) -> Ints:
        """(edges, 2) the neighbours among all nodes of a whole mesh, across its periodic markers too."""
        edges = edges_of(self.mesh)
        if not self.images:
            return edges
        rows, others = np.vstack([edges, edges[:, ::-1]])[np.append(*edges.T) < self.rows].T
        return distinct_edges(np.column_stack([rows, self.sources()[others]]))

    def reach(self, count: int) -> csr_matrix:
        """(rows, the whole mesh's `count` of nodes) ones at those whose state each row reads."""
        points = reach(edges_of(self.mesh), len(self.mesh.points), self.layers, self.rows)
        entries = points.data, self.nodes[self.sources()][points.indices], points.indptr
        nodes = csr_matrix(entries, (self.rows, count))
        nodes.sum_duplicates()
        return nodes.sign()

    def without_images(self) -> Mesh:
        """Of a whole mesh: its own points and cells, and the faces that are not periodic."""
        if not self.images:
            return self.mesh
        mesh, own = self.mesh, slice(self.images.own_faces)
        points, cells = mesh.points[: self.rows], mesh.cells[: self.images.own_cells]
        return replace(mesh, points=points, cells=cells, faces=mesh.faces[own], face_markers=mesh.face_markers[own])

    def own_faces(self, marker: str) -> Ints:
        """The positions of a marker's faces, without their periodic images."""
        return np.flatnonzero(self.mesh.on_markers([marker])[: self.images.own_faces if self.images else None])

    def extract(self, rows: Ints, layers: int | None = None) -> Submesh:
        """The submesh around some of this one's rows, with no more layers than this one. The nodes keep their order."""
        mesh = self.mesh
        reached = np.zeros(len(mesh.points), dtype=bool)
        reached[rows] = True
        parts = [np.flatnonzero(reached)]
        for _ in range(layers or self.layers):
            kept_faces = reached[mesh.faces].any(axis=1)
            # `any` is slow along a short axis.
            kept_cells = np.logical_or.reduce(list(reached.take(mesh.cells).T))
            near = cells = mesh.cells.compress(kept_cells, axis=0)
            if not mesh.simplicial:
                ends = edge_ends(cells, mesh.dimension)
                near = ends[reached[ends[..., ::-1]]]
            parts.append(np.unique(near[~reached[near]]))
            reached[parts[-1]] = True
        layered = np.concatenate(parts)
        kept = np.append(layered, np.unique(cells[~reached[cells]]))
        number = np.full(len(mesh.points), -1, dtype=np.int32)
        number[kept] = np.arange(len(kept))
        faces, markers = number[mesh.faces[kept_faces]], mesh.face_markers[kept_faces]
        part = replace(mesh, points=mesh.points[kept], cells=number[cells], faces=faces, face_markers=markers)
        layer_ends = tuple(np.cumsum([len(nodes) for nodes in parts]).tolist())
        motion = self.motion._replace(points=self.motion.points.only(kept)) if self.motion else None
        if not self.images:
            return Submesh(part, self.nodes[layered], layer_ends, self.wall_distance[layered], motion)
        images, own = self.images.only(layered, kept_cells, kept_faces), self.nodes[parts[0]]
        nodes = np.append(own, np.setdiff1d(images.masters, own))
        return Submesh(part, nodes, layer_ends, self.wall_distance[layered], motion, images)
