"""The cells and markers of a structured CGNS zone."""

import math

import numpy as np

from romflow.arrays import Ints
from romflow.errors import InputError
from romflow.mesh.formats.cgns_markers import conditions, faces_on_vertices
from romflow.mesh.formats.cgns_tree import Node

# The steps along i, j and k from an element's first corner to each of its corners.
_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_FACE_AXES = {"IFaceCenter": 0, "JFaceCenter": 1, "KFaceCenter": 2}


def read_structured(base: Node, zone: Node, sizes: list[int]) -> tuple[Ints, dict[str, list[Ints]]]:
    """The cells, and each marker's faces, of a zone with so many nodes along i, j and perhaps k."""
    if len(sizes) not in (2, 3) or min(sizes) < 2:
        raise InputError(f"its structured zone of {' x '.join(map(str, sizes))} nodes has no plane or solid cells")
    if any(group.children for group in zone.labelled("ZoneGridConnectivity_t")):
        raise InputError(
            "its structured zone is joined to itself, as a C, O or periodic grid is: export it as an unstructured zone"
        )
    grid = np.arange(math.prod(sizes)).reshape(sizes, order="F")
    cells = _elements(grid)
    boundaries: dict[str, list[Ints]] = {}
    vertices: dict[str, np.ndarray] = {}
    for name, condition, extent in conditions(base, zone):
        indices = _indices(condition, extent, sizes)
        blocks = boundaries.setdefault(name, [])
        if extent.name.endswith("List"):
            vertices.setdefault(name, np.zeros(grid.size, bool))[grid[tuple(indices.T)]] = True
        elif (patch := grid[tuple(map(slice, indices[0], indices[1] + 1))].squeeze()).ndim == len(sizes) - 1:
            blocks.append(_elements(patch))
    if vertices:
        taken = [block for blocks in boundaries.values() for block in blocks]
        for name, block in faces_on_vertices([cells], len(sizes), vertices, taken):
            boundaries[name].append(block)
    return cells, boundaries


def _indices(condition: Node, extent: Node, sizes: list[int]) -> Ints:
    """(p, d) indices from 0 of a condition's vertices; for a range, of its lowest and its highest."""
    location, is_range = condition.text("GridLocation_t") or "Vertex", extent.name.endswith("Range")
    if extent.name.startswith("Element") or not (location == "Vertex" or (is_range and location in _FACE_AXES)):
        raise InputError(
            f"boundary condition {condition.name!r} has a {extent.name} at {location}, which is not read in a "
            "structured zone: export the conditions at vertices"
        )
    rows = 2 if is_range else len(extent.data) // len(sizes)
    indices = extent.integers(rows * len(sizes)).reshape(rows, len(sizes)) - 1
    if is_range:
        indices.sort(axis=0)
    if location in _FACE_AXES:
        indices[1] += np.arange(len(sizes)) != _FACE_AXES[location]
    if ((indices < 0) | (indices >= sizes)).any():
        raise InputError(f"boundary condition {condition.name!r} has an index that is out of range")
    return indices


def _elements(grid: Ints) -> Ints:
    """(m, corners) the lines, quadrilaterals or hexahedra between the nodes of a grid."""
    corners = [
        grid[tuple(slice(1, None) if step else slice(-1) for step in steps[: grid.ndim])].ravel(order="F")
        for steps in _CORNERS[: 2**grid.ndim]
    ]
    return np.stack(corners, axis=1)
