"""Mesh files: every encoding gives the same mesh, and every bad file gives an `InputError`."""

import gzip
import re
import struct
import tracemalloc

import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull

from romflow.errors import InputError
from romflow.mesh.clean import clean_mesh
from romflow.mesh.extrude import extrude
from romflow.mesh.files import companion_files, read_mesh, write_mesh
from romflow.mesh.formats.su2 import read_su2
from romflow.mesh.quality import describe

# A rectangle of 2.5 by 1: a square on the left and two triangles on the right.
POINTS = [(0.0, 0.0), (1.0, 0.0), (2.5, 0.0), (0.0, 1.0), (1.0, 1.0), (2.5, 1.0)]
QUADS, TRIANGLES = [[0, 1, 4, 3]], [[1, 2, 5], [1, 5, 4]]
WALL, FAR = [[0, 1], [1, 2]], [[2, 5], [5, 4], [4, 3], [3, 0]]
TAGS = [70, 3, 2_000_000_000, 12, 11, 5]

SU2 = """NDIME= 2
NELEM= 3
5 1 2 5 0
5 1 5 4 1
9 0 1 4 3 2
NPOIN= 6
0.0 0.0 0
1.0 0.0 1
2.5 0.0 2
0.0 1.0 3
1.0 1.0 4
2.5 1.0 5
NMARK= 2
MARKER_TAG= mur côté
MARKER_ELEMS= 2
3 0 1
3 1 2
MARKER_TAG= 8
MARKER_ELEMS= 4
3 2 5
3 5 4
3 4 3
3 3 0
"""


def pack(order, codes, *values):
    return struct.pack(order + codes, *values) if order else " ".join(map(str, values)).encode() + b"\n"


def gmsh(version, order="", size=8, parametric=False):
    """The rectangle with scattered tags, a wall of two groups, an unnamed group, and cells in two groups."""
    count, real = "IQ"[size // 8], "fd"[size // 8]
    blocks = [
        (1, 1, [1], WALL[:1]),
        (1, 1, [2], WALL[1:]),
        (1, 1, [8], FAR),
        (2, 2, [1, 4], TRIANGLES),
        (2, 3, [1, 4], QUADS),
    ]
    sections = {
        "MeshFormat": f"{version} {int(bool(order))} {size}\n".encode() + (pack(order, "i", 1) if order else b""),
        "Comments": b"$Nodes\n1 = nothing",
        "PhysicalNames": '3\n1 1 "mur côté"\n1 2 "mur côté"\n2 1 "mur côté"'.encode(),
    }
    extra = [0.25, 0.75] * parametric
    if version == "2.2":
        codes, entity = (f"i3{real}ii2{real}", [2, 1]) if parametric else (f"i3{real}", [])
        nodes = [pack(order, codes, tag, *xy, 0.0, *entity, *extra) for tag, xy in zip(TAGS, POINTS, strict=True)]
        sections["ParametricNodes" if parametric else "Nodes"] = b"6\n" + b"".join(nodes)
        sections["Elements"] = b"12\n"
        for _, kind, groups, elements in blocks:
            for group in groups:
                sections["Elements"] += pack(order, "3i", kind, len(elements), 2) if order else b""
                for element in elements:
                    row = [1, *([] if order else [kind, 2]), group, 1, *np.take(TAGS, element)]
                    sections["Elements"] += pack(order, f"{len(row)}i", *row)
    else:
        sections["Entities"] = pack(order, 4 * count, 0, 3, 2, 0)
        sections["Nodes"] = pack(order, f"4{count}3i7{count}", 1, 6, 3, max(TAGS), 2, 4, int(parametric), 6, *TAGS)
        sections["Nodes"] += b"".join(pack(order, f"{3 + len(extra)}d", *xy, 0.0, *extra) for xy in POINTS)
        sections["Elements"] = pack(order, 4 * count, 5, 9, 1, 9)
        for tag, (dimension, kind, groups, elements) in enumerate(blocks, 1):
            codes = f"i6d{count}{len(groups)}i{count}"
            sections["Entities"] += pack(order, codes, tag, *[0.0] * 6, len(groups), *groups, 0)
            sections["Elements"] += pack(order, f"3i{count}", dimension, tag, kind, len(elements))
            for element in elements:
                sections["Elements"] += pack(order, count * (1 + len(element)), 1, *np.take(TAGS, element))
    return b"".join(b"$%b\n%b\n$End%b\n" % (name.encode(), body, name.encode()) for name, body in sections.items())


def ugrid(order="", fortran=False):
    records = [
        pack(order, "7i", 6, 2, 1, 0, 0, 0, 0),
        b"".join(pack(order, "3d", *xy, 0.0) for xy in POINTS)
        + pack(order, "13i", *np.add([*TRIANGLES[0], *TRIANGLES[1], *QUADS[0]], 1), 1, 1, 1),
        pack(order, "i", 6),
        pack(order, "18i", *np.column_stack([np.add(WALL + FAR, 1), [1, 2, 8, 8, 8, 8]]).ravel()),
    ]
    return framed(order, records) if fortran else b"".join(records)


def framed(order, records):
    return b"".join(record.join([pack(order, "i", len(record))] * 2) for record in records)


MAPBC = "3 ! patches\n1 4000 mur côté\n2 4000 mur côté ! aft\n8 5000\n"
TEXTS = {"a.su2": SU2.encode(), "a.2.msh": gmsh("2.2"), "a.4.msh": gmsh("4.1"), "a.ugrid": ugrid()}
FILES = TEXTS | {
    "a.2b.msh": gmsh("2.2", "<"),
    "a.4b.msh": gmsh("4.1", ">", 4),
    "a.b8.ugrid": ugrid(">"),
    "a.lr8.ugrid": ugrid("<", fortran=True),
}


@pytest.fixture
def read(tmp_path):
    folder = tmp_path / "mes données"
    folder.mkdir()

    def read(name, content, mapbc=MAPBC):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        if name.endswith(".ugrid"):
            (folder / "a.mapbc").write_text(mapbc, encoding="utf-8")
        return read_mesh(folder / name)

    return read


def assert_rectangle(mesh):
    assert mesh.points.tolist() == [list(point) for point in POINTS]
    assert sorted(map(sorted, mesh.cells.tolist())) == [[0, 1, 4], [0, 3, 4], [1, 2, 5], [1, 4, 5]]
    assert (mesh.markers, mesh.faces.tolist()) == (("mur côté", "8"), WALL + FAR)
    assert mesh.face_markers.tolist() == [0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_rectangle(read, name, caplog):
    assert_rectangle(read(name, FILES[name]))
    assert not caplog.text


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(("order", "size"), [("", 8), ("<", 4), ("<", 8), (">", 4), (">", 8)])
@pytest.mark.parametrize("parametric", [False, True])
def test_gmsh_encodings(read, version, order, size, parametric):
    assert_rectangle(read("a.msh", gmsh(version, order, size, parametric)))


def test_gmsh_partitioned_entities(read):
    entities = """$PartitionedEntities\n2\n1\n9 2\n0 3 2 0
        1 1 1 1 1 0 0 0 0 0 0 1 1 0\n2 1 2 1 2 0 0 0 0 0 0 1 -2 0\n3 1 3 1 1 0 0 0 0 0 0 1 8 0
        4 2 4 1 1 0 0 0 0 0 0 1 1 0\n5 2 4 1 2 0 0 0 0 0 0 1 1 0\n$EndPartitionedEntities"""
    assert_rectangle(read("a.msh", re.sub(r"(?s)\$Entities.*\$EndEntities", entities, gmsh("4.1").decode())))


def comment(text):
    return re.sub(r"(?m)^([\d. ]+)$", r"\1 % 7 nodes, NPOIN= $Nodes\n\n# côté", text)


def respell(exponent):
    return lambda text: text.replace("2.5", exponent)


SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "tabs": lambda text: re.sub(r" (?=\d)", "\t", text).replace("\n", " \t\n  "),
    "no last line end": str.rstrip,
    "comments": comment,
    "fortran": respell("250.0D-2"),
    "fortran without a letter": respell("0.25+001"),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_text_as_people_save_it(read, name, saved_as):
    assert_rectangle(read(name, SAVED_AS[saved_as](TEXTS[name].decode())))


def test_su2_sections_in_any_order_among_others(read):
    start, cells, points, markers = re.split(r"(?=NELEM|NPOIN|NMARK)", SU2)
    others = "NPERIODIC= 1\nPERIODIC_INDEX= 0\n0 0 0\nFFD_NBOX= 1\nFFD_TAG= box\nFFD_SURFACE_POINTS= 1\nwall 0 0.5\n"
    cells, points = (re.sub(r"(?m)(?<=\d) \d$", "", section) for section in (cells, points))
    assert_rectangle(read("A.SU2", "NZONE= 1\n" + markers + others + points.replace("= 6", " =6 4") + cells + start))


@pytest.mark.parametrize(
    ("kind", "inside", "volume"),
    [
        (5, lambda x, y, z: x + y <= 2 and z == 0, 2),
        (9, lambda x, y, z: z == 0, 4),
        (10, lambda x, y, z: x + y + z <= 2, 8 / 6),
        (12, lambda x, y, z: True, 8),
        (13, lambda x, y, z: x + y <= 2, 4),
        (14, lambda x, y, z: max(x, y) + z <= 2, 8 / 3),
    ],
)
def test_su2_quadratic_elements_keep_their_corners(kind, inside, volume):
    points = [(x, y, z) for z, y, x in np.ndindex(3, 3, 3) if inside(x, y, z)]
    rows = "".join(f"{x} {y} {z}\n" for x, y, z in points)
    nodes = " ".join(map(str, range(len(points))))
    raw = read_su2(f"NDIME=3\nNELEM=1\n{100 + kind} {nodes}\nNPOIN={len(points)}\n{rows}NMARK=0".encode())
    corners = raw.points[raw.cells[0][0], : raw.dimension]
    assert ConvexHull(corners).volume == pytest.approx(volume)
    assert corners[:3, :2].tolist() == [[0, 0], [2, 0], [0 if kind in (5, 10, 13) else 2, 2]]


def house():
    """A unit cube with a pyramid on top and a prism at its side, as meshio holds it. Its volume is 11 / 6."""
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    points = np.array([*((x, y, z) for z in (0, 1) for x, y in square), (0.5, 0.5, 2), (2, 0, 0), (2, 0, 1)], float)
    cells = {
        "triangle": [[4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8], [1, 9, 2], [5, 10, 6]],
        "quad": [[0, 1, 2, 3], [0, 1, 5, 4], [2, 3, 7, 6], [3, 0, 4, 7], [1, 9, 10, 5], [9, 2, 6, 10]],
        "pyramid": [[4, 5, 6, 7, 8]],
        "wedge": [[1, 9, 2, 5, 10, 6]],
        "hexahedron": [list(range(8))],
    }
    return meshio.Mesh(points, cells)


HOUSE_TAGS = [1, 1, 1, 1, 2, 2], [2] * 6, [3], [3], [3]


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_solids_written_by_meshio(tmp_path, binary):
    mesh = house()
    mesh.cell_data = {key: [*map(np.array, HOUSE_TAGS)] for key in ("gmsh:physical", "gmsh:geometrical")}
    meshio.write(tmp_path / "house.msh", mesh, "gmsh22", binary=binary)
    assert_house(read_mesh(tmp_path / "house.msh"))


@pytest.mark.parametrize("kind", ["b8", "lb8", "b4", "lb4", "r8", "lr8", "r4", "lr4", "b8l", "lb8l"])
def test_ugrid_solids_written_by_meshio(tmp_path, kind):
    # meshio tags every face 1 and miscounts the lengths of Fortran records, so both are put in here.
    meshio.write(stream := tmp_path / f"stream.{kind.replace('r', 'b')}.ugrid", house())
    order, code = "<" if kind.startswith("l") else ">", "q" if kind.endswith("l") else "i"
    data = stream.read_bytes()
    data = data.replace(pack(order, 12 * code, *[1] * 12), pack(order, 12 * code, *HOUSE_TAGS[0], *HOUSE_TAGS[1]))
    (path := tmp_path / f"house.{kind}.ugrid").write_bytes(
        framed(order, [data[:28], data[28:]]) if "r" in kind else data
    )
    assert_house(read_mesh(path))


def assert_house(mesh):
    found = describe(mesh)
    assert (found.cells, found.volume) == (11, pytest.approx(11 / 6))
    assert [(marker.name, marker.area) for marker in found.markers] == [
        ("1", pytest.approx(5**0.5)),
        ("2", pytest.approx(6 + 2**0.5)),
    ]


def test_mapbc_is_a_companion(read, tmp_path, caplog):
    assert read("a.b8.ugrid", ugrid(">"), "1\n2 4000 aft\n").markers == ("1", "aft", "8")
    assert "does not list tag 8" in caplog.text
    assert companion_files(tmp_path / "mes données/a.b8.ugrid") == [tmp_path / "mes données/a.mapbc"]
    assert companion_files(tmp_path / "mes données/a.su2") == companion_files(tmp_path / "a.ugrid") == []
    for mapbc, message in [("4\n1 1 a\n", "truncated"), ("1\nwall\n", "line 2"), ("1 4000 a\n", "must begin")]:
        with pytest.raises(InputError, match=rf"a\.mapbc: .*{message}"):
            read("a.ugrid", ugrid(), mapbc)


@pytest.mark.parametrize(
    ("name", "companion"),
    [("M.UGRID", "M.MAPBC"), ("M.ugrid", "M.MapBC"), ("M[1].B8.UGRID", "M[1].MAPBC"), ("M.B8.UGRID", "M.b8.mapbc")],
)
def test_a_mapbc_is_found_in_any_case_of_its_suffixes(tmp_path, name, companion):
    (tmp_path / name).write_bytes(ugrid(">" if "B8" in name else ""))
    (tmp_path / "M.other.MAPBC").write_text("1\n1 4000 other\n")
    (tmp_path / companion).write_text(MAPBC, encoding="utf-8")
    assert_rectangle(read_mesh(tmp_path / name))
    (found,) = companion_files(tmp_path / name)
    assert found.samefile(tmp_path / companion)


@pytest.mark.parametrize("mapbc", [MAPBC, "another program's file"])
def test_a_case_may_name_the_tags_beside_an_upper_case_mapbc(tmp_path, mapbc, caplog):
    (path := tmp_path / "M.UGRID").write_bytes(ugrid())
    alone = read_mesh(path)
    (tmp_path / "M.MAPBC").write_text(mapbc, encoding="utf-8")
    if (tmp_path / "M.mapbc").exists():
        pytest.skip("the file system ignores case")
    assert alone.markers == ("1", "2", "8")
    np.testing.assert_equal(vars(read_mesh(path, ["8", "1", "2"])), vars(alone))
    assert not caplog.text
    if mapbc == MAPBC:
        assert_rectangle(read_mesh(path, ["mur côté", "8"]))
    else:
        with pytest.raises(InputError, match=r"M\.MAPBC: it must begin"):
            read_mesh(path)


LABELS = ("flap solid wall    4000_QUAD_4_Bdy   1", "flap solid wall    4000_QUAD_4_Bdy   2", "far\t5000")


@pytest.mark.parametrize(
    ("names", "markers", "face_markers"),
    [
        ((), ("flap solid wall", "far"), [0, 0, 1, 1, 1, 1]),
        (("far", "flap solid wall"), ("flap solid wall", "far"), [0, 0, 1, 1, 1, 1]),
        (("far", LABELS[0]), ("flap solid wall", "far"), [0, 0, 1, 1, 1, 1]),
        (("1", "2", "8"), ("flap solid wall", "far"), [0, 0, 1, 1, 1, 1]),
        (LABELS[::-1], LABELS, [0, 1, 2, 2, 2, 2]),
    ],
)
def test_mapbc_names_end_at_two_blanks_unless_the_case_has_the_whole_labels(tmp_path, names, markers, face_markers):
    (tmp_path / "a.ugrid").write_bytes(ugrid())
    (tmp_path / "a.mapbc").write_text("3\n  1  4000  {}   \n  2  4000  {}\n  8  5000  {}\n".format(*LABELS))
    mesh = read_mesh(tmp_path / "a.ugrid", names)
    assert (mesh.markers, mesh.faces.tolist(), mesh.face_markers.tolist()) == (markers, WALL + FAR, face_markers)


@pytest.mark.parametrize("columns", [r"\1 \2 7", r"\1 -3 \2", r"0 \1 \2"])
def test_a_plane_mesh_loses_its_constant_coordinate(read, columns):
    assert_rectangle(read("a.su2", re.sub(r"(\d\.\d) (\d\.\d)", columns, SU2).replace("NDIME= 2", "NDIME= 3")))


@pytest.mark.parametrize("suffix", [".msh", ".su2"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_written_files_are_exact(tmp_path, suffix, dimension):
    points = np.array(POINTS) * np.pi * 1e-5 + np.random.default_rng(0).normal(size=(6, 2)) * 1e-7
    mesh = clean_mesh(points, [[0, 1, 4], [0, 4, 3], *TRIANGLES], {"far #1 côté": FAR, "wall": WALL})
    mesh = extrude(mesh, 1 / 3) if dimension == 3 else mesh
    write_mesh(mesh, path := tmp_path / "new" / f"mesh{suffix}")
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_equal(vars(read_mesh(path)), vars(mesh))
    other = meshio.read(path, "gmsh" if suffix == ".msh" else "su2")
    np.testing.assert_array_equal(other.points[:, :dimension], mesh.points)
    np.testing.assert_array_equal(other.cells_dict["tetra" if dimension == 3 else "triangle"], mesh.cells)
    np.testing.assert_array_equal(other.cells_dict["triangle" if dimension == 3 else "line"], mesh.faces)


@pytest.mark.parametrize(
    ("name", "marker", "message"),
    [
        ("old.su2", "load 50 %", "means something else"),
        ("old.su2", "two\nlines", "printable"),
        ("new.vtk", "wall", "suffix"),
        ("old.su2/new.su2", "wall", "exists"),
    ],
)
def test_a_refused_write_changes_nothing(tmp_path, name, marker, message):
    (tmp_path / "old.su2").write_text("old")
    mesh = clean_mesh(np.array(POINTS), TRIANGLES[:1], {marker: [[1, 2], [2, 5], [5, 1]]})
    with pytest.raises(InputError, match=rf"{name}: .*{message}"):
        write_mesh(mesh, tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.su2", "old")]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.su2", b"NDIME", b"NZONE= 2\nNDIME", "several zones"),
        ("a.su2", b"NMARK", b"NDIME= 2\nNMARK", "line 13: a second NDIME="),
        ("a.su2", b"2.5 0.0", b"2,5 0,0", "line 9: '2,5' is not a number; write decimal points"),
        ("a.su2", b"2.5 0.0", b"nan 0.0", "not finite"),
        ("a.su2", b"5 1 5 4 1", b"5 1 5", "line 4: a triangle needs 3 nodes"),
        ("a.su2", b"5 1 5 4 1", b"5 1 5 6", "line 4: node 6 is out of range"),
        ("a.su2", b"5 1 5 4 1", b"5 1 5 4.5", "line 4: found 4.5 where a whole number"),
        ("a.su2", b"5 1 5 4 1", b"7 1 5 4", "line 4: element type 7"),
        ("a.su2", b"NELEM= 3", b"NELEM= 2", "NELEM= 2 is followed by 3 lines"),
        ("a.su2", b"NELEM= 3", b"NELEM= 900000000", "truncated"),
        ("a.su2", b"NDIME= 2", b"NDIME= 3", "does not lie in a plane"),
        ("a.2.msh", b"2.2 0 8", b"4 0 8", "version '4' is not supported"),
        ("a.2.msh", b"$MeshFormat", b'(0 "Fluent")', "Fluent"),
        ("a.2.msh", b"\n12 0.0", b"\n11 0.0", "two nodes have the tag 11"),
        ("a.2.msh", b"\n12 0.0", b"\n13 0.0", "node tag 12"),
        ("a.2.msh", b"\n1 3 2 4", b"\n1 3 2 1", "duplicate cell"),
        ("a.2.msh", b"\n1 3 2 4", b"\n1 34 2 4", "line 38: element type 34"),
        ("a.2.msh", b"$Elements\n12", b"$Elements\n11", "holds more than its header says"),
        ("a.2.msh", b"$Elements\n12", b"$Elements\n900000000", "claims more"),
        ("a.2b.msh", b"$Nodes\n6", b"$Nodes\n900000000", "claims more"),
        ("a.4.msh", b"2 4 0 6", b"2 4 0 900000000", "claims more"),
        ("a.4.msh", b"5 9 1 9", b"900000000 9 1 9", "claims more"),
        ("a.4.msh", b"5 9 1 9", b"5 900000000 1 9", "claims more"),
        ("a.ugrid", b"6 2 1 0", b"6 2 1 900000000", "claims more"),
        ("a.ugrid", ugrid(), ugrid("<"), "its name does not give the encoding"),
        ("a.b8.ugrid", ugrid(">"), ugrid("<"), "suffix"),
        ("a.lr8.ugrid", ugrid("<", fortran=True), ugrid("<"), "suffix"),
        ("a.su2", SU2.encode(), gzip.compress(SU2.encode()), "compressed"),
        ("a.su2", SU2.encode(), b"version https://git-lfs", "git lfs pull"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_file_and_cause_without_allocating(read, name, old, new, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as refusal:
            read(name, FILES[name].replace(old, new, 1))
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()
    assert f"{name}: " in str(refusal.value)
    assert message in str(refusal.value)


def test_paths_that_hold_no_mesh(tmp_path):
    (tmp_path / "folder.msh").mkdir()
    (tmp_path / "empty.su2").touch()
    causes = {"folder.msh": "directory", "empty.su2": "empty", "absent.ugrid": "no such file", "a.vtk": "suffix"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=rf"{name}: .*{cause}"):
            read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", FILES)
def test_truncated_files_are_refused(read, name):
    for length in range(len(FILES[name].rstrip()) - 1, 0, -7):
        with pytest.raises(InputError, match=name):
            read(name, FILES[name][:length])


def mutate(rng, data):
    start = rng.integers(len(data))
    words = [b"", b"-1", b"0", b" ", b"\n", b"9" * 20, b"1e400", b"nan", b"=", b"$", b"\xff\xff\xff\x7f", rng.bytes(1)]
    word = words[rng.integers(len(words))]
    return data[:start] + word + data[start + rng.choice([0, 1, len(word), len(word), 12]) :]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_damage_gives_a_refusal_or_a_valid_mesh(read, name):
    rng, refused = np.random.default_rng(list(name.encode())), 0
    for _ in range(150):
        try:
            assert describe(read(name, mutate(rng, FILES[name]))).volume_range[0] > 0
        except InputError as error:
            assert name in str(error)
            refused += 1
    assert 50 < refused < 150
