"""The element sections of an unstructured CGNS zone. Every element lists its corners first."""

from typing import NamedTuple

import numpy as np

from romflow.arrays import Ints
from romflow.errors import InputError
from romflow.mesh.elements import Shape
from romflow.mesh.formats.cgns_tree import Node

# For each shape, type: nodes.
_NODES = {
    Shape.POINT: {2: 1},
    Shape.LINE: {3: 2, 4: 3, 24: 4, 40: 5},
    Shape.TRIANGLE: {5: 3, 6: 6, 25: 9, 26: 10, 41: 12, 42: 15},
    Shape.QUADRILATERAL: {7: 4, 8: 8, 9: 9, 27: 12, 28: 16, 43: 16, 44: 25},
    Shape.TETRAHEDRON: {10: 4, 11: 10, 29: 16, 30: 20, 45: 22, 46: 34, 47: 35},
    Shape.PYRAMID: {12: 5, 21: 13, 13: 14, 31: 21, 32: 29, 33: 30, 48: 29, 49: 50, 50: 55},
    Shape.PRISM: {14: 6, 15: 15, 16: 18, 34: 24, 35: 38, 36: 40, 51: 33, 52: 66, 53: 75},
    Shape.HEXAHEDRON: {17: 8, 18: 20, 19: 27, 37: 32, 38: 56, 39: 64, 54: 44, 55: 98, 56: 125},
}
_TYPES = {kind: (shape, nodes) for shape, kinds in _NODES.items() for kind, nodes in kinds.items()}
_MIXED, _POLYHEDRAL = 20, (22, 23)
# Version 3.0 alone gave the pyramid of 13 nodes the type 13, which moved the types from there to MIXED up by one.
_TYPES_3_0 = {13 if kind == 21 else kind + (13 <= kind < _MIXED): value for kind, value in _TYPES.items()}


class Elements(NamedTuple):
    """A section's elements of one type, with their (m,) numbers in the zone and (m, corners) nodes from 0."""

    section: str
    shape: Shape
    numbers: Ints
    corners: Ints
    higher_order: bool


def read_elements(zone: Node, node_count: int, version: float) -> list[Elements]:
    """The blocks of all sections, in the order of their numbers."""
    types, mixed = (_TYPES_3_0, _MIXED + 1) if 3 <= round(version, 2) < 3.1 else (_TYPES, _MIXED)
    blocks = []
    for section in zone.labelled("Elements_t"):
        try:
            blocks += _section(section, node_count, types, mixed)
        except InputError as error:
            raise InputError(f"section {section.name!r}: {error}") from None
    return sorted(blocks, key=lambda block: block.numbers[0])


def _section(section: Node, node_count: int, types: dict[int, tuple[Shape, int]], mixed: int) -> list[Elements]:
    kind = int(section.integers(2)[0])
    first, last = section.child("ElementRange").integers(2).tolist()
    count = last - first + 1
    if count == 0:
        return []
    nodes = None if kind == mixed else _type(kind, types)[1]
    stream = section.child("ElementConnectivity").integers()
    if nodes is None:
        starts = _mixed_starts(stream, types)
        kinds, starts = stream[starts], starts + 1
    else:
        starts = np.arange(0, len(stream), nodes)
        kinds = np.full(len(starts), kind)
    if len(starts) != count or starts[-1] + types[int(kinds[-1])][1] != len(stream):
        raise InputError(f"its connectivity does not hold the {count} elements of its range: the file is damaged")
    blocks = []
    for kind in np.unique(kinds).tolist():
        (shape, nodes), rows = types[kind], np.flatnonzero(kinds == kind)
        corners = stream[starts[rows, None] + np.arange(shape.corners)]
        absent = corners[(corners < 1) | (corners > node_count)]
        if len(absent):
            raise InputError(f"node {absent[0]} is out of range: the {node_count} nodes count from 1")
        blocks.append(Elements(section.name, shape, first + rows, corners - 1, nodes > shape.corners))
    return blocks


def _type(kind: int, types: dict[int, tuple[Shape, int]]) -> tuple[Shape, int]:
    if kind in _POLYHEDRAL:
        raise InputError(
            "it holds polygons or polyhedra (NGON_n, NFACE_n), which are not read: export standard elements"
        )
    if kind not in types:
        raise InputError(f"element type {kind} is unknown")
    return types[kind]


def _mixed_starts(stream: Ints, types: dict[int, tuple[Shape, int]]) -> Ints:
    """(m,) where each element's type stands, before its nodes. Version 4's ElementStartOffset only repeats this."""
    widths = {kind: 1 + nodes for kind, (_, nodes) in types.items()}
    values, starts, position, end = stream.data, [], 0, len(stream)
    while position < end:
        starts.append(position)
        position += widths.get(values[position]) or 1 + _type(values[position], types)[1]
    return np.array(starts, np.int64)
