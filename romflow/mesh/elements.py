"""The kinds of cells and faces, and tables that hold several kinds.

Such a table is as wide as its largest element, and a smaller one repeats its last corner to fill its row. A solid lists
its base first, anticlockwise as seen from inside, and then its apex or the corners above those of the base.
"""

import functools
from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import combinations

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.mesh.simplex import OUTWARD, face_normals


class Shape(Enum):
    """The kinds of elements, by dimension and number of corners."""

    POINT = (0, 1)
    LINE = (1, 2)
    TRIANGLE = (2, 3)
    QUADRILATERAL = (2, 4)
    TETRAHEDRON = (3, 4)
    PYRAMID = (3, 5)
    PRISM = (3, 6)
    HEXAHEDRON = (3, 8)

    def __init__(self, dimension: int, corners: int) -> None:
        self.dimension, self.corners = dimension, corners

    @classmethod
    def of(cls, dimension: int, corners: int) -> "Shape":
        return next(shape for shape in cls if shape.value == (dimension, corners))


#: The faces of a cell of positive volume, each ordered so that its normal points out.
SIDES: dict[Shape, list[list[int]]] = {
    Shape.TRIANGLE: OUTWARD[3],
    Shape.QUADRILATERAL: [[0, 1], [1, 2], [2, 3], [3, 0]],
    Shape.TETRAHEDRON: OUTWARD[4],
    Shape.PYRAMID: [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    Shape.PRISM: [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    Shape.HEXAHEDRON: [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_SIMPLICES = {
    Shape.QUADRILATERAL: [[0, 1, 2], [0, 2, 3]],
    Shape.PYRAMID: [[0, 1, 2, 4], [0, 2, 3, 4]],
    Shape.PRISM: [[0, 1, 2, 5], [0, 1, 5, 4], [0, 4, 5, 3]],
    Shape.HEXAHEDRON: [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}


def padded(blocks: Sequence[Ints], width: int = 0) -> Ints:
    """One table of the (m, k) blocks, at least `width` wide."""
    width = max([width, *(block.shape[1] for block in blocks)])
    rows = [block[:, np.minimum(np.arange(width), block.shape[1] - 1)] for block in blocks]
    return np.concatenate(rows) if rows else np.zeros((0, width), np.int64)


def corner_counts(elements: Ints) -> Ints:
    return 1 + np.argmax(elements == elements[:, -1:], axis=1)


def by_shape(elements: Ints, dimension: int) -> Iterator[tuple[Shape, Ints, Ints]]:
    """Each shape in a table of elements of that `dimension`, with its positions there and its (m, corners) block."""
    if elements.shape[1] == dimension + 1:
        yield Shape.of(dimension, dimension + 1), np.arange(len(elements)), elements
        return
    counts = corner_counts(elements)
    for corners in np.flatnonzero(np.bincount(counts)).tolist():
        members = np.flatnonzero(counts == corners)
        yield Shape.of(dimension, corners), members, elements[members, :corners]


def half_edges(shape: Shape) -> list[tuple[int, int, int]]:
    """(a, b, side) for each edge of each of a cell's `SIDES`, as that turns. In the plane a side is its one edge."""
    if shape.dimension == 2:
        return [(a, b, number) for number, (a, b) in enumerate(SIDES[shape])]
    turns = (zip(side, [*side[1:], side[0]], strict=True) for side in SIDES[shape])
    return [(a, b, number) for number, pairs in enumerate(turns) for a, b in pairs]


@functools.cache
def corner_pairs(shape: Shape) -> list[tuple[int, int]]:
    """The corners a < b at the ends of each edge, in ascending order."""
    if shape.corners == shape.dimension + 1:
        return list(combinations(range(shape.corners), 2))
    return sorted({(min(a, b), max(a, b)) for a, b, _ in half_edges(shape)})


def edge_ends(elements: Ints, dimension: int) -> Ints:
    """(m, pairs, 2) the nodes of each element's `corner_pairs`. One with fewer edges repeats its last."""
    if elements.shape[1] == dimension + 1:
        return elements[:, np.array(corner_pairs(Shape.of(dimension, dimension + 1)))]
    count = len(corner_pairs(Shape.of(dimension, elements.shape[1])))
    ends = np.empty((len(elements), count, 2), elements.dtype)
    for shape, members, block in by_shape(elements, dimension):
        pairs = corner_pairs(shape)
        ends[members] = block[:, pairs + pairs[-1:] * (count - len(pairs))]
    return ends


def cell_sides(cells: Ints, dimension: int) -> Ints:
    """The outward faces of all cells, in a table of two columns in the plane and four in space."""
    blocks = [block[:, side] for shape, _, block in by_shape(cells, dimension) for side in SIDES[shape]]
    return padded(blocks, 2 * dimension - 2)


def simplices(elements: Ints, dimension: int) -> tuple[Ints, Ints]:
    """Simplices that cover the elements, and the position of each one's element. Neighbours' diagonals may cross."""
    if elements.shape[1] == dimension + 1:
        return elements, np.arange(len(elements))
    pieces = [elements[:0, : dimension + 1]]
    owners: list[Ints] = [np.arange(0)]
    for shape, members, block in by_shape(elements, dimension):
        for corners in _SIMPLICES.get(shape, [list(range(dimension + 1))]):
            pieces.append(block[:, corners])
            owners.append(members)
    return np.concatenate(pieces), np.concatenate(owners)


def corner_simplices(cells: Ints, dimension: int) -> Ints:
    """The simplices of the d edges that meet at each corner. They have positive volumes in a convex cell."""
    if cells.shape[1] == dimension + 1:
        return cells
    pieces = [cells[:0, : dimension + 1]]
    for shape, _, block in by_shape(cells, dimension):
        for corner in range(1 if shape.corners == dimension + 1 else shape.corners):
            around = [side for side in SIDES[shape] if corner in side]
            if len(around) == dimension:
                neighbours = {a + b - corner for a, b in corner_pairs(shape) if corner in (a, b)}
                side, place = around[0], around[0].index(corner)
                first = side if dimension == 2 else [corner, side[place - 1], side[(place + 1) % len(side)]]
                pieces.append(block[:, [*first, *(neighbours - set(first))]])
    return np.concatenate(pieces)


def area_vectors(points: Floats, faces: Ints) -> Floats:
    """(b, d) the normals of a table of faces, each as long as its face is large."""
    if faces.shape[1] < 4:
        return face_normals(points, faces)
    a, b, c, d = (points[corner] for corner in faces.T)
    return 0.5 * np.asarray(np.cross(c - a, d - b), np.float64)


def corner_area_vectors(points: Floats, faces: Ints) -> Floats:
    """(b, width, d) the part of each face's area vector that belongs to each corner's median dual cell."""
    whole, counts = area_vectors(points, faces)[:, None], corner_counts(faces)[:, None, None]
    shares = np.where(np.arange(faces.shape[1])[:, None] < counts, whole / counts, 0.0)
    if (quads := counts.ravel() == 4).any():
        corners = points[faces[quads]] - points[faces[quads, :1]]
        across = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        shares[quads] = 0.25 * np.cross(corners.mean(axis=1, keepdims=True) - corners, across)
    return shares


def edge_lengths(points: Floats, elements: Ints, dimension: int | None = None) -> Floats:
    """(m, pairs) the lengths of the `edge_ends` of cells, or of elements of another `dimension`."""
    edges = (points[a] - points[b] for a, b in edge_ends(elements, dimension or points.shape[1]).transpose(1, 2, 0))
    return np.sqrt([np.einsum("ij,ij->i", edge, edge) for edge in edges]).T


def cell_heights(points: Floats, cells: Ints, volumes: Floats) -> Floats:
    """(cells,) about the height over the largest face, which a simplex or a box has exactly."""
    heights, dimension = np.zeros(len(cells)), points.shape[1]
    for shape, members, block in by_shape(cells, dimension):
        largest = np.max([np.linalg.norm(area_vectors(points, block[:, side]), axis=1) for side in SIDES[shape]], 0)
        cone = dimension if shape.corners == dimension + 1 or shape is Shape.PYRAMID else 1.0
        heights[members] = cone * np.abs(volumes[members]) / np.where(largest > 0.0, largest, np.inf)
    return heights
