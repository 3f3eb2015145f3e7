"""Bumps, the volume mesh's motion, and deformed files, against exact geometry."""

from dataclasses import replace

import numpy as np
import pytest
from flows import box

from romflow.errors import InputError
from romflow.mesh.bumps import bump_displacement
from romflow.mesh.deformation import volume_displacements
from romflow.mesh.deformed_file import Original
from romflow.mesh.dual import cell_metrics
from romflow.mesh.extrude import extrude
from romflow.mesh.files import read_mesh, write_mesh
from romflow.mesh.gradients import Neighbours, with_least_squares
from romflow.mesh.graph import reorder
from romflow.mesh.mirrors import InPlanes
from romflow.mesh.motion import MovingPoints, cells_at_risk
from romflow.mesh.shapes import airfoil_mesh
from romflow.mesh.simplex import cell_volumes


def bump(mesh, marker, centre, radius, height, sliding=()):
    on_boundary = bump_displacement(mesh, marker, centre, radius, height, sliding)
    return volume_displacements(mesh, on_boundary[None], sliding)[0]


def nodes_of(mesh, *markers):
    return np.unique(mesh.faces[mesh.on_markers(markers)])


def volume_ratios(mesh, displacement):
    return cell_volumes(mesh.points + displacement, mesh.cells) / cell_volumes(mesh.points, mesh.cells)


@pytest.mark.parametrize(("cells", "size"), [((80, 6), 32 / 35 * 0.3), ((40, 3, 40), np.pi / 4 * 0.3**2)])
def test_a_bump_on_a_flat_wall_has_its_formula_and_takes_its_volume_from_the_flow(cells, size):
    mesh, centre = box(*cells, distortion=0.15), np.array([0.52, 0.0, 0.47][: len(cells)])
    moves, wall = bump(mesh, "bottom", centre, 0.3, 0.02), nodes_of(mesh, "bottom")
    exact = 0.02 * np.maximum(1 - np.sum((mesh.points[wall] - centre) ** 2, axis=1) / 0.3**2, 0) ** 3
    np.testing.assert_allclose(moves[wall], np.outer(exact, np.eye(len(cells))[1]), atol=1e-9)
    assert 1 - cell_volumes(mesh.points + moves, mesh.cells).sum() == pytest.approx(0.02 * size, rel=1e-3)
    assert not moves[nodes_of(mesh, *set(mesh.markers) - {"bottom"})].any()


@pytest.mark.parametrize("slab", [False, True])
@pytest.mark.parametrize("x", [0.3, 0.9])
def test_a_bump_keeps_the_other_side_the_trailing_edge_and_the_boundary_layer(x, slab):
    mesh = airfoil_mesh(cells=96, first_spacing=1e-6)
    mesh, sliding = (extrude(mesh, 0.2, 2), ["front", "back"]) if slab else (mesh, [])
    wall = nodes_of(mesh, "airfoil")
    summit = wall[np.linalg.norm(mesh.points[wall] - [x, 0.04, 0.1][: mesh.dimension], axis=1).argmin()]
    moves = bump(mesh, "airfoil", mesh.points[summit], 0.25, 0.01, sliding)
    sizes = np.linalg.norm(moves, axis=1)
    assert [sizes[summit], sizes.max()] == pytest.approx([0.01, 0.01], rel=1e-6)
    assert not sizes[wall[mesh.points[wall, 1] < 1e-12]].any()
    assert not sizes[nodes_of(mesh, "farfield")].any()
    for sign in (1, -1):
        assert 0.5 < volume_ratios(mesh, sign * moves).min() < volume_ratios(mesh, sign * moves).max() < 1.5


def test_a_bump_at_the_nose_reaches_as_far_along_the_surface_on_both_sides():
    mesh = airfoil_mesh(cells=400)
    wall, moves = nodes_of(mesh, "airfoil"), bump_displacement(mesh, "airfoil", [0, 0], 0.1, 0.01, [])
    faces = mesh.faces[np.abs(moves[mesh.faces]).sum(axis=2).all(axis=1)]
    length = np.linalg.norm(mesh.points[faces[:, 0]] - mesh.points[faces[:, 1]], axis=1).sum()
    assert 0.19 < length < 0.2
    assert moves[wall, 0].min() == pytest.approx(-0.01, rel=1e-3)


def test_nodes_slide_in_oblique_symmetry_planes_and_along_the_line_where_two_meet():
    cube, shear = box(8, 8, 8), np.array([[1, 0.3, 0.2], [0.1, 1, 0.3], [0.3, -0.2, 1]])
    mesh, sliding = replace(cube, points=cube.points @ shear), ["left", "front"]
    moves = bump(mesh, "bottom", np.array([0.1, 0, 0.1]) @ shear, 0.6, 0.05, sliding) @ np.linalg.inv(shear)
    for marker, axis in (("left", 0), ("front", 2)):
        assert np.abs(moves[nodes_of(mesh, marker), axis]).max() < 1e-15
    line = np.setdiff1d(np.intersect1d(nodes_of(mesh, "left"), nodes_of(mesh, "front")), nodes_of(mesh, "top"))
    assert moves[line, 1].min() > 0
    # The first layer does not take the whole height alone.
    assert volume_ratios(mesh, moves @ shear).min() > 1 - 0.05 * 8


def test_no_cell_folds_before_one_of_those_at_risk():
    mesh = airfoil_mesh(cells=96)
    moves = np.array([bump(mesh, "airfoil", centre, 0.2, 0.03) for centre in ([0.3, 0.06], [0.5, -0.05])])
    points = MovingPoints(("a", "b"), mesh.points, moves)
    risky, folded = cells_at_risk(points, mesh.cells, {"a": 2, "b": 2}), []
    assert len(risky.elements) < len(mesh.cells)
    for a, b in np.random.default_rng(0).uniform(-8, 8, (40, 2)):
        values = {"a": a, "b": b}
        folded.append(np.sum(cell_volumes(points.at(values), mesh.cells) <= 0))
        assert np.sum(cell_volumes(risky.points.at(values), risky.elements) <= 0) == folded[-1]
    assert min(folded) == 0 < max(folded)


def test_the_compiled_metrics_keep_their_digits_in_a_needle():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    points = (rng.random((400, 3)) * [1, 1e-6, 1e-6]) @ turn
    cells = np.arange(400).reshape(-1, 4)
    volumes, gradients = cell_metrics(points, cells)
    np.testing.assert_allclose(volumes, cell_volumes(points, cells), rtol=1e-6)
    identities = gradients[:, 1:] @ (points[cells[:, 1:]] - points[cells[:, :1]]).swapaxes(1, 2)
    assert np.abs(identities - np.eye(3)).max() < 1e-6

    around = np.arange(1, 12, dtype=np.int32)
    neighbours = Neighbours(np.int32([0, 11]), around, 2 * around)
    weights = with_least_squares(points, neighbours, np.zeros((11, 3)), np.array([0]), InPlanes.none(3))
    exact = np.linalg.pinv(points[around] - points[0]).T
    np.testing.assert_allclose(weights, exact, atol=1e-8 * np.abs(exact).max())


def write_quadrilaterals(path, points, quads, segments):
    lines = ["NDIME= 2", f"NELEM= {len(quads)}", *("9 " + " ".join(map(str, quad)) for quad in quads)]
    lines += [f"NPOIN= {len(points)}", *(f"{x!r} {y!r}" for x, y in points.tolist())]
    lines += ["NMARK= 1", "MARKER_TAG= wall", f"MARKER_ELEMS= {len(segments)}", *(f"3 {a} {b}" for a, b in segments)]
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture
def quadrilaterals():
    """In a random numbering, with a node that no cell uses."""
    number = np.random.default_rng(0).permutation(21)
    grid, points = number[:20].reshape(5, 4), np.zeros((21, 2))
    points[grid] = np.stack(np.meshgrid(np.arange(5.0), np.arange(4.0), indexing="ij"), axis=-1)
    quads = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=-1).reshape(-1, 4)
    rim = np.concatenate([grid[:-1, 0], grid[-1, :-1], grid[:0:-1, -1], grid[0, :0:-1]])
    return points, quads, np.column_stack([rim, np.roll(rim, -1)])


def turned(points):
    """So far that the quadrilaterals would be split along their other diagonals."""
    return points @ np.array([[0.1, 1.0], [-1.0, 0.1]]) + 0.01 * points**2


def test_a_deformed_file_moves_the_base_meshs_own_nodes_and_cells(quadrilaterals, tmp_path):
    points, quads, rim = quadrilaterals
    base = write_quadrilaterals(tmp_path / "base.su2", points, quads, rim)
    mesh = read_mesh(base)
    write_mesh(replace(mesh, points=turned(mesh.points)), tmp_path / "split.msh")
    ordered = reorder(mesh).points
    for path in (write_quadrilaterals(tmp_path / "a.su2", turned(points), quads[::-1], rim), tmp_path / "split.msh"):
        np.testing.assert_allclose(ordered + Original(mesh, base).displacement(path), turned(ordered), atol=1e-14)


def test_a_node_that_splitting_adds_moves_with_its_cell(tmp_path):
    """No corner of this hexahedron sees all its faces from inside."""
    cube = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], dtype=float)
    sides = ["0 3 2 1", "4 5 6 7", "0 1 5 4", "1 2 6 5", "2 3 7 6", "3 0 4 7"]

    def write(name, points):
        lines = ["NDIME= 3", "NELEM= 1", "12 0 1 2 3 4 5 6 7", "NPOIN= 8", *(" ".join(map(str, p)) for p in points)]
        lines += ["NMARK= 1", "MARKER_TAG= wall", "MARKER_ELEMS= 6", *(f"9 {side}" for side in sides)]
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    points = cube + np.random.default_rng(33).uniform(-0.5, 0.5, (8, 3))
    mesh, stretch = read_mesh(base := write("base.su2", points)), np.diag([0.1, 0.2, -0.3])
    assert len(mesh.points) == 9
    moves = Original(mesh, base).displacement(write("moved.su2", points + points @ stretch + 1))
    np.testing.assert_allclose(moves, reorder(mesh).points @ stretch + 1, atol=1e-13)


def test_a_file_of_other_nodes_or_cells_is_refused(quadrilaterals, tmp_path):
    points, quads, rim = quadrilaterals
    base, other = write_quadrilaterals(tmp_path / "base.su2", points, quads, rim), tmp_path / "other.su2"
    original, swap = Original(read_mesh(base), base), np.arange(21)
    swap[quads[0, :2]] = quads[0, 1::-1]
    with pytest.raises(InputError, match=r"other cells: it lacks the one at \((0.5, 1.5|1.5, 0.5)\)"):
        original.displacement(write_quadrilaterals(other, points[swap], swap[quads], swap[rim]))
    for mesh, message in [(box(2, 2), "has 9 nodes, and the mesh has 20"), (box(1, 1, 1), "has 3 dimensions")]:
        write_mesh(mesh, other)
        with pytest.raises(InputError, match=message):
            original.displacement(other)
