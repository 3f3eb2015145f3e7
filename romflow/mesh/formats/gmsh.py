"""Gmsh's MSH format: reads versions 2.2 and 4.1, text and binary; writes 2.2 text.

meshio is not used because it keeps only one of two physical groups that share a name, and allocates what a header
claims before it knows that the file holds it. The gmsh module needs graphics libraries that clusters lack.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.elements import Shape, by_shape
from romflow.mesh.formats.cursors import BinaryCursor, Cursor, TextCursor
from romflow.mesh.formats.gmsh_elements import ELEMENT_TYPES, LINEAR_TYPES
from romflow.mesh.formats.raw import RawMesh
from romflow.mesh.formats.text import (
    NumberText,
    decode_name,
    format_rows,
    line_number,
    plain_text,
    quote,
    to_utf8,
    without_comments,
)
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import group_by_nodes

_FORMAT = re.compile(rb"\$MeshFormat\b(?:\s|[%#!/][^\r\n]*[\r\n])*([\d.]+)\s+([01])\s+(\d+)[^\r\n]*\r?\n?")
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[^\n]*\n?", re.MULTILINE)
_NAME = re.compile(rb'\s*(\d)\s+-?(\d{1,18})\s+(?:"(.*)"|([^"\s].*))')
_COUNT = re.compile(rb"\s*(\d{1,18})[ \t\r]*\n")
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


class _Block(NamedTuple):
    """Elements of one type: (m, corners) node tags and (m,) physical groups, where 0 is none."""

    kind: int
    corners: Ints
    groups: Ints

    @property
    def shape(self) -> Shape:
        return ELEMENT_TYPES[self.kind][0]


def read_gmsh(data: bytes) -> RawMesh:
    """The elements of the highest dimension are the cells, and the physical groups one below are the markers."""
    reader = _Reader(data)
    reader.read_sections()
    return reader.assemble()


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data = to_utf8(data)
        header = _FORMAT.search(self.data)
        if header is None:
            _refuse_other_format(self.data)
        version, self.binary = header[1], None
        if version not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
            raise InputError(f"MSH version {quote(version)} is not supported: save it with -format msh41 or msh22")
        self.legacy = version != b"4.1"
        if header[2] == b"1":
            order = _BYTE_ORDERS.get(self.data[header.end() : header.end() + 4])
            if order is None or header[3] not in (b"4", b"8"):
                raise InputError("the binary header is damaged: it needs a data size of 4 or 8, then the integer 1")
            width = int(header[3])
            self.binary = BinaryCursor(self.data, order, size=width, real=width if self.legacy else 8)
        else:
            self.data = plain_text(self.data)
        self.names: dict[tuple[int, int], str] = {}
        self.entity_groups: dict[tuple[int, int], list[int]] = {}
        self.node_tags: list[Ints] = []
        self.points: list[Floats] = []
        self.blocks: list[_Block] = []

    def read_sections(self) -> None:
        parsers: dict[str, Callable[[Cursor], None]] = {
            "Nodes": self._nodes_2 if self.legacy else self._nodes_4,
            "ParametricNodes": self._parametric_nodes_2,
            "Elements": self._elements_2 if self.legacy else self._elements_4,
            "Entities": self._entities,
            "PartitionedEntities": self._partitioned_entities,
        }
        position = 0
        while section := _SECTION.search(self.data, position):
            name, start = section[1].decode(), section.end()
            if self.binary and name in parsers:
                self.binary.position = start
                parsers[name](self.binary)
                end = self._find_end(name, self.binary.position)
                if self.data[self.binary.position : end].strip():
                    self.binary.refuse(f"${name} holds more than its header says")
            else:
                end = self._find_end(name, start)
                if name in parsers:
                    cursor = TextCursor(NumberText(self.data, start, end))
                    parsers[name](cursor)
                    cursor.expect_end(f"${name}")
                elif name == "PhysicalNames":
                    self._physical_names(start, end)
            position = end + 1

    def _find_end(self, name: str, start: int) -> int:
        end = self.data.find(b"$End" + name.encode(), start)
        if end < 0:
            raise InputError(f"${name[:40]} has no $End{name[:40]}: the file is truncated or damaged")
        return end

    def _physical_names(self, start: int, end: int) -> None:
        for number, line in enumerate(self.data[start:end].split(b"\n"), line_number(self.data, start)):
            if entry := _NAME.match(line):
                self.names[int(entry[1]), int(entry[2])] = decode_name(entry[3] or entry[4] or b"")
            elif not re.fullmatch(rb"\s*\d*\s*", without_comments(line)):
                raise InputError(f'line {number}: expected a dimension, a number and a "name", found {quote(line)}')

    def _count_2(self, cursor: Cursor) -> int:
        """The count that opens a section of version 2, which is text even in a binary file."""
        if not self.binary:
            return cursor.integers(1, "counts")[0]
        count = _COUNT.match(self.data, cursor.position)
        if count is None:
            cursor.refuse("a section does not begin with its count: the file is truncated or damaged")
        cursor.position = count.end()
        return int(count[1])

    def _add_nodes(self, tags: Ints, coordinates: Floats) -> None:
        self.node_tags.append(tags.ravel())
        self.points.append(coordinates[:, :3])

    def _nodes_2(self, cursor: Cursor) -> None:
        self._add_nodes(*cursor.table(self._count_2(cursor), "nodes", integers=1, reals=3))

    def _parametric_nodes_2(self, cursor: Cursor) -> None:
        for _ in range(self._count_2(cursor)):
            self._add_nodes(*cursor.table(1, "nodes", integers=1, reals=3))
            dimension = cursor.integers(2, "numbers of a node's entity")[0]
            cursor.table(dimension if dimension in (1, 2) else 0, "parametric coordinates", reals=1)

    def _elements_2(self, cursor: Cursor) -> None:
        remaining = self._count_2(cursor)
        words = cursor.look_ahead()
        # Text gives (number, type, tags) before each element; binary gives (type, count, tags) before a run.
        # Either way a record is then one word, the tags and the nodes.
        view, position = words.data, 0
        runs: list[int] = []
        while remaining > 0 and position + 3 <= len(view):
            first, second, tags = view[position], view[position + 1], view[position + 2]
            kind, count, start = (first, second, position + 3) if self.binary else (second, 1, position + 2)
            if kind not in ELEMENT_TYPES or tags < 0 or not 0 <= count <= remaining:
                cursor.integers(position, "elements")
                _element_type(cursor, kind)
                cursor.refuse("an element's header has an impossible count: the file is damaged")
            width = 1 + tags + ELEMENT_TYPES[kind][1]
            runs += kind, start, count, width
            position, remaining = start + count * width, remaining - count
        if remaining or position > len(view):
            cursor.refuse("$Elements ends early: the file is truncated, or its header claims more than it holds")
        cursor.table(position, "elements", integers=1)
        kinds, starts, counts, widths = np.array(runs, np.int64).reshape(-1, 4).T
        run = np.repeat(np.arange(len(counts)), counts)
        records = starts[run] + widths[run] * (np.arange(len(run)) - (np.cumsum(counts) - counts)[run])
        for kind in map(int, np.unique(kinds)):
            shape, nodes = ELEMENT_TYPES[kind]
            chosen = kinds[run] == kind
            record, tag_count = records[chosen], widths[run[chosen]] - 1 - nodes
            corners = words[(record + 1 + tag_count)[:, None] + np.arange(shape.corners)]
            self.blocks.append(_Block(kind, corners, np.where(tag_count > 0, np.abs(words[record + 1]), 0)))

    def _entities(self, cursor: Cursor, partitioned: bool = False) -> None:
        def listed(what: str) -> list[int]:
            return cursor.integers(cursor.sizes(1, "counts")[0], what)

        for dimension, count in enumerate(cursor.sizes(4, "counts of entities")):
            for _ in range(count):
                tag, parent_dimension = cursor.integers(1, "entity tags")[0], dimension
                if partitioned:
                    parent_dimension = cursor.integers(2, "numbers of a parent entity")[0]
                    listed("partitions")
                cursor.table(6 if dimension else 3, "coordinates of an entity", reals=1)
                groups = [abs(group) for group in listed("physical groups")]
                # A cut between partitions carries the groups of the entity that it cuts.
                self.entity_groups[dimension, tag] = groups if parent_dimension == dimension else []
                if dimension:
                    listed("bounding entities")

    def _partitioned_entities(self, cursor: Cursor) -> None:
        cursor.table(cursor.sizes(2, "counts of partitions")[1], "ghost entities", integers=2)
        self._entities(cursor, partitioned=True)

    def _blocks_4(self, cursor: Cursor, what: str) -> Iterator[tuple[int, int, int, int]]:
        """Each block's dimension, entity, type or parametric flag, and length. The caller reads its content."""
        blocks, total = cursor.sizes(4, f"numbers in the header of the {what}")[:2]
        found = 0
        for _ in range(blocks):
            dimension, entity, kind = cursor.integers(3, f"numbers that open a block of {what}")
            if not 0 <= dimension <= 3:
                cursor.refuse(f"a block of {what} has the dimension {dimension}: the file is damaged")
            count = cursor.sizes(1, f"counts of {what}")[0]
            found += count
            yield dimension, entity, kind, count
        if found < total:
            cursor.refuse(f"there are {found} of the {total} {what}: the header claims more than the file holds")

    def _nodes_4(self, cursor: Cursor) -> None:
        for dimension, _, parametric, count in self._blocks_4(cursor, "nodes"):
            tags = cursor.table(count, "node tags", sizes=1)[0]
            self._add_nodes(tags, cursor.table(count, "nodes", reals=3 + (dimension if parametric else 0))[1])

    def _elements_4(self, cursor: Cursor) -> None:
        for dimension, entity, kind, count in self._blocks_4(cursor, "elements"):
            shape, nodes = _element_type(cursor, kind)
            corners = cursor.table(count, "elements", sizes=1 + nodes)[0][:, 1 : 1 + shape.corners]
            for group in dict.fromkeys(self.entity_groups.get((dimension, entity)) or [0]):
                self.blocks.append(_Block(kind, corners, np.full(count, group)))

    def assemble(self) -> RawMesh:
        if not self.points:
            raise InputError("it has no nodes: the file is truncated, or the model was saved before it was meshed")
        blocks = [block for block in self.blocks if len(block.corners)]
        dimension = max((block.shape.dimension for block in blocks), default=0)
        if dimension < 2:
            raise InputError(
                "it has no surface or volume elements: either the file is truncated, or the domain is in no "
                "physical group, so that Gmsh left it out"
            )
        numbers_of = _node_numbering(np.concatenate(self.node_tags))
        cells: list[Ints] = []
        markers: dict[tuple[int, int], Ints] = {}
        for shape in Shape:
            alike = [block for block in blocks if block.shape is shape]
            if not alike or shape.dimension < dimension - 1:
                continue
            elements = numbers_of(np.concatenate([block.corners for block in alike]))
            groups = np.concatenate([block.groups for block in alike])
            if shape.dimension == dimension:
                cells.append(_once_across_groups(elements, groups))
            else:
                markers |= {(group, shape.corners): elements[groups == group] for group in np.unique(groups) if group}
        boundaries: dict[str, list[Ints]] = {}
        for group, corners in sorted(markers):
            name = self.names.get((dimension - 1, group)) or str(group)
            boundaries.setdefault(name, []).append(markers[group, corners])
        higher_order = any(ELEMENT_TYPES[block.kind][1] > block.shape.corners for block in blocks)
        return RawMesh(dimension, np.concatenate(self.points), cells, boundaries, higher_order)


def _refuse_other_format(data: bytes) -> NoReturn:
    if data.lstrip().startswith(b"("):
        raise InputError("this is a Fluent mesh, not a Gmsh one: export it as SU2, UGRID or Gmsh")
    if data.lstrip().startswith(b"$NOD"):
        raise InputError("MSH version 1 is not supported: save it with -format msh41 or msh22")
    raise InputError("it has no $MeshFormat with a version, a file type and a data size: it is not a whole Gmsh mesh")


def _element_type(cursor: Cursor, kind: int) -> tuple[Shape, int]:
    if kind not in ELEMENT_TYPES:
        cursor.refuse(f"element type {kind} is unknown, or the element before it has the wrong number of nodes")
    return ELEMENT_TYPES[kind]


def _node_numbering(tags: Ints) -> Callable[[Ints], Ints]:
    """A function from node tags to their places among the (n,) `tags`."""
    order = np.argsort(tags)
    ascending = tags[order]
    twice = ascending[1:][ascending[1:] == ascending[:-1]]
    if len(twice):
        raise InputError(f"two nodes have the tag {twice[0]}: give each node a tag of its own")

    def numbers_of(wanted: Ints) -> Ints:
        places = np.searchsorted(ascending, wanted)
        absent = (places == len(tags)) | (np.append(ascending, 0)[places] != wanted)
        if absent.any():
            raise InputError(f"an element uses the node tag {wanted[absent][0]}, which $Nodes does not list")
        return order[places]

    return numbers_of


def _once_across_groups(cells: Ints, groups: Ints) -> Ints:
    """Keep a cell only in the first group that lists it. A cell listed twice in that group is a real duplicate."""
    if (groups == groups[0]).all():
        return cells
    labels = group_by_nodes(cells)
    first = np.unique(labels, return_index=True)[1]
    return cells[groups == groups[first[labels]]]


def write_gmsh(mesh: Mesh) -> Iterator[str]:
    """The pieces of the file. Markers are the physical groups from 1 on, and the cells are the next one."""
    dimension, nodes = mesh.dimension, len(mesh.points)
    yield f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(mesh.markers)}\n"
    yield from (f'{dimension - 1} {group} "{name}"\n' for group, name in enumerate(mesh.markers, 1))
    yield f"$EndPhysicalNames\n$Nodes\n{nodes}\n"
    yield from format_rows(np.arange(1, nodes + 1), mesh.points, np.zeros((nodes, 3 - dimension), np.int64))
    yield f"$EndNodes\n$Elements\n{len(mesh.faces) + len(mesh.cells)}\n"
    first = 1
    for elements, size, all_groups in (
        (mesh.faces, dimension - 1, mesh.face_markers),
        (mesh.cells, dimension, np.full(len(mesh.cells), len(mesh.markers))),
    ):
        for shape, members, block in by_shape(elements, size):
            type_and_tag_count, groups = np.broadcast_to([LINEAR_TYPES[shape], 2], (len(block), 2)), all_groups[members]
            yield from format_rows(first + np.arange(len(block)), type_and_tag_count, groups + 1, groups + 1, block + 1)
            first += len(block)
    yield "$EndElements\n"
