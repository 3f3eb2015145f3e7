"""The markers of a CGNS zone, from its boundary conditions and the names of its sections."""

import re
from collections.abc import Iterator

import numpy as np

from romflow.arrays import Ints
from romflow.errors import InputError
from romflow.mesh.formats.cgns_elements import Elements
from romflow.mesh.formats.cgns_tree import Node
from romflow.mesh.simplex import group_by_nodes

# The sides of a cell, by its dimension and number of corners.
_SIDES = {
    (2, 3): [[0, 1], [1, 2], [2, 0]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (3, 4): [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    (3, 5): [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    (3, 6): [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    (3, 8): [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_GMSH_ENTITY = re.compile(r"[PLSV]_\d+")


def conditions(base: Node, zone: Node) -> Iterator[tuple[str, Node, Node]]:
    """Each boundary condition's marker, its own node, and the range or list of what it covers."""
    for group in zone.labelled("ZoneBC_t")[:1]:
        for condition in group.labelled("BC_t"):
            extent = condition.find("PointRange", "PointList", "ElementRange", "ElementList")
            if extent is None:
                raise InputError(f"boundary condition {condition.name!r} has no range or list of points or elements")
            yield _marker(base, condition), condition, extent


def _marker(base: Node, condition: Node) -> str:
    family = condition.text("FamilyName_t").rpartition("/")[2]
    # Gmsh makes a family of each curve or surface, and names the physical group inside it.
    if _GMSH_ENTITY.fullmatch(family) and (entity := base.find(family)):
        family = entity.text("FamilyName_t") or family
    return condition.name if family in ("", "Unspecified") else family


def read_markers(
    base: Node, zone: Node, elements: list[Elements], dimension: int, node_count: int
) -> dict[str, list[Ints]]:
    """Each marker's blocks of faces. A face that no condition covers takes the name of its section."""
    faces = [block for block in elements if block.shape.dimension == dimension - 1]
    last = max(int(block.numbers[-1]) for block in elements)
    named = [np.zeros(len(block.numbers), bool) for block in faces]
    boundaries: dict[str, list[Ints]] = {}
    vertices: dict[str, np.ndarray] = {}
    for name, condition, extent in conditions(base, zone):
        listed = extent.integers() if extent.name.endswith("List") else np.sort(extent.integers(2))
        at_vertices = _at_vertices(condition, extent, listed, faces, node_count)
        absent = listed[(listed < 1) | (listed > (node_count if at_vertices else last))]
        if len(absent):
            kind = "node" if at_vertices else "element"
            raise InputError(f"boundary condition {condition.name!r} lists {kind} {absent[0]}, which is out of range")
        if at_vertices:
            member = vertices.setdefault(name, np.zeros(node_count, bool))
            member |= _covers(extent, listed, np.arange(1, node_count + 1))
            boundaries.setdefault(name, [])
            continue
        for block, done in zip(faces, named, strict=True):
            if (covered := _covers(extent, listed, block.numbers)).any():
                boundaries.setdefault(name, []).append(block.corners[covered])
                done |= covered
    rest = [(block.section, block.corners[~done]) for block, done in zip(faces, named, strict=True)]
    if vertices:
        cells = [block.corners for block in elements if block.shape.dimension == dimension]
        for name, corners in faces_on_vertices(cells, dimension, vertices, _all_faces(boundaries)):
            boundaries[name].append(corners)
        rest = [(name, block[_alone(block, _all_faces(boundaries))]) for name, block in rest]
    for name, corners in rest:
        if len(corners):
            boundaries.setdefault(name, []).append(corners)
    return boundaries


def _covers(extent: Node, listed: Ints, numbers: Ints) -> np.ndarray:
    return np.isin(numbers, listed) if extent.name.endswith("List") else (numbers >= listed[0]) & (numbers <= listed[1])


def _at_vertices(condition: Node, extent: Node, listed: Ints, faces: list[Elements], node_count: int) -> bool:
    """Points without a GridLocation are vertices, but some exporters leave it out where they number faces."""
    if extent.name.startswith("Element"):
        return False
    if location := condition.text("GridLocation_t"):
        return location == "Vertex"
    if extent.name == "PointRange" and any(np.array_equal(listed, block.numbers[[0, -1]]) for block in faces):
        return False
    return not faces or bool((listed <= node_count).all())


def _all_faces(boundaries: dict[str, list[Ints]]) -> list[Ints]:
    return [block for blocks in boundaries.values() for block in blocks]


def _alone(faces: Ints, others: list[Ints]) -> np.ndarray:
    """(b,) whether each of the (b, k) faces occurs just once, among themselves and the other blocks."""
    rows = np.concatenate([faces, *(block for block in others if block.shape[1] == faces.shape[1])])
    labels = group_by_nodes(rows)
    return np.bincount(labels)[labels[: len(faces)]] == 1


def faces_on_vertices(
    cells: list[Ints], dimension: int, vertices: dict[str, np.ndarray], taken: list[Ints]
) -> Iterator[tuple[str, Ints]]:
    """Blocks of the boundary faces, other than those `taken`, whose corners are all among a marker's (n,) vertices.

    A face in a corner, or across a slab of one layer, can lie on the vertices of several markers. It goes to the one
    that has a vertex which would otherwise be on none of its faces.
    """
    marked = np.any(list(vertices.values()), axis=0)
    sides: dict[int, list[Ints]] = {}
    for block in cells:
        near = block[marked[block].any(axis=1)]
        for side in _SIDES[dimension, block.shape[1]]:
            sides.setdefault(len(side), []).append(near[marked[near[:, side]].all(axis=1)][:, side])
    outer = [block[_alone(block, taken)] for block in map(np.concatenate, sides.values())]
    claims = [np.array([member[block].all(axis=1) for member in vertices.values()]) for block in outer]
    bare = [member.copy() for member in vertices.values()]
    for block, claim in zip(outer, claims, strict=True):
        for left, certain in zip(bare, claim & (claim.sum(axis=0) == 1), strict=True):
            left[block[certain]] = False
    for block, claim in zip(outer, claims, strict=True):
        needs = claim & np.array([left[block].any(axis=1) for left in bare])
        for name, own in zip(vertices, np.where(needs.any(axis=0), needs, claim), strict=True):
            if own.any():
                yield name, block[own]
