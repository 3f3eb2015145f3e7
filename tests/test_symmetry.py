"""A mesh with a symmetry plane has the equations of that mesh together with its mirror image."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from flows import box, flow_system, forces, rough_state
from scipy.spatial import cKDTree

from romflow.mesh.elements import by_shape
from romflow.mesh.extrude import extrude
from romflow.mesh.native import mesh_of
from romflow.mesh.shapes import airfoil_mesh


def doubled(mesh, marker, axis):
    """With its image in the plane of a marker, which is at 0 on an axis."""
    count, kept = len(mesh.points), np.abs(mesh.points[:, axis]) > 1e-14
    image = np.where(kept, count + np.cumsum(kept) - 1, np.arange(count))
    points = np.vstack([mesh.points, mesh.points[kept] * np.where(np.arange(mesh.dimension) == axis, -1, 1)])

    def both(elements, dimension):
        return [each for _, _, block in by_shape(elements, dimension) for each in (block, image[block])]

    faces = {name: both(mesh.faces[mesh.on_markers([name])], mesh.dimension - 1) for name in mesh.markers}
    del faces[marker]
    return mesh_of(points, both(mesh.cells, mesh.dimension), faces, native=True)


def assert_same_equations(part, conditions, planes, space, **flow):
    whole = part
    for marker, axis in planes.items():
        whole = doubled(whole, marker, axis)
    small = flow_system(part, conditions | dict.fromkeys(planes, "symmetry"), space, **flow)
    large = flow_system(whole, conditions, space, **flow)
    state, folded = rough_state(small, size=0.02), whole.points.copy()
    for axis in planes.values():
        state[np.abs(part.points[:, axis]) < 1e-14, 1 + axis] = 0.0
        folded[:, axis] = np.abs(folded[:, axis])
    mirrored = state[cKDTree(part.points).query(folded)[1]]
    for axis in planes.values():
        mirrored[:, 1 + axis] *= np.sign(whole.points[:, axis])
    ours, theirs = small.rhs(state, 0.0), large.rhs(mirrored, 0.0)[: len(state)]
    # A held value returns at a rate that follows the size of the dual cell.
    free = np.isin(np.arange(len(state)), part.faces[part.on_markers(["top"])], invert=True)
    sizes = np.abs(theirs).max(axis=1, keepdims=True)
    assert (np.abs(ours - theirs) / sizes)[free].max() < 1e-9
    np.testing.assert_allclose(ours[:, 0], theirs[:, 0], rtol=1e-8)
    assert forces(small, state)["cd"] * 2 ** len(planes) == pytest.approx(forces(large, mirrored)["cd"], rel=1e-10)


@pytest.mark.parametrize(
    ("kind", "reconstruction"), [*product(["simplices", "mixed"], ["constant", "linear"]), ("simplices", "v6")]
)
def test_a_half_model(kind, reconstruction):
    conditions = {"left": "inlet", "right": "outlet", "top": "no-slip"}
    mesh = box(9, 7, distortion=0.15, kind=kind)
    assert_same_equations(mesh, conditions, {"bottom": 1}, {"reconstruction": reconstruction}, model="sa", reynolds=1e4)


@pytest.mark.parametrize("kind", ["simplices", pytest.param("mixed", marks=pytest.mark.long)])
@pytest.mark.parametrize("wall", ["no-slip", "wall-function"])
def test_a_quarter_model_whose_wall_leans_on_its_planes(kind, wall):
    mesh = box(6, 4, 4, distortion=0.1, kind=kind)
    mesh.points[:, 1] *= 1.0 + 0.3 * mesh.points[:, 2] + 0.2 * mesh.points[:, 0]
    conditions = {"left": "farfield", "right": "outlet", "top": wall, "back": "slip"}
    assert_same_equations(mesh, conditions, {"bottom": 1, "front": 2}, {}, model="sa", reynolds=1e4)


@pytest.mark.parametrize("native", [False, pytest.param(True, marks=pytest.mark.long)])
def test_thin_curved_cells_on_the_plane(native):
    """Their reconstruction does not follow the Green-Gauss gradient. The plane cuts the wing at its root."""
    wing = extrude(airfoil_mesh(cells=16, radius=3, first_spacing=1e-3, native=native), 0.4, 2, native)
    wing.points[:, 0] += 0.3 * wing.points[:, 2]
    wing = replace(wing, markers=("top", *wing.markers[1:]))
    conditions = {"top": "no-slip", "farfield": "farfield", "back": "slip"}
    assert_same_equations(wing, conditions, {"front": 2}, {}, model="sa", reynolds=1e4)
    whole = flow_system(wing, conditions | {"front": "symmetry"}, model="sa", reynolds=1e4)
    state, rows = rough_state(whole, size=0.02), np.arange(3, whole.rows, 29)
    sample, expected = whole.restrict(rows), whole.rhs(state, 0.0)[rows]
    errors = np.abs(sample.rhs(state[sample.nodes], 0.0) - expected)
    assert (errors / np.abs(expected).max(axis=1, keepdims=True)).max() < 1e-11


@pytest.mark.long
def test_v6_in_a_quarter_model():
    conditions = {"left": "farfield", "right": "outlet", "top": "slip", "back": "slip"}
    mesh, space = box(6, 4, 4, distortion=0.1), {"reconstruction": "v6"}
    assert_same_equations(mesh, conditions, {"bottom": 1, "front": 2}, space, model="euler")
