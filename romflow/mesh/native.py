"""From raw cells of any kind to a `Mesh` that keeps them as they are."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from romflow.arrays import Floats, Ints, sum_by
from romflow.errors import InputError
from romflow.mesh.clean import assembled, check_nodes, refuse_duplicate_cells, refuse_flat_cells
from romflow.mesh.elements import SIDES, Shape, by_shape, corner_pairs, padded
from romflow.mesh.general_dual import median_dual
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import locate
from romflow.mesh.split import split_mesh

_log = logging.getLogger("romflow")

# The order of the corners that turns a cell inside out.
_MIRRORED = {
    Shape.TRIANGLE: [0, 2, 1],
    Shape.QUADRILATERAL: [0, 3, 2, 1],
    Shape.TETRAHEDRON: [0, 1, 3, 2],
    Shape.PYRAMID: [0, 3, 2, 1, 4],
    Shape.PRISM: [0, 2, 1, 3, 5, 4],
    Shape.HEXAHEDRON: [0, 3, 2, 1, 4, 7, 6, 5],
}
# A cell is twisted if the corners whose part of it is inside out have this share of its volume.
_TWISTED = 0.1


def mesh_of(points: Floats, cells: Sequence[Ints], boundaries: Mapping[str, Sequence[Ints]], native: bool) -> Mesh:
    """The clean mesh of the arguments of `split_mesh`. If `native`, it is split only where nothing else will do."""
    if not native or all(block.shape[1] == points.shape[1] + 1 for block in cells if len(block)):
        return split_mesh(points, cells, boundaries)
    try:
        return _native_mesh(points, cells, boundaries)
    except InputError as error:
        mesh = split_mesh(points, cells, boundaries)
        _log.warning("all cells are split into simplices, which gives more drag. As they are, %s", error)
        return mesh


def _native_mesh(points: Floats, cells: Sequence[Ints], boundaries: Mapping[str, Sequence[Ints]]) -> Mesh:
    dimension = points.shape[1]
    used = check_nodes(points, cells, (block for blocks in boundaries.values() for block in blocks))
    blocks = [each for block in cells for each in _without_repeats(points, block, dimension)]
    faces = {
        name: [each for block in parts for each in _without_repeats(points, block, dimension - 1)]
        for name, parts in boundaries.items()
    }
    if (table := padded(blocks).astype(np.int64)).shape[1] <= dimension + 1:
        return split_mesh(points, cells, boundaries)
    shares = median_dual(points, table).shares
    volumes = shares.sum(axis=1)
    refuse_flat_cells(points, table, volumes)
    refuse_duplicate_cells(points, table)
    shares *= np.sign(volumes)[:, None]
    starved = sum_by(table.ravel(), shares.ravel(), len(points)) <= 0.0
    twisted = (np.minimum(shares, 0.0).sum(axis=1) < -_TWISTED * np.abs(volumes)) | starved[table].any(axis=1)
    if twisted.any():
        raise InputError(f"a cell is too twisted {locate(points, table[twisted])}")
    inverted = np.flatnonzero(volumes < 0.0)
    for shape, members, block in by_shape(table[inverted], dimension):
        table[inverted[members]] = padded([block[:, _MIRRORED[shape]]], table.shape[1])
    return assembled(points, table, {name: padded(parts, 2 * dimension - 2) for name, parts in faces.items()}, used)


def _without_repeats(points: Floats, block: Ints, dimension: int) -> list[Ints]:
    """Blocks in which an element that repeats some corners, as a prism listed as a hexahedron, has its own shape."""
    if not len(block):
        return []
    firsts = np.stack([np.argmax(block == corner[:, None], axis=1) for corner in block.T], axis=1)
    whole = (firsts == np.arange(block.shape[1])).all(axis=1)
    blocks = [block[whole]] if whole.any() else []
    for pattern in np.unique(firsts[~whole], axis=0).tolist():
        members = block[(firsts == pattern).all(axis=1)]
        if dimension < 3:
            corners = _polygon(pattern, range(len(pattern)))
            if len(corners) <= dimension < points.shape[1]:
                continue
        else:
            corners = _solid([_polygon(pattern, side) for side in SIDES[Shape.of(3, len(pattern))]])
        if len(corners) <= dimension or sorted(corners) != sorted(set(pattern)):
            raise InputError(f"an element with repeated corners has no usual shape {locate(points, members)}")
        blocks.append(members[:, corners])
    return blocks


def _polygon(pattern: Sequence[int], corners: Sequence[int]) -> list[int]:
    """The `pattern` at some corners in a ring, without those that repeat the one before."""
    ring = [pattern[corner] for corner in corners]
    return [node for node, before in zip(ring, [ring[-1], *ring], strict=False) if node != before]


def _solid(polygons: list[list[int]]) -> list[int]:
    """The corners of the tetrahedron, pyramid or prism that has these faces, or none."""
    sides = [side for side in polygons if len(side) > 2]
    edges = {frozenset(pair) for side in sides for pair in zip(side, [*side[1:], side[0]], strict=True)}
    nodes = set().union(*sides)
    for shape in (Shape.TETRAHEDRON, Shape.PYRAMID, Shape.PRISM):
        for base in (side for side in sides if len(side) == len(SIDES[shape][0]) and len(nodes) == shape.corners):
            above = [other for node in base for other in nodes - set(base) if {node, other} in edges]
            corners = [*base, *dict.fromkeys(above)]
            pairs = corner_pairs(shape) if len(corners) == shape.corners else []
            if edges == {frozenset((corners[a], corners[b])) for a, b in pairs}:
                return corners
    return []
