"""Simplex geometry, the repairs and refusals of `clean_mesh`, and `describe`."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.transform import Rotation

from romflow.errors import InputError
from romflow.mesh.clean import clean_mesh
from romflow.mesh.quality import describe
from romflow.mesh.simplex import boundary_faces, cell_volumes, face_normals, format_point, group_by_nodes

SQUARE = np.array([(0.0, 0.0), (1, 0), (1, 1), (0, 1)])
HALVES = [[0, 1, 2], [0, 2, 3]]
RIM = [[0, 1], [1, 2], [2, 3], [3, 0]]
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


def tetrahedron(corners):
    return clean_mesh(corners, [[0, 1, 2, 3]], {"wall": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]})


@pytest.mark.parametrize("dimension", [2, 3])
def test_shuffled_corners_give_positive_cells_and_outward_faces(dimension):
    rng = np.random.default_rng(dimension)
    points = rng.normal(size=(60, dimension))
    hull = ConvexHull(points)
    cells, faces = (rng.permuted(simplices, axis=1) for simplices in (Delaunay(points).simplices, hull.simplices))
    mesh = clean_mesh(points, cells, {"hull": faces})
    volumes, normals = cell_volumes(mesh.points, mesh.cells), face_normals(mesh.points, mesh.faces)
    areas = np.linalg.norm(normals, axis=1)
    assert volumes.min() > 0
    assert (volumes.sum(), areas.sum()) == pytest.approx((hull.volume, hull.area), rel=1e-13)
    np.testing.assert_allclose(normals / areas[:, None], hull.equations[:, :-1], atol=1e-13)
    found = boundary_faces(mesh.cells)
    assert len(found) == len(faces)
    assert np.sum(points[found[:, 0]] * face_normals(points, found)) == pytest.approx(dimension * hull.volume)


def test_elements_are_told_apart_when_node_numbers_overflow_one_key():
    elements = np.array([[0, 1, 2, 2**32 - 1], [1, 1, 2, 2**32 - 1], [2**32 - 1, 2, 1, 0]])
    first, second, third = group_by_nodes(elements)
    assert first == third != second


def test_positions_are_short():
    assert format_point(np.array([0.5, -0.111, -0.0])) == "(0.5, -0.111, 0)"


def test_unused_nodes_are_dropped_aloud(caplog):
    mesh = clean_mesh(np.vstack([(np.nan, 9), SQUARE]), np.add(HALVES, 1), {"wall": np.add(RIM, 1)})
    assert (mesh.points.tolist(), mesh.cells.tolist(), mesh.faces.tolist()) == (SQUARE.tolist(), HALVES, RIM)
    assert "dropped 1 of 5 nodes" in caplog.text


def test_inner_and_repeated_faces_leave_the_markers(caplog):
    mesh = clean_mesh(SQUARE, HALVES, {"cut": [[0, 2]], "none": [], "wall": [*RIM, [1, 0], [2, 0]]})
    assert (mesh.markers, mesh.faces.tolist(), mesh.face_markers.tolist()) == (("wall",), RIM, [0] * 4)
    for warning in ("dropped marker 'cut'", "dropped marker 'none'", "'wall' loses a face", "(0.5, 0.5)"):
        assert warning in caplog.text


@pytest.mark.parametrize(
    ("fifth_node", "cells", "markers", "message"),
    [
        ((2, 0), [*HALVES, [0, 1, 4]], {"wall": RIM}, "flat at (1, 0)"),
        ((0, 5e-324), [*HALVES, [0, 4, 3]], {"wall": RIM}, "flat at (0, 0.333333)"),
        ((2, 0), [*HALVES, [0, 0, 0]], {"wall": RIM}, "flat at (0, 0)"),
        ((2, np.inf), [*HALVES, [1, 4, 2]], {"wall": RIM}, "not finite, or too large to compute with: (2, inf)"),
        ((2, 0), [*HALVES, [1, 5, 2]], {"wall": RIM}, "at (1, 0) has a node number out of range: 5"),
        ((2, 0), HALVES, {"wall": [*RIM, [2, -1]]}, "at (1, 1) has a node number out of range: -1"),
        ((2, 0), [*HALVES, [2, 1, 0]], {"wall": RIM}, "duplicate cell at (0.666667, 0.333333)"),
        ((2, 0), [*HALVES, [0, 2, 4]], {"wall": RIM}, "more than two cells at (0.5, 0.5)"),
        ((0.8, 0.5), [*HALVES, [1, 4, 2]], {"wall": RIM}, "same side of their face at (1, 0.5)"),
        ((2, 0), HALVES, {"wall": [*RIM, [1, 4]]}, "'wall' belongs to no cell at (1.5, 0)"),
        ((2, 0), HALVES, {"wall": RIM[1:]}, "in no marker at (0.5, 0):"),
        ((2, 0), HALVES, {}, "(and 3 more)"),
        ((2, 0), HALVES, {"wall": RIM, "lid": [[3, 2]]}, "two markers, 'wall' and 'lid', at (0.5, 1)"),
        ((2, 0), np.empty((0, 3)), {}, "no cells"),
        ((2, 0), [[0, 1, 2, 3]], {}, "neither triangles"),
    ],
)
def test_refusals_name_the_cause_and_the_position(fifth_node, cells, markers, message):
    with pytest.raises(InputError) as refusal:
        clean_mesh(np.vstack([SQUARE, fifth_node]), cells, markers)
    assert message in str(refusal.value)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("sides", [(1, 1, 1e-7), (1, 1e-7, 1e-7)])
def test_boundary_layer_cells_are_not_flat(sides, scale):
    mesh = tetrahedron(scale * np.vstack([np.zeros(3), np.diag(sides)]) @ TURN)
    assert cell_volumes(mesh.points, mesh.cells)[0] / (scale**3 * np.prod(sides) / 6) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize("width", [1.0, 1e-7, 0.0])
def test_flat_cells_are_found_through_rounding(width, offset):
    corners = np.array([(0, 0, 0), (1, 0, 0), (0.3, width, 0), (0.7, 0.6 * width, 0)])
    with pytest.raises(InputError, match="flat"):
        tetrahedron(corners @ TURN + offset)


def test_description_of_a_cube_corner():
    found = describe(tetrahedron(np.vstack([np.zeros(3), np.eye(3)])))
    assert (found.nodes, found.cells, found.faces, found.lower, found.upper) == (4, 1, 4, (0, 0, 0), (1, 1, 1))
    assert found.markers[0].area == pytest.approx(1.5 + 3**0.5 / 2)
    assert (found.volume, *found.edge_range, found.aspect_ratio) == pytest.approx((1 / 6, 1, 2**0.5, 6**0.5))
    assert found.angle_range == pytest.approx((np.degrees(np.arctan(2**0.5)), 90))
    assert "4 faces, area 2.36603" in str(found)


def test_description_finds_the_worst_cell():
    points = np.array([(0, 0), (1, -0.1), (2, 0), (1, 2.0)])
    found = describe(clean_mesh(points, HALVES[::-1], {"wall": list(pairwise([0, 1, 2, 3, 0]))}))
    assert found.angle_range == pytest.approx(np.degrees([np.arctan(0.1), 2 * np.arctan(10)]))
    assert found.worst_at == found.most_stretched_at == pytest.approx((1, -0.1 / 3))
    assert (*found.volume_range, found.aspect_ratio) == pytest.approx((0.1, 2, 20))
