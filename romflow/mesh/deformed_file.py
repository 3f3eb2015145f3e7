"""The displacement of a mesh's nodes in a file that has the same cells with moved nodes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.elements import by_shape
from romflow.mesh.files import read_unsplit
from romflow.mesh.graph import adjacency, node_order
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import group_by_nodes, locate


def _blocks(mesh: Mesh) -> list[Ints]:
    return [block for _, _, block in by_shape(mesh.cells, mesh.dimension)]


def _unmatched(cells: Sequence[Ints], others: Sequence[Ints]) -> Ints | None:
    """Some of the `cells` that are none of the `others`, with their corners in any order. None if there are none."""
    for corners in sorted({block.shape[1] for block in cells}):
        own = np.concatenate([block for block in cells if block.shape[1] == corners])
        labels = group_by_nodes(np.concatenate([own, *(block for block in others if block.shape[1] == corners)]))
        if (missing := ~np.isin(labels[: len(own)], labels[len(own) :])).any():
            return own[missing]
    return None


class Original:
    """A mesh in the node order of its source, which a deformed file must share.

    Args:
        mesh: as it was read or generated.
        path: its file, whose cells may have been split since.
    """

    def __init__(self, mesh: Mesh, path: Path | None) -> None:
        self._mesh, self._order = mesh, node_order(mesh)
        self._points, self._cells = read_unsplit(path) if path else (mesh.points, _blocks(mesh))

    def _with_added_nodes(self, displacement: Floats) -> Floats:
        """Splitting has put a node into some cells. It stays the same affine combination of their corners."""
        points, added = self._mesh.points, []
        if len(displacement) < len(points):
            graph = adjacency(self._mesh)
            for node in range(len(displacement), len(points)):
                corners = graph.indices[graph.indptr[node] : graph.indptr[node + 1]]
                offsets = (points[corners] - points[node]).T
                rows = np.vstack([offsets / np.abs(offsets).max(), np.ones(len(corners))])
                added.append(np.linalg.pinv(rows)[:, -1] @ displacement[corners])
        return np.vstack([displacement, *added])

    def displacement(self, path: Path) -> Floats:
        """(nodes, d) to the nodes in the file, in the order that `reorder` gives. Its cells may be split or not."""
        (points, cells), mesh = read_unsplit(path), self._mesh
        remedy = "a shape's file must have the mesh's own nodes and cells, in the same numbering"
        if points.shape[1] != mesh.dimension:
            raise InputError(f"{path} has {points.shape[1]} dimensions, and the mesh has {mesh.dimension}: {remedy}")
        if len(points) == len(mesh.points) and _unmatched(_blocks(mesh), cells) is None:
            return (points - mesh.points)[self._order]
        if len(points) != len(self._points):
            raise InputError(f"{path} has {len(points):,} nodes, and the mesh has {len(self._points):,}: {remedy}")
        if (missing := _unmatched(self._cells, cells)) is not None:
            raise InputError(f"{path} has other cells: it lacks the one {locate(self._points, missing)}: {remedy}")
        return self._with_added_nodes(points - self._points)[self._order]
