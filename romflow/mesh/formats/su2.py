"""SU2's text format, for one zone.

meshio is not used because it replaces the markers' names, which a case file refers to, with numbers.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from math import comb
from typing import NamedTuple, NoReturn

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.elements import Shape, by_shape
from romflow.mesh.formats.raw import RawMesh
from romflow.mesh.formats.su2_halo import without_halo
from romflow.mesh.formats.text import (
    NumberText,
    decode_name,
    format_rows,
    line_number,
    plain_text,
    quote,
    without_comments,
)
from romflow.mesh.mesh import Mesh

_SHAPES = {
    3: Shape.LINE,
    5: Shape.TRIANGLE,
    9: Shape.QUADRILATERAL,
    10: Shape.TETRAHEDRON,
    12: Shape.HEXAHEDRON,
    13: Shape.PRISM,
    14: Shape.PYRAMID,
}
_TYPES = {shape: kind for kind, shape in _SHAPES.items()}
_KEYWORD = re.compile(rb"[ \t]*([A-Za-z]\w*)[ \t]*=([^\n]*)")
_NAME_COMMENT = re.compile(rb"\s%.*")


class _Section(NamedTuple):
    """A line KEY= value, and the lines from `start` to `end` that follow it up to the next such line."""

    text: bytes
    key: str
    value: bytes
    start: int
    end: int

    def refuse(self, message: str) -> NoReturn:
        raise InputError(f"line {line_number(self.text, self.start)}: {message}")

    def number(self) -> int:
        number = re.match(rb"\s*\+?(\d{1,18})(\s|$)", without_comments(self.value))
        if number is None:
            self.refuse(f"{self.key}= must be followed by a count, not by {quote(self.value)}")
        return int(number[1])

    def rows(self) -> tuple[NumberText, Ints, Ints]:
        """The numbers, with (r,) where each line begins among them and (r,) how many it holds."""
        count, numbers = self.number(), NumberText(self.text, self.start, self.end)
        starts, widths = numbers.rows()
        if len(starts) != count:
            cause = "the file is truncated, or the count is wrong" if len(starts) < count else "correct the count"
            self.refuse(f"{self.key}= {count} is followed by {len(starts)} lines: {cause}")
        return numbers, starts, widths


def read_su2(data: bytes) -> RawMesh:
    """Sections may come in any order. Those that do not describe nodes, cells or markers are ignored."""
    sections = _sections(plain_text(data))
    if any(section.key in ("NZONE", "IZONE") and section.number() > 1 for section in sections):
        raise InputError("it has several zones, and only one can be used: save the fluid zone to a file of its own")
    space = _only(sections, "NDIME")
    if space.number() not in (2, 3):
        space.refuse(f"NDIME= must be 2 or 3, not {space.number()}")
    points = _points(_only(sections, "NPOIN"), space.number())
    cells, higher_order = _elements(_only(sections, "NELEM"), len(points))
    dimensions = {shape.dimension for shape, _ in cells}
    if not dimensions:
        raise InputError("it has no cells: NELEM= is 0")
    if dimensions not in ({2}, {space.number()}):
        shapes = " and ".join(sorted({shape.name.lower() for shape, _ in cells}))
        raise InputError(f"NELEM= lists the shapes {shapes}, which are not the cells of NDIME= {space.number()}")
    dimension = dimensions.pop()
    boundaries = _markers(sections, dimension, len(points))
    raw = RawMesh(dimension, points, [block for _, block in cells], boundaries, higher_order)
    receivers = _receivers(sections, len(points))
    return without_halo(raw, receivers) if len(receivers) else raw


def _sections(text: bytes) -> list[_Section]:
    lines, sign = [], text.find(b"=")
    while sign >= 0:
        if line := _KEYWORD.match(text, text.rfind(b"\n", 0, sign) + 1):
            lines.append(line)
        sign = text.find(b"=", text.find(b"\n", sign) + 1 or len(text))
    ends = [*(line.start() for line in lines), len(text)][1:]
    return [
        _Section(text, line[1].decode().upper(), line[2], line.end(), end)
        for line, end in zip(lines, ends, strict=True)
    ]


def _only(sections: list[_Section], key: str) -> _Section:
    found = [section for section in sections if section.key == key]
    if not found:
        raise InputError(f"it has no {key}= line: the file is truncated, or it is not an SU2 mesh")
    if len(found) > 1:
        found[1].refuse(f"a second {key}= suggests several zones: save the fluid zone to a file of its own")
    return found[0]


def _points(section: _Section, dimension: int) -> Floats:
    numbers, starts, widths = section.rows()
    # A node may be followed by its number in the zone and its number in the whole mesh.
    wrong = (widths < dimension) | (widths > dimension + 2)
    if wrong.any():
        numbers.refuse(starts[wrong][0], f"a node needs {dimension} coordinates, and found {widths[wrong][0]} numbers")
    return numbers.values[starts[:, None] + np.arange(dimension)]


def _corner_columns(shape: Shape, degree: int) -> list[int]:
    """Where the corners stand among an element's nodes. Above degree 1 the nodes come row by row, layer by layer."""
    if degree == 1:
        return list(range(shape.corners))
    side = degree + 1
    triangle, square = [0, degree, comb(side + 1, 2) - 1], [0, degree, side**2 - 1, degree * side]
    return {
        Shape.LINE: [0, degree],
        Shape.TRIANGLE: triangle,
        Shape.QUADRILATERAL: square,
        Shape.TETRAHEDRON: [*triangle, comb(side + 2, 3) - 1],
        Shape.PYRAMID: [*square, side * (side + 1) * (2 * side + 1) // 6 - 1],
        Shape.PRISM: [*triangle, *(corner + degree * comb(side + 1, 2) for corner in triangle)],
        Shape.HEXAHEDRON: [*square, *(corner + degree * side**2 for corner in square)],
    }[shape]


def _elements(section: _Section, node_count: int) -> tuple[list[tuple[Shape, Ints]], bool]:
    """A section's (m, corners) blocks, and whether any is of higher order."""
    numbers, starts, widths = section.rows()
    kinds = numbers.integers(starts)
    blocks, higher_order = [], False
    for kind in map(int, np.unique(kinds)):
        first, width = starts[kinds == kind], widths[kinds == kind]
        # The last two digits are the shape, and the two before them the degree of the geometry less one.
        shape, degree = _SHAPES.get(kind % 100), kind % 10000 // 100 + 1
        if shape is None or kind < 0:
            numbers.refuse(first[0], f"element type {kind} is unknown; the types are {', '.join(map(str, _SHAPES))}")
        columns = _corner_columns(shape, degree)
        nodes = max(columns) + 1
        wrong = (width < 1 + nodes) | (width > 2 + nodes)
        if wrong.any():
            numbers.refuse(
                first[wrong][0], f"a {shape.name.lower()} needs {nodes} nodes, and found {width[wrong][0] - 1} numbers"
            )
        index = first[:, None] + 1 + np.array(columns)
        block = numbers.integers(index)
        absent = (block < 0) | (block >= node_count)
        if absent.any():
            numbers.refuse(
                index[absent][0], f"node {block[absent][0]} is out of range: the {node_count} nodes count from 0"
            )
        blocks.append((shape, block))
        higher_order |= degree > 1
    return blocks, higher_order


def _markers(sections: list[_Section], dimension: int, node_count: int) -> dict[str, list[Ints]]:
    header = _only(sections, "NMARK")
    tags = [index for index, section in enumerate(sections) if section.key == "MARKER_TAG"]
    if len(tags) != header.number():
        header.refuse(
            f"NMARK= {header.number()} comes with {len(tags)} markers: the file is truncated, or the count is wrong"
        )
    boundaries: dict[str, list[Ints]] = {}
    for index in tags:
        tag, following = sections[index], sections[index + 1 : index + 2]
        name = decode_name(_NAME_COMMENT.sub(b"", tag.value))
        if not name or not following or following[0].key != "MARKER_ELEMS":
            tag.refuse("MARKER_TAG= needs a name, and MARKER_ELEMS= on the next line")
        if name == "SEND_RECEIVE":  # pairs of periodic nodes, not faces
            continue
        blocks = boundaries.setdefault(name, [])
        for shape, block in _elements(following[0], node_count)[0]:
            if shape.dimension != dimension - 1:
                tag.refuse(f"marker {name!r} lists a {shape.name.lower()}, which is no face in {dimension} dimensions")
            blocks.append(block)
    return boundaries


def _receivers(sections: list[_Section], node_count: int) -> Ints:
    """The nodes of the SEND_RECEIVE markers whose SEND_TO= is negative. A line has a type, a node and a transform."""
    found: list[Ints] = [np.empty(0, np.int64)]
    for count, section in pairwise(sections):
        if (count.key, section.key) == ("MARKER_ELEMS", "SEND_TO") and section.value.strip().startswith(b"-"):
            numbers, starts, widths = count._replace(start=section.start, end=section.end).rows()
            if (widths < 2).any():
                numbers.refuse(starts[widths < 2][0], "a line of SEND_RECEIVE needs a type and a node")
            nodes = numbers.integers(starts + 1)
            absent = (nodes < 0) | (nodes >= node_count)
            if absent.any():
                numbers.refuse(
                    starts[absent][0], f"node {nodes[absent][0]} is out of range: the {node_count} nodes count from 0"
                )
            found.append(nodes)
    return np.concatenate(found)


def write_su2(mesh: Mesh) -> Iterator[str]:
    """The pieces of the file."""
    yield f"NDIME= {mesh.dimension}\nNELEM= {len(mesh.cells)}\n"
    first = 0
    for shape, _, block in by_shape(mesh.cells, mesh.dimension):
        yield from format_rows(np.full(len(block), _TYPES[shape]), block, first + np.arange(len(block)))
        first += len(block)
    yield f"NPOIN= {len(mesh.points)}\n"
    yield from format_rows(mesh.points, np.arange(len(mesh.points)))
    yield f"NMARK= {len(mesh.markers)}\n"
    for index, name in enumerate(mesh.markers):
        if name == "SEND_RECEIVE" or _NAME_COMMENT.search(f" {name}".encode()):
            raise InputError(f"the marker name {name!r} means something else in SU2's format: write a .msh file")
        faces = mesh.faces[mesh.face_markers == index]
        yield f"MARKER_TAG= {name}\nMARKER_ELEMS= {len(faces)}\n"
        for shape, _, block in by_shape(faces, mesh.dimension - 1):
            yield from format_rows(np.full(len(block), _TYPES[shape]), block)
