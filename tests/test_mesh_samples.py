"""Meshes that other programs wrote, against their published counts and against meshio."""

from collections import Counter
from itertools import combinations
from pathlib import Path

import meshio
import numpy as np
import pytest

from romflow.errors import InputError
from romflow.mesh.files import read_mesh
from romflow.mesh.quality import describe
from romflow.mesh.simplex import face_normals

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the sample meshes in ../shared/data are absent")

PLATE = ("farfield", "inlet", "outlet", "symmetry", "wall")
# Nodes, simplices, and each marker's faces after splitting.
COUNTS = {
    "su2/mesh_NACA0012_inv.su2": (5233, 10216, {"airfoil": 200, "farfield": 50}),
    "su2/mesh_cylinder_lam.su2": (13336, 26192, {"cylinder": 400, "farfield": 80}),
    "su2/mesh_brick_tets_ffd.su2": (
        11703,
        59156,
        {"x_m": 722, "x_p": 722} | dict.fromkeys(("y_m", "y_p", "z_m", "z_p"), 1482),
    ),
    "su2/mesh_flatplate_140x100.su2": (13900, 2 * 13662, dict(zip(PLATE, (138, 99, 99, 39, 99), strict=True))),
    "su2/mesh_flatplate_65x65.su2": (4225, 2 * 4096, dict(zip(PLATE, (64, 64, 64, 20, 44), strict=True))),
    "su2/mesh_flatplate_turb_035x025.su2": (875, 2 * 816, dict(zip(PLATE, (34, 24, 24, 6, 28), strict=True))),
    "su2/mesh_flatplate_turb_069x049.su2": (3381, 2 * 3264, dict(zip(PLATE, (68, 48, 48, 12, 56), strict=True))),
    "su2/mesh_flatplate_turb_137x097.su2": (13289, 2 * 13056, dict(zip(PLATE, (136, 96, 96, 24, 112), strict=True))),
    "su2/mesh_wedge_inv.su2": (3750, 2 * 3626, {"inlet": 49, "lower": 74, "outlet": 49, "upper": 74}),
    "su2/onera_m6.su2": (2800, 13576, {"wing": 1592, "symmetry": 374, "farfield": 38}),
    "su2/sphere_slice_2syms.su2": (
        5652,
        342 + 3 * 7758 + 2 * 354,
        {"symmetry_left": 2818, "symmetry_right": 2818, "farfield": 6 + 2 * 132, "wall": 6 + 2 * 54},
    ),
    "ugrid/box.b8.ugrid": (8000, 6 * 6859, {"1": 2 * 2166}),
    "gmsh/meshio_insulated-2.2.msh": (67, 111, {"convection": 21}),
    "gmsh/meshio_insulated-4.1.msh": (67, 111, {"convection": 21}),
    "gmsh/petsc_hybrid_3d_cube.msh": (91, 117 + 3 * 60, {"Unspecified": 82 + 2 * 24}),
    "gmsh/petsc_mesh-3d-box-innersphere_bin.msh": (150, 577, {"1": 168}),
    "gmsh/petsc_square_bin_physnames.msh": (142, 242, dict.fromkeys(("bottom", "rightside", "top", "leftside"), 10)),
    "gmsh/pyfr_couette-flow.msh": (
        55,
        10 + 2 * 37,
        {"periodic_0_r": 4, "periodic_0_l": 4, "bcwalllower": 8, "bcwallupper": 8},
    ),
    # Euler's formula for a plane mesh with one hole gives the corners: (triangles + boundary edges) / 2.
    "gmsh/pyfr_inc-cylinder.msh": ((3623 + 99) // 2, 3231 + 2 * 196, {"wall": 28, "inlet": 52, "outlet": 19}),
    "gmsh/skfem_annulus.msh": (60, 98, {"exter": 15, "inter": 7}),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts_and_closed_boundaries(name):
    mesh = read_mesh(DATA / name)
    found = describe(mesh)
    assert (found.nodes, found.cells, {marker.name: marker.faces for marker in found.markers}) == COUNTS[name]
    enclosed = mesh.points[mesh.faces].mean(axis=1).T @ face_normals(mesh.points, mesh.faces)
    np.testing.assert_allclose(enclosed / found.volume, np.eye(mesh.dimension), atol=1e-12)


@pytest.mark.parametrize("name", ["meshio_insulated-4.1", "petsc_square_bin_physnames", "skfem_annulus"])
def test_triangles_agree_with_meshio(name):
    mesh, other = read_mesh(DATA / f"gmsh/{name}.msh"), meshio.read(DATA / f"gmsh/{name}.msh", "gmsh")
    np.testing.assert_array_equal(mesh.points, other.points[:, :2])
    np.testing.assert_array_equal(np.sort(mesh.cells), np.sort(other.cells_dict["triangle"]))


@pytest.mark.parametrize(
    "name",
    [
        "petsc_gmsh-3d-ascii-64",
        "petsc_gmsh-3d-binary-32",
        "petsc_gmsh-3d-binary-64",
        "skfem_box",
        "skfem_cuubat",
        "skfem_square",
    ],
)
def test_meshes_with_unmarked_boundaries_are_refused(name):
    other = meshio.read(DATA / f"gmsh/{name}.msh", "gmsh").cells_dict
    cells, faces = (other["tetra"], other["triangle"]) if "tetra" in other else (other["triangle"], other["line"])
    sides = Counter(frozenset(side) for cell in cells for side in combinations(cell, len(cell) - 1))
    unmarked = {side for side, count in sides.items() if count == 1} - set(map(frozenset, faces))
    with pytest.raises(
        InputError, match=rf"{name}.msh: a boundary face is in no marker .*and {len(unmarked) - 1} more"
    ):
        read_mesh(DATA / f"gmsh/{name}.msh")
