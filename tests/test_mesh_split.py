"""Splitting into simplices, and extrusion."""

from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from romflow.errors import InputError
from romflow.mesh.extrude import extrude
from romflow.mesh.simplex import cell_volumes, face_normals
from romflow.mesh.split import split_mesh

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(x, y, z) for z in (0, 1) for x, y in SQUARE]
CUBE_SIDES = np.array([[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]])
SQUARE_SIDES = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])


def grid(n, dimension):
    """The unit square or cube in n cells to a side: points, cells and boundary faces."""
    corners, sides = (SQUARE, SQUARE_SIDES) if dimension == 2 else (CUBE, CUBE_SIDES)
    points = np.array(list(product(range(n + 1), repeat=dimension))) / n
    origins = np.array(list(product(range(n), repeat=dimension)))
    cells = (origins[:, None] + corners) @ (n + 1) ** np.arange(dimension)[::-1]
    faces = cells[:, sides].reshape(-1, sides.shape[1])
    return points, cells, faces[np.isin(points[faces].mean(axis=1), (0, 1)).any(axis=1)]


def shapes(mesh):
    return {frozenset(map(tuple, mesh.points[simplex].round(12))) for simplex in (*mesh.cells, *mesh.faces)}


def assert_fills(mesh, volume):
    """The cells are positive and conforming, and both they and the boundary give the volume."""
    volumes = cell_volumes(mesh.points, mesh.cells)
    sides = Counter(frozenset(side) for cell in mesh.cells for side in combinations(cell, mesh.dimension))
    assert {side for side, count in sides.items() if count != 2} == set(map(frozenset, mesh.faces))
    assert volumes.min() > 0
    enclosed = np.sum(mesh.points[mesh.faces[:, 0]] * face_normals(mesh.points, mesh.faces)) / mesh.dimension
    assert (volumes.sum(), enclosed) == pytest.approx((volume, volume), rel=1e-12)


def scramble(rng, points, cells, faces):
    """The same mesh with other node numbers, another order of cells, and each element turned or mirrored."""
    numbers = rng.permutation(len(points))
    turns = {2: [[1, 0]], 4: [[1, 2, 3, 0], [3, 2, 1, 0]], 8: [[1, 2, 3, 0, 5, 6, 7, 4], [0, 1, 5, 4, 3, 2, 6, 7]]}
    blocks = [rng.permutation(numbers[block]) for block in (cells, faces)]
    for block in blocks:
        for turn in turns[block.shape[1]] * 4:
            chosen = rng.random(len(block)) < 0.5
            block[chosen] = block[chosen][:, turn]
    return points[np.argsort(numbers)], *blocks


def split(points, cells, faces):
    return split_mesh(np.asarray(points, float), [np.asarray(cells)], {"wall": [np.asarray(faces)]})


@pytest.mark.parametrize(("dimension", "shake"), [(2, 0.0), (2, 0.37), (3, 0.0), (3, 0.25)])
def test_numbering_does_not_change_the_simplices(dimension, shake):
    rng = np.random.default_rng(1)
    n = 12 if dimension == 2 else 5
    points, cells, faces = grid(n, dimension)
    points += shake / n * rng.uniform(-1, 1, points.shape) * ((points > 0) & (points < 1))
    mesh = split(points, cells, faces)
    assert_fills(mesh, 1.0)
    assert shapes(split(*scramble(rng, points, cells, faces))) == shapes(mesh)


@pytest.mark.parametrize(("noise", "squeeze"), [(1e-15, 1.0), (1e-8, 1.0), (1e-13, 1e-7)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_noisy_grid_gets_uniform_diagonals(dimension, noise, squeeze):
    exact, cells, faces = grid(4, dimension)
    points = exact + noise * np.random.default_rng(2).uniform(-1, 1, exact.shape)
    points[:, 1] *= squeeze
    for corners in exact[split(points, cells, faces).cells]:
        assert {tuple(corners.min(axis=0)), tuple(corners.max(axis=0))} <= set(map(tuple, corners))


def test_all_solids_fit_together():
    points, cubes, faces = grid(2, 3)
    centre = len(points)
    points = np.vstack([points, points[cubes[0]].mean(axis=0)])
    pyramids = np.column_stack([cubes[0][CUBE_SIDES], np.full(6, centre)])
    # The last two cubes are a column from z = 0 to 1, so their prisms meet triangles only at the boundary.
    prisms = cubes[6:][:, [[0, 1, 3, 4, 5, 7], [1, 2, 3, 5, 6, 7]]].reshape(-1, 6)
    ends = np.vstack([prisms[:2, :3], prisms[2:, 3:]])
    quads = faces[[set(face) not in (set(cubes[6, :4]), set(cubes[7, 4:])) for face in faces]]
    mesh = split_mesh(points, [cubes[1:6], pyramids, prisms], {"sides": [quads], "ends": [ends]})
    assert_fills(mesh, 1.0)
    assert (len(mesh.cells), len(mesh.points)) == (5 * 6 + 6 * 2 + 4 * 3, len(points))


@pytest.mark.parametrize("notch", [0.5, 1.5, 1.95])
@pytest.mark.parametrize("degrees", range(0, 360, 45))
def test_darts_are_split_inside(notch, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    dart = np.array([(-1, 0), (0, notch), (1, 0), (0, 2)]) @ [[cos, sin], [-sin, cos]]
    assert_fills(split(dart, [[0, 1, 2, 3]], SQUARE_SIDES), 2 - notch)
    column = np.column_stack([np.tile(dart, (2, 1)), np.repeat([0, 3], 4)])
    mesh = split(column, [np.arange(8)], CUBE_SIDES)
    assert_fills(mesh, 3 * (2 - notch))
    assert shapes(split(*scramble(np.random.default_rng(3), column, np.arange(8)[None], CUBE_SIDES))) == shapes(mesh)


def test_a_straight_corner_gives_no_flat_triangle():
    assert_fills(split([(0, 0), (1, 0), (2, 0), (1, 1)], [[0, 1, 2, 3]], SQUARE_SIDES), 1.0)


@pytest.mark.parametrize("corners", [[0, 1, 2, 2, 4, 5, 6, 6], [0, 1, 2, 3, 4, 4, 4, 4], [0, 1, 2, 2, 4, 4, 4, 4]])
def test_collapsed_hexahedra(corners):
    points = np.array(CUBE, float)
    assert_fills(split(points, [corners], np.take(corners, CUBE_SIDES)), ConvexHull(points[corners]).volume)


@pytest.mark.parametrize(
    ("points", "faces", "position"),
    [
        ([(0, 0), (2, 1), (2, 0), (0, 3)], SQUARE_SIDES, "(1, 1)"),
        (np.multiply(CUBE, (1, 1, 0)), CUBE_SIDES, "(0.5, 0.5, 0)"),
    ],
)
def test_crossed_and_flat_cells_are_refused(points, faces, position):
    with pytest.raises(InputError, match="flat, or too twisted") as refusal:
        split(points, [np.arange(len(points))], faces)
    assert position in str(refusal.value)


@pytest.mark.parametrize(("thickness", "layers"), [(0.3, 3), (1e-7, 1)])
def test_extrusion(thickness, layers):
    points, cells, faces = grid(3, 2)
    plane = split(points, cells, faces)
    mesh = extrude(plane, thickness, layers)
    assert_fills(mesh, thickness)
    assert (mesh.markers, len(mesh.cells)) == (("wall", "front", "back"), 3 * layers * len(plane.cells))
    for marker, z, direction in ((1, 0.0, -1), (2, thickness, 1)):
        side = mesh.faces[mesh.face_markers == marker]
        assert (mesh.points[side, 2] == z).all()
        assert face_normals(mesh.points, side).sum(axis=0) == pytest.approx((0, 0, direction))
    scrambled = split(*scramble(np.random.default_rng(4), points, cells, faces))
    assert shapes(extrude(scrambled, thickness, layers)) == shapes(mesh)


@pytest.mark.parametrize(
    ("dimension", "name", "thickness", "layers", "message"),
    [
        (2, "back", 1.0, 1, "marker 'back'"),
        (3, "wall", 1.0, 1, "two-dimensional"),
        (2, "wall", 0.0, 1, "thickness"),
        (2, "wall", np.nan, 1, "thickness"),
        (2, "wall", 1.0, 0, "layers"),
    ],
)
def test_extrusion_refusals(dimension, name, thickness, layers, message):
    points, cells, faces = grid(1, dimension)
    with pytest.raises(InputError, match=message):
        extrude(split_mesh(points, [cells], {name: [faces]}), thickness, layers)


def test_thin_layers_of_hexahedra_on_a_twisted_wall():
    points, cells, faces = grid(6, 3)
    x, y, level = (points - (0.4, 0.4, 0)).T
    # The columns lean, so that the order of a face's corners by x changes from one layer to the next.
    height = 1e-4 * level
    points = np.column_stack([x + y * (height - 4e-5), y, x * y + height])
    mesh = split(points, cells, faces)
    assert (len(mesh.points), len(mesh.cells)) == (len(points), 6 * len(cells))
    assert shapes(split(*scramble(np.random.default_rng(5), points, cells, faces))) == shapes(mesh)
