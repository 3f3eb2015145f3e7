"""Quadrilaterals, pyramids, prisms and hexahedra as they are: their geometry, their files, and whole runs on them."""

import meshio
import numpy as np
import pytest
from commands import ROOT, history, romflow, summary, table
from flows import box, conservative, flow_system

import romflow as api
from romflow.arrays import sum_by
from romflow.errors import InputError
from romflow.mesh.dual import dual_metrics
from romflow.mesh.elements import by_shape, corner_area_vectors
from romflow.mesh.files import read_mesh, write_mesh
from romflow.mesh.native import mesh_of
from romflow.mesh.probes import locate_probes
from romflow.mesh.quality import describe

KINDS = [(2, "boxes"), (2, "mixed"), (3, "boxes"), (3, "prisms"), (3, "pyramids"), (3, "mixed")]
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float)


@pytest.fixture(params=KINDS, ids=str)
def mesh(request):
    dimension, kind = request.param
    return box(*(6, 4, 3)[:dimension], size=(2.0, 1.0, 0.5)[:dimension], distortion=0.1, kind=kind)


def test_the_dual_cells_are_closed_and_fill_the_domain(mesh):
    metrics, count = dual_metrics(mesh), len(mesh.points)
    inner = sum_by(metrics.edges[:, 0], metrics.normals, count) - sum_by(metrics.edges[:, 1], metrics.normals, count)
    outer = corner_area_vectors(mesh.points, mesh.faces).reshape(-1, mesh.dimension)
    np.testing.assert_allclose(inner + sum_by(mesh.faces.ravel(), outer, count), 0.0, atol=1e-15)
    assert metrics.dual_volumes.min() > 0.0
    assert metrics.dual_volumes.sum() == pytest.approx(np.ptp(mesh.points, axis=0).prod(), rel=1e-13)


def test_a_probe_is_exact_for_a_linear_field(mesh):
    places = np.random.default_rng(0).random((20, mesh.dimension)) * mesh.points.max(axis=0)
    probes = locate_probes(mesh, {str(k): place for k, place in enumerate(places)})
    np.testing.assert_allclose(np.einsum("pk,pkd->pd", probes.weights, mesh.points[probes.nodes]), places, atol=1e-13)


@pytest.mark.parametrize("suffix", [".su2", ".msh"])
def test_a_written_file_has_the_same_cells_for_meshio_and_for_romflow(mesh, tmp_path, suffix):
    write_mesh(mesh, path := tmp_path / f"mesh{suffix}")
    theirs = {block.data.shape[1]: len(block.data) for block in meshio.read(path).cells if block.dim == mesh.dimension}
    assert theirs == {shape.corners: len(block) for shape, _, block in by_shape(mesh.cells, mesh.dimension)}
    again = read_mesh(path, native=True)
    assert {frozenset(cell) for cell in again.cells.tolist()} == {frozenset(cell) for cell in mesh.cells.tolist()}
    assert describe(again).markers == describe(mesh).markers
    assert describe(read_mesh(path)).volume == pytest.approx(describe(again).volume)


def test_cells_that_are_inside_out_or_listed_with_repeated_corners_get_their_own_shape():
    """A cube of a prism, a pyramid and a tetrahedron, all listed as hexahedra."""
    cells = np.array([[4, 5, 7, 7, 0, 1, 3, 3], [1, 3, 7, 5, 6, 6, 6, 6], [1, 2, 3, 3, 6, 6, 6, 6]])
    faces = [[0, 1, 5, 4], [0, 3, 7, 4], [0, 1, 3, 3], [4, 5, 7, 7], [5, 6, 6, 7], [1, 1, 5, 6], [3, 7, 6, 3]]
    faces += [[1, 2, 3, 3], [1, 2, 6, 6], [2, 3, 6, 6]]
    found = describe(mesh_of(CUBE, [cells], {"all": [np.array(faces)]}, native=True))
    assert found.kinds == {"tetrahedra": 1, "pyramids": 1, "prisms": 1}
    assert (found.volume, found.markers[0].area) == pytest.approx((1.0, 6.0))
    assert found.volume_range == pytest.approx((1 / 6, 1 / 2))


def test_a_mesh_that_is_whole_only_when_split_is_split_with_a_warning(caplog):
    """Its markers list triangles on the faces of a hexahedron."""
    faces = box(1, 1, 1).faces
    mesh = mesh_of(box(1, 1, 1).points, [box(1, 1, 1, kind="boxes").cells], {"all": [faces]}, native=True)
    assert mesh.simplicial
    assert "split into simplices" in caplog.text


def test_a_twisted_cell_is_refused():
    points, segments = np.array([[0.0, 0], [1, 0], [0, 1], [2, 1]]), np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
    with pytest.raises(InputError, match="twisted"):
        mesh_of(points, [np.array([[0, 1, 2, 3]])], {"all": [segments]}, native=True)


def test_the_des_length_on_cubes_is_their_edge():
    system = flow_system(box(4, 4, 4, kind="boxes"), "farfield", model="des", reynolds=1e4)
    np.testing.assert_allclose(system.geometry.cell_sizes, 0.25)


@pytest.mark.parametrize(("dimension", "nodes"), [(2, 13), (3, 25)])
def test_a_sample_node_among_boxes_reads_only_those_within_two_edges(dimension, nodes):
    mesh = box(*[6] * dimension, kind="boxes")
    centre = np.flatnonzero(np.isclose(mesh.points, 0.5).all(axis=1))
    assert len(flow_system(mesh, "farfield", model="sa", reynolds=1e4).restrict(centre).nodes) == nodes


def test_a_probe_on_a_mesh_in_x_and_z_is_in_the_files_coordinates(tmp_path):
    plane = box(4, 4, distortion=0.1, kind="boxes")
    write_mesh(plane, tmp_path / "plane.msh")
    head, nodes, tail = (tmp_path / "plane.msh").read_text().replace("$EndNodes", "$Nodes").split("$Nodes\n")
    count, *rows = nodes.splitlines()
    rows = [f"{number} {x} 2.5 {y}" for number, x, y, _ in map(str.split, rows)]
    (tmp_path / "xz.msh").write_text(head + "\n".join(["$Nodes", count, *rows, "$EndNodes", tail]))
    mesh = read_mesh(tmp_path / "xz.msh", native=True)
    probes = locate_probes(mesh, {"file": [0.3, 2.5, 0.7], "two": [0.3, 0.7], "as the axes become": [0.3, 0.7, 0.0]})
    np.testing.assert_allclose(np.einsum("pk,pkd->pd", probes.weights, mesh.points[probes.nodes]), [[0.3, 0.7]] * 3)


CHANNEL = """
mesh = "channel.su2"
flow = { model = "laminar", mach = 0.4, reynolds = 50, angle_of_attack = 5 }
probes = { middle = [1.0, 0.4, 0.3] }
time = { dt = 0.05, end = 1.0, tolerance = 1e-9 }
[boundaries]
left = "inlet"
right = "outlet"
bottom = "no-slip"
top = "farfield"
front = "symmetry"
back = "slip"
"""


@pytest.fixture
def channel(tmp_path):
    write_mesh(box(9, 6, 3, size=(2.0, 1.0, 0.6), warp=0.05, kind="mixed"), tmp_path / "channel.su2")
    (tmp_path / "case.toml").write_text(CHANNEL)
    return tmp_path / "case.toml"


@pytest.mark.long
def test_the_chain_runs_on_mixed_solids_the_same_on_three_ranks_and_exports_them(channel, tmp_path):
    options = ["rom.methods=[lspg, ecsw]", "pod.modes=12", "hyper.spare_methods=[]"]
    romflow("run", channel, "--out", tmp_path / "one", set=options)
    romflow("fom", channel, "--out", tmp_path / "three", ranks=3)
    np.testing.assert_allclose(history(tmp_path / "three" / "fom"), history(tmp_path / "one" / "fom"), atol=1e-8)
    for method in ("lspg", "ecsw"):
        errors = summary(tmp_path / "one" / "rom" / method)["errors"]
        assert max(each["fluctuation"] for each in errors.values()) < 0.1
    romflow("export", channel, "--out", tmp_path / "one", set=options)
    with meshio.xdmf.TimeSeriesReader(write_for_meshio(tmp_path / "one" / "export" / "fom.xdmf")) as reader:
        points, cells = reader.read_points_cells()
    assert {block.type: len(block.data) for block in cells} == {
        "tetra": 36,
        "pyramid": 306,
        "wedge": 108,
        "hexahedron": 54,
    }
    np.testing.assert_array_equal(points, api.load_case(channel, out=tmp_path / "one").points)


def write_for_meshio(path):
    """It reads only version 3 of the format, which has the same elements."""
    path.write_text(path.read_text().replace('Version="2.0"', 'Version="3.0"'))
    return path


@pytest.mark.long
def test_the_adjoint_on_mixed_solids_matches_differences_of_whole_runs(channel, tmp_path):
    options = [
        "time={scheme='steady', tolerance=1e-11}",
        "shapes.b={marker='bottom', centre=[1,0,0], radius=0.6, height=0.1}",
    ]
    romflow("fom", channel, "--out", tmp_path / "at", set=[*options, "solver.gradients=[b]"], ranks=2)
    for name, value in (("ahead", 0.01), ("behind", -0.01)):
        romflow("fom", channel, "--out", tmp_path / name, set=[*options, f"shapes.b.value={value}"])
    ahead, behind = (table(tmp_path / name / "fom" / "history.csv")[-1] for name in ("ahead", "behind"))
    for name, row in summary(tmp_path / "at" / "fom")["gradients"].items():
        assert row["b"] == pytest.approx((ahead[name] - behind[name]) / 0.02, rel=1e-3, abs=1e-7), name


@pytest.mark.parametrize(("space", "corners"), [({}, 8), ({"split": True}, 4), ({"reconstruction": "v6"}, 4)])
def test_splitting_is_an_option_and_v6_takes_it(channel, tmp_path, space, corners):
    assert api.load_case(channel, {"space": space}, out=tmp_path / "out").elements.shape[1] == corners


@pytest.mark.parametrize(("dimension", "kind"), [(2, "mixed"), pytest.param(3, "mixed", marks=pytest.mark.long)])
def test_the_flux_of_a_linear_pressure_is_exact_on_distorted_cells(dimension, kind):
    mesh, slope = box(*[6] * dimension, distortion=0.05, kind=kind), np.array([0.3, -0.2, 0.1][:dimension])
    state = conservative(np.ones(len(mesh.points)), 0.0 * mesh.points, 3.0 + mesh.points @ slope)
    inside = ((mesh.points > 0.0) & (mesh.points < 1.0)).all(axis=1)
    rates = flow_system(mesh, "slip", model="euler").rhs(state, 0.0)[inside, 1:-1]
    np.testing.assert_allclose(rates, np.broadcast_to(-slope, rates.shape), atol=1e-12)


def test_a_cases_cells_stay_simplices(tmp_path):
    case = api.load_case(
        ROOT / "configs" / "airfoil.toml", {"mesh": {"shape": "airfoil", "cells": 16, "native": True}}, out=tmp_path
    )
    assert (case.elements.shape[1], case.cells.shape) == (4, (2 * len(case.elements), 3))
