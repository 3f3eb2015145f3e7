"""CGNS meshes: what exporters write gives the same mesh, and the rest gives an `InputError`."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.spatial import KDTree
from test_mesh_files import FAR, POINTS, QUADS, TRIANGLES, WALL, assert_house, assert_rectangle, house

from romflow.errors import InputError
from romflow.mesh.files import read_mesh, read_unsplit
from romflow.mesh.formats import cgns_containers, cgns_tree
from romflow.mesh.formats.cgns import read_cgns
from romflow.mesh.quality import describe

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
samples = pytest.mark.skipif(not DATA.is_dir(), reason="the sample meshes in ../shared/data are absent")
adf = pytest.mark.skipif(not cgns_containers.cgns_library(), reason="the CGNS library (libcgns-dev) is absent")
BAR, TRI, QUAD, MIXED = 3, 5, 7, 20


def node(name, label, data=None, *children):
    return name, label, data, children


def section(name, kind, first, rows, offsets=False):
    """A row of a mixed section begins with its type."""
    stream = np.concatenate([np.add(row, [kind != MIXED] + [1] * (len(row) - 1)) for row in rows]).astype(np.int32)
    starts = [node("ElementStartOffset", "DataArray_t", np.cumsum([0, *map(len, rows)]))] * offsets
    extent = node("ElementRange", "IndexRange_t", [first, first + len(rows) - 1])
    return node(name, "Elements_t", [kind, 0], extent, *starts, node("ElementConnectivity", "DataArray_t", stream))


def condition(name, extent, indices, location=None, family=None):
    children = [node(extent, "IndexRange_t" if "Range" in extent else "IndexArray_t", indices)]
    children += [node("GridLocation", "GridLocation_t", location)] * bool(location)
    children += [node("FamilyName", "FamilyName_t", family)] * bool(family)
    return node(name, "BC_t", "BCWall", *children)


def zone(*children, conditions=(), points=POINTS, sizes=None, name="fluid", axes="XYZ"):
    coordinates = [node(f"Coordinate{a}", "DataArray_t", x) for a, x in zip(axes, np.transpose(points), strict=False)]
    return node(
        name,
        "Zone_t",
        [sizes, np.subtract(sizes, 1), np.multiply(sizes, 0)] if sizes else [[len(points)], [3], [0]],
        node("ZoneType", "ZoneType_t", "Structured" if sizes else "Unstructured"),
        node("GridCoordinates", "GridCoordinates_t", None, *coordinates),
        node("ZoneBC", "ZoneBC_t", None, *conditions),
        *children,
    )


def write(path, *children, version=4.2):
    def put(parent, name, label, data, children):
        group = parent.create_group(name, track_order=True)
        data = np.frombuffer(data.encode(), np.int8) if isinstance(data, str) else data
        kind = "MT" if data is None else {"i1": "C1"}.get(code := np.asarray(data).dtype.str[1:], code.upper())
        for key, value in {"name": name, "label": label, "type": kind.replace("F", "R")}.items():
            group.attrs[key] = np.bytes_(value.encode())
        if data is not None:
            group[" data"] = data
        for child in children:
            put(group, *child)

    with h5py.File(path, "w", track_order=True) as file:
        put(file, *node("CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([version])))
        put(file, *node("Base", "CGNSBase_t", [3, 3], *children))
    return path


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Sound containers are opened in this process, which saves starting one for each."""
    monkeypatch.setattr(cgns_tree, "_unpack", lambda path, container: cgns_containers.unpack(str(path), container))
    return lambda *children, **options: read_mesh(write(tmp_path / "a.cgns", *children, **options))


CELLS = section("triangles", TRI, 1, TRIANGLES), section("quads", QUAD, 3, QUADS)
NAMED = section("mur côté", BAR, 4, WALL), section("8", BAR, 6, FAR)
EDGES = section("edges", BAR, 4, WALL + FAR)


def test_sections_name_the_markers_where_there_are_no_conditions(tmp_path, caplog):
    path = write(tmp_path / "mes données.CGNS", zone(*NAMED[::-1], *CELLS))
    assert_rectangle(read_mesh(path))
    assert [block.tolist() for block in read_unsplit(path)[1]] == [TRIANGLES, QUADS]
    assert not caplog.text


@pytest.mark.parametrize("dtype", ["<f4", ">f8"])
@pytest.mark.parametrize("columns", [2, 3])
def test_coordinates(read, dtype, columns):
    points = np.pad(POINTS, [(0, 0), (0, columns - 2)]).astype(dtype)
    assert_rectangle(mesh := read(zone(*CELLS, *NAMED, points=points)))
    assert mesh.points.dtype == np.float64


@pytest.mark.parametrize(
    ("extent", "location", "wall", "far"),
    [
        ("ElementRange", None, [4, 5], [6, 9]),
        ("ElementList", None, [5, 4], [6, 7, 8, 9]),
        ("PointRange", "EdgeCenter", [4, 5], [9, 6]),
        ("PointList", "FaceCenter", [4, 5], [6, 7, 8, 9]),
    ],
)
def test_conditions_on_elements(read, extent, location, wall, far):
    conditions = [
        condition("wall", extent, wall, location, family="/Base/mur côté"),
        condition("8", extent, far, location, family="Unspecified"),
        condition("volume", "PointRange", [1, 3], "CellCenter"),
    ]
    assert_rectangle(read(zone(*CELLS, EDGES, conditions=conditions)))


def test_point_ranges_without_a_location_may_be_sections(read):
    conditions = [condition("a", "PointRange", [4, 5]), condition("b", "PointList", [6, 7, 8, 9])]
    mesh = read(zone(*CELLS, *NAMED, conditions=conditions))
    assert (mesh.markers, mesh.faces.tolist()) == (("a", "b"), WALL + FAR)


def test_a_family_joins_conditions_and_a_section_names_the_rest(read):
    conditions = [condition(f"part {k}", "ElementList", [k], family="mur côté") for k in (4, 5)]
    assert_rectangle(read(zone(*CELLS, section("8", BAR, 4, WALL + FAR), conditions=conditions)))


def test_gmsh_families_give_way_to_their_physical_groups(read):
    conditions = [condition(f"L_{k}", "PointRange", [k, k], "EdgeCenter", f"L_{k}") for k in (4, 5)]
    families = [node(f"L_{k}", "Family_t", None, node("mur côté", "FamilyName_t", "mur côté")) for k in (4, 5)]
    assert_rectangle(read(zone(*CELLS, section("8", BAR, 4, WALL + FAR), conditions=conditions), *families))


def marked_faces(mesh):
    return {name: sorted(mesh.faces[mesh.face_markers == k].tolist()) for k, name in enumerate(mesh.markers)}


@pytest.mark.parametrize("edges", [[], [EDGES]])
def test_conditions_on_vertices(read, edges):
    # The left side has both its ends on the walls, and so has an edge between two cells.
    conditions = [condition("walls", "PointRange", [1, 6]), condition("inlet", "PointList", [1, 4], "Vertex")]
    assert marked_faces(read(zone(*CELLS, *edges, conditions=conditions))) == {
        "walls": sorted(WALL + FAR[:3]),
        "inlet": FAR[3:],
    }


def house_sections(types, offsets=False):
    """`types` has each shape's type, and how many nodes follow its corners."""
    rows = [[types[block.type][0], *row, *[0] * types[block.type][1]] for block in house().cells for row in block.data]
    return [section(name, types["mixed"], start + 1, rows[start:end], offsets) for name, start, end in HOUSE_SECTIONS]


HOUSE_SECTIONS = ("1", 0, 4), ("2", 4, 12), ("solids", 12, 15)
LINEAR = {"triangle": (5, 0), "quad": (7, 0), "pyramid": (12, 0), "wedge": (14, 0), "hexahedron": (17, 0), "mixed": 20}


@pytest.mark.parametrize(
    ("version", "types"),
    [
        (3.2, {}),
        (4.2, {}),
        (4.2, {"triangle": (6, 3), "quad": (8, 4), "pyramid": (21, 8), "wedge": (15, 9), "hexahedron": (18, 12)}),
        (3.3, {"triangle": (26, 7), "quad": (28, 12), "pyramid": (33, 25), "wedge": (36, 34), "hexahedron": (39, 56)}),
    ],
)
def test_mixed_solids_of_any_order(read, version, types, caplog):
    assert_house(read(zone(*house_sections(LINEAR | types, version > 4), points=house().points), version=version))
    assert ("reduced higher-order" in caplog.text) == bool(types)


@pytest.mark.parametrize("dtype", ["<i8", ">i8", ">i4"])
def test_mixed_sections_in_other_integers(tmp_path, dtype):
    rows = [[TRI, *TRIANGLES[0]], [QUAD, *QUADS[0]], [TRI, *TRIANGLES[1]]]
    name, label, data, (extent, (_, _, stream, _)) = section("cells", MIXED, 1, rows)
    cells = node(name, label, data, extent, node("ElementConnectivity", "DataArray_t", stream.astype(dtype)))
    assert_rectangle(read_mesh(write(tmp_path / "a.cgns", zone(cells, *NAMED))))


def test_the_element_types_of_version_3_0(read):
    solids = [section(f"type {k}", k, k, block.data) for k, block in zip((12, 15, 18), house().cells[2:], strict=True)]
    conditions = [condition("1", "PointRange", [5, 9]), condition("2", "PointList", [1, 2, 3, 4, 5, 6, 7, 8, 10, 11])]
    assert_house(read(zone(*solids, conditions=conditions, points=house().points), version=3.0))


def test_a_quadratic_triangle_keeps_its_corners(read, tmp_path):
    points = [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)]
    sections = section("cell", 6, 1, [range(6)]), section("wall", 4, 2, [[0, 1, 3], [1, 2, 4], [2, 0, 5]])
    assert read(zone(*sections, points=np.float64(points))).points.tolist() == [[0, 0], [2, 0], [0, 2]]
    assert read_cgns(tmp_path / "a.cgns").higher_order


def test_a_structured_box(read):
    sizes = [4, 3, 2]
    points = np.float64([(i, j, k) for k, j, i in np.ndindex(2, 3, 4)])
    conditions = [
        condition("inlet", "PointRange", [[1, 3, 1], [1, 1, 2]]),
        condition("outlet", "PointRange", [[4, 1, 1], [4, 2, 1]], "IFaceCenter"),
        *(condition(f"j{j}", "PointRange", [[1, j, 1], [4, j, 2]], family="walls") for j in (1, 3)),
        condition("sides", "PointList", np.int32(points) + 1),
    ]
    found = describe(read(zone(conditions=conditions, points=points, sizes=sizes)))
    assert (found.cells, found.volume) == (36, pytest.approx(6))
    areas = {marker.name: marker.area for marker in found.markers}
    assert areas == pytest.approx({"inlet": 2, "outlet": 2, "walls": 6, "sides": 12})


def test_a_structured_rectangle(read):
    ranges = {"wall": [1, 1, 3, 1], "right": [3, 1, 3, 2], "top": [1, 2, 3, 2], "left": [1, 1, 1, 2]}
    mesh = read(zone(conditions=[condition(name, "PointRange", ends) for name, ends in ranges.items()], sizes=[3, 2]))
    assert marked_faces(mesh) == {"wall": WALL, "right": FAR[:1], "top": sorted(FAR[1:3]), "left": FAR[3:]}


def test_links_are_followed(tmp_path, caplog):
    write(tmp_path / "grid.cgns", zone(*CELLS, *NAMED))
    with h5py.File(write(tmp_path / "a.cgns"), "a") as file:
        for name, target in {"fluid": "grid.cgns", "solution": "absent.cgns"}.items():
            link = file["Base"].create_group(name)
            link.attrs["type"], link[" link"] = np.bytes_("LK"), h5py.ExternalLink(target, "/Base/fluid")
    assert_rectangle(read_mesh(tmp_path / "a.cgns"))
    assert "skipped the CGNS link 'solution'" in caplog.text


JOINED = node("joins", "ZoneGridConnectivity_t", None, node("wake", "GridConnectivity1to1_t", "fluid"))
REFUSED = {
    "no CGNS zone": [],
    "several zones ('fluid', 'solid')": [zone(), zone(name="solid")],
    "no plane or solid cells": [zone(*NAMED)],
    "section 'faces': it holds polygons or polyhedra": [zone(section("faces", 22, 1, QUADS))],
    "element type 99 is unknown": [zone(section("cells", MIXED, 1, [[99, 0, 1, 2]]))],
    "does not hold the 2 elements": [zone(section("cells", QUAD, 1, TRIANGLES))],
    "does not hold the 1 elements": [zone(section("cells", MIXED, 1, [[QUAD, 0, 1, 2]]))],
    "node 7 is out of range": [zone(section("cells", TRI, 1, [[0, 1, 6]]))],
    "'cells' has no ElementRange": [zone(node("cells", "Elements_t", [TRI, 0]))],
    "lists element 4000000000": [zone(*CELLS, EDGES, conditions=[condition("a", "ElementRange", [4, 4 * 10**9])])],
    "lists node 0": [zone(*CELLS, conditions=[condition("a", "PointList", [0, 1])])],
    "'a' has no range or list": [zone(*CELLS, conditions=[node("a", "BC_t", "BCWall")])],
    "in no marker": [zone(*CELLS)],
    "in two markers": [zone(*CELLS, conditions=[condition(name, "PointRange", [1, 6]) for name in "ab"])],
    "no CoordinateZ": [zone(section("cells", 10, 1, QUADS))],
    "cylindrical": [zone(*CELLS, axes="RZ")],
    "holds 6 values for 9 nodes": [zone(sizes=[3, 3])],
    "joined to itself": [zone(JOINED, sizes=[3, 2])],
    "index that is out of range": [zone(conditions=[condition("a", "PointRange", [1, 1, 4, 1])], sizes=[3, 2])],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_file_and_cause(read, cause):
    with pytest.raises(InputError, match=r"a\.cgns: ") as refusal:
        read(*REFUSED[cause])
    assert cause in str(refusal.value)


def test_files_that_hold_no_cgns(tmp_path):
    whole = write(path := tmp_path / "a.cgns", zone(*CELLS, *NAMED)).read_bytes()
    causes = {b"": "empty", b"NDIME= 2": "not a CGNS file", b"version https://git-lfs": "lfs", whole[:-99]: "truncated"}
    for content, cause in causes.items():
        path.write_bytes(content)
        with pytest.raises(InputError, match=rf"a\.cgns: .*{cause}"):
            read_mesh(path)


def test_a_library_that_crashes_gives_a_refusal(tmp_path, monkeypatch):
    (program := tmp_path / "crash.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGUSR1)")
    monkeypatch.setattr(cgns_containers, "__file__", str(program))
    with pytest.raises(InputError, match=r"a\.cgns: it is damaged"):
        read_mesh(write(tmp_path / "a.cgns"))


def test_only_adf_needs_the_library(read, tmp_path, monkeypatch):
    monkeypatch.setattr(cgns_containers, "cgns_library", lambda: None)
    assert_rectangle(read(zone(*CELLS, *NAMED)))
    (tmp_path / "b.cgns").write_bytes(b"\xc0\xa8\xa3\xa9ADF Database Version A02011>")
    with pytest.raises(InputError, match=r"b\.cgns: .*apt-get install libcgns-dev"):
        read_mesh(tmp_path / "b.cgns")


@samples
@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("wedge_hdf5", "mesh_wedge_inv"),
        pytest.param("wedge_adf", "mesh_wedge_inv", marks=adf),
        pytest.param("bump_2d_0089x041_adf", "bump_089x041", marks=adf),
    ],
)
def test_samples_equal_their_su2_twins(name, twin):
    mesh, other = read_mesh(DATA / "cgns" / f"{name}.cgns"), read_mesh(DATA / "su2" / f"{twin}.su2")
    distances, numbers = KDTree(other.points).query(mesh.points)
    assert (len(mesh.points), distances.max() < 1e-9) == (len(other.points), True)
    assert set(map(frozenset, numbers[mesh.cells].tolist())) == set(map(frozenset, other.cells.tolist()))
    renamed = {"lower_upstream": "symmetry", "lower_downstream": "symmetry", "upper": "top"} if "bump" in name else {}
    assert {
        tuple(numbers[face].tolist()): renamed.get(marker, marker)
        for marker, faces in marked_faces(mesh).items()
        for face in faces
    } == {tuple(face): marker for marker, faces in marked_faces(other).items() for face in faces}


@samples
@adf
def test_the_bend_has_mixed_sections_and_families():
    mesh = read_mesh(DATA / "cgns" / "bend_3d_adf.cgns")
    assert mesh.points.shape == (1259, 3)
    # A mixed section of m faces in s numbers splits into s - 3 m triangles.
    assert {name: len(faces) for name, faces in marked_faces(mesh).items()} == {
        "INLET": 2 * 35,
        "OUTLET": 2 * 25,
        "SYMMETRY": 1047 - 3 * 210,
        "WALL1": 502 - 3 * 101,
        "WALL2": 2 * 249,
    }


@samples
@adf
@pytest.mark.parametrize("length", [40, 5000, 100_000])
def test_a_truncated_adf_file_is_refused(tmp_path, length):
    (tmp_path / "a.cgns").write_bytes((DATA / "cgns" / "wedge_adf.cgns").read_bytes()[:length])
    with pytest.raises(InputError, match=r"a\.cgns: .*damaged"):
        read_mesh(tmp_path / "a.cgns")
