"""Shapes of a mesh: its nodes move by the sum of value times displacement, and its cells stay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.dual import cell_metrics, shape_gradients
from romflow.mesh.elements import corner_simplices
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import cell_volumes, locate

# A cell that is not at risk stays valid up to this many times the values that it was judged for.
_MARGIN = 4.0
_FEWEST_AT_RISK = 2048
# A corner whose simplex has less than this share of the product of its edges is flat, and may turn concave.
_FLAT_CORNER = 1e-3
_BATCH = 1 << 16


class MovingPoints(NamedTuple):
    names: tuple[str, ...]  #: of the shapes
    unmoved: Floats  #: (points, d)
    displacements: Floats  #: (shapes, points, d) at the value 1

    @classmethod
    def fixed(cls, points: Floats) -> MovingPoints:
        return cls((), points, np.zeros((0, *points.shape)))

    @classmethod
    def joined(cls, parts: Sequence[MovingPoints]) -> MovingPoints:
        unmoved, displacements = [part.unmoved for part in parts], [part.displacements for part in parts]
        return cls(parts[0].names, np.concatenate(unmoved), np.concatenate(displacements, axis=1))

    def at(self, values: Mapping[str, float]) -> Floats:
        """A shape without a value is at 0. A point rounds alike in every subset of the points."""
        points = self.unmoved.copy()
        for name, displacement in zip(self.names, self.displacements, strict=True):
            if value := values.get(name):
                points += value * displacement
        return points

    @property
    def sizes(self) -> Floats:
        """(shapes,) the largest component of each displacement."""
        return np.abs(self.displacements).max(axis=(1, 2), initial=0.0)

    def only(self, kept: Ints) -> MovingPoints:
        return MovingPoints(self.names, self.unmoved[kept], self.displacements.take(kept, axis=1))

    def part(self, elements: Ints, markers: Ints | None = None) -> MovingPart:
        """The (m, k) elements with their own corners alone."""
        kept, corners = np.unique(elements, return_inverse=True)
        return MovingPart(self.only(kept), corners.reshape(elements.shape).astype(np.int32), markers)


class MovingPart(NamedTuple):
    """Some faces or cells of the whole mesh."""

    points: MovingPoints
    elements: Ints
    markers: Ints | None  #: of each face

    @classmethod
    def joined(cls, parts: Sequence[MovingPart]) -> MovingPart:
        """They share no point."""
        starts = np.cumsum([0, *(len(part.points.unmoved) for part in parts)]).tolist()
        elements = np.concatenate([part.elements + start for part, start in zip(parts, starts, strict=False)])
        markers = [part.markers for part in parts if part.markers is not None]
        points = MovingPoints.joined([part.points for part in parts])
        return cls(points, elements, np.concatenate(markers) if markers else None)

    def refuse_folds(self, values: Mapping[str, float]) -> None:
        """For cells."""
        volumes, _ = cell_metrics(self.points.at(values), self.elements)
        refuse_folds(self.points.unmoved, self.elements, volumes, values)


class Motion(NamedTuple):
    """How a submesh follows the parameters. Its two parts may lie outside the submesh.

    Attributes:
        points: its nodes.
        walls: the faces from which the wall distance is measured, if it is needed.
        at_risk: the `cells_at_risk`, where nothing else would see them fold.
    """

    points: MovingPoints
    walls: MovingPart | None = None
    at_risk: MovingPart | None = None


def refuse_folds(unmoved: Floats, cells: Ints, volumes: Floats, values: Mapping[str, float]) -> None:
    """`volumes` are those of the cells at the shapes' `values`."""
    if not volumes.min(initial=1.0) > 0.0:
        shape = ", ".join(f"{name} = {value:g}" for name, value in values.items() if value)
        raise InputError(
            f"the shape {shape} folds the cell {locate(unmoved, cells[~(volumes > 0.0)])} of the unmoved mesh: "
            "choose smaller values or ranges, or a smoother shape"
        )


def fold_simplices(mesh: Mesh) -> Ints:
    """The simplices that show a fold: the cells, or else those at their convex corners."""
    if mesh.simplicial:
        return mesh.cells
    corners = corner_simplices(mesh.cells, mesh.dimension)
    lengths = np.linalg.norm(mesh.points[corners[:, 1:]] - mesh.points[corners[:, :1]], axis=2)
    return corners[cell_volumes(mesh.points, corners) > _FLAT_CORNER * lengths.prod(axis=1)]


def cells_at_risk(points: MovingPoints, cells: Ints, largest: Mapping[str, float]) -> MovingPart:
    """All cells that might fold at values up to four times the `largest` in size, and at least the most strained.

    A cell's volume changes by det(I + sum of v_k grad u_k), which is positive while sum of |v_k| |grad u_k| < 1.
    """
    strains = np.zeros(len(cells))
    for start in range(0, len(cells), _BATCH):
        batch = cells[start : start + _BATCH]
        gradients = shape_gradients(points.unmoved, batch).swapaxes(1, 2)
        for name, displacement in zip(points.names, points.displacements, strict=True):
            norms = np.linalg.norm(gradients @ displacement[batch], axis=(1, 2))
            strains[start : start + _BATCH] += largest[name] * norms
    count = max(np.count_nonzero(_MARGIN * strains >= 1.0), _FEWEST_AT_RISK)
    return points.part(cells[np.sort(np.argsort(-strains, kind="stable")[:count])])
