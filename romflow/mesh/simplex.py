"""The geometry and the faces of triangles and tetrahedra."""

from math import factorial

import numpy as np
from numpy.typing import ArrayLike

from romflow.arrays import Floats, Ints

#: Row i is the face opposite corner i, ordered so that its normal leaves a cell of positive volume.
OUTWARD = {3: [[1, 2], [2, 0], [0, 1]], 4: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]}


def cell_volumes(points: Floats, cells: Ints) -> Floats:
    """(m,) signed volumes of the (m, d + 1) cells on the (n, d) points."""
    # Elimination with pivoting stays accurate for needles, where a triple product cancels to noise.
    with np.errstate(all="ignore"):  # a subnormal pivot, which only a flat cell has
        return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) / factorial(points.shape[1])


def face_normals(points: Floats, faces: Ints) -> Floats:
    """(b, d) normals of the (b, d) faces, each as long as its face is large, directed as `Mesh` describes."""
    along = points[faces[:, 1]] - points[faces[:, 0]]
    if points.shape[1] == 2:
        return np.stack([along[:, 1], -along[:, 0]], axis=1)
    return 0.5 * np.asarray(np.cross(along, points[faces[:, 2]] - points[faces[:, 0]]), np.float64)


def cell_faces(cells: Ints) -> Ints:
    """(m, d + 1, d) outward faces of the positively oriented (m, d + 1) cells; face i lies opposite corner i."""
    return cells[:, OUTWARD[cells.shape[1]]]


def group_by_nodes(elements: Ints) -> Ints:
    """(m,) labels from 0 on, equal for those of the (m, k) elements that have the same nodes in any order."""
    base = int(elements.max(initial=0)) + 1
    keys = np.zeros(len(elements), np.int64)
    nodes = np.sort(elements, axis=1)
    if (repeats := nodes[:, 1:] == nodes[:, :-1]).any():
        # Which corner fills a row must not matter.
        nodes[:, 1:] = np.sort(np.where(repeats, nodes[:, :1], nodes[:, 1:]), axis=1)
    for column in nodes.astype(np.int64, copy=False).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = _labels(keys)
        keys = keys * base + column
    return _labels(keys)


def _labels(keys: Ints) -> np.ndarray:
    order = np.argsort(keys)
    labels = np.empty(len(keys), np.int64)
    labels[order] = np.cumsum(np.diff(keys[order], prepend=-1) != 0) - 1
    return labels


def boundary_faces(cells: Ints) -> Ints:
    """(b, d) outward faces that belong to only one of the positively oriented (m, d + 1) cells."""
    faces = cell_faces(cells).reshape(-1, cells.shape[1] - 1)
    labels = group_by_nodes(faces)
    return faces[np.bincount(labels)[labels] == 1]


def format_point(point: ArrayLike) -> str:
    """A (d,) position as messages show it, such as "(0.5, -0.111, 0)"."""
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in np.ravel(point)) + ")"


def locate(points: Floats, elements: Ints) -> str:
    """Where the first of the (m, k) elements is and how many follow, such as "at (0.5, 1) (and 3 more)"."""
    others = f" (and {len(elements) - 1} more)" if len(elements) > 1 else ""
    return f"at {format_point(points[elements[0]].mean(axis=0))}{others}"
