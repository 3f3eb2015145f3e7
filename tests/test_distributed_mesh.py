"""The parts of a mesh that the ranks read, against those cut from the whole mesh."""

import sys

import numpy as np
import pytest
from commands import romflow
from flows import box, sector
from ranks import PROGRAMS, mpirun

from romflow.mesh import excerpts
from romflow.mesh.files import write_mesh

FLOW = 'flow = { model = "sa", mach = 0.3, reynolds = 1e5 }\ntime = { dt = 0.01, end = 0.02 }\n'
BUMP = 'shapes.b = { marker = "bottom", centre = [0.5, 0.0], radius = 0.3, height = 0.01, range = [-1, 1] }\n'


def write_case(path, mesh, conditions, more=""):
    """A number among the `conditions` is the position of a periodic marker's partner."""
    write_mesh(mesh, path.with_suffix(".su2"))
    words = {
        marker: f'{{ kind = "periodic", partner = "{mesh.markers[kind]}" }}' if isinstance(kind, int) else f'"{kind}"'
        for marker, kind in zip(mesh.markers, conditions, strict=True)
        if kind
    }
    probes = (
        f"probes = {{ inside = {mesh.points[mesh.cells[7]].mean(axis=0).tolist()}, node = {mesh.points[40].tolist()} }}"
    )
    lines = "".join(f"{marker} = {word}\n" for marker, word in words.items())
    path.write_text(f'mesh = "{path.stem}.su2"\n{FLOW}{probes}\n{more}[boundaries]\n{lines}')
    return path


@pytest.mark.parametrize("ranks", [2, 5])
def test_each_rank_reads_the_subdomain_that_the_whole_mesh_would_give_it(tmp_path, ranks):
    walls, v6 = ["farfield", "farfield", "no-slip", "slip"], 'space.reconstruction = "v6"\n'
    cases = {
        "tetrahedra": (box(9, 8, 7, distortion=0.2), [*walls, "symmetry", "symmetry"], v6),
        "solids": (box(9, 8, 7, kind="mixed"), [*walls, "slip", "wall-function"]),
        "shaped": (box(30, 20, kind="mixed"), walls, BUMP),
        "channel": (box(12, 9, 2, kind="boxes"), [1, None, "no-slip", "no-slip", 5, None]),
        "sector": (sector(60, 30), [1, None, "no-slip", "slip"], v6),
    }
    paths = [write_case(tmp_path / f"{name}.toml", *case) for name, case in cases.items()]
    result = mpirun(ranks, sys.executable, PROGRAMS / "subdomains.py", *paths, timeout=300)
    assert (result.returncode, result.stdout) == (0, f"checked {[5] * ranks}\n"), result.stdout + result.stderr


def test_scanning_in_pieces_finds_what_the_whole_tables_hold(monkeypatch):
    monkeypatch.setattr(excerpts, "_PIECE", 17)
    mesh, rows = box(6, 5, 4, distortion=0.3), np.array([3, 77, 150])
    found = excerpts.neighbourhood(excerpts.ScannedMesh(mesh), rows, 2)
    near = np.unique(mesh.cells[np.isin(mesh.cells, rows).any(axis=1)])
    for name in ("cells", "faces"):
        table = getattr(mesh, name)
        np.testing.assert_array_equal(found.nodes[getattr(found.mesh, name)], table[np.isin(table, near).any(axis=1)])
    np.testing.assert_array_equal(found.mesh.points, mesh.points[found.nodes])
    along = mesh.points @ [1.0, 2.0, -3.0]
    assert set(excerpts.extreme_nodes(mesh.points, np.array([[1.0, 2.0, -3.0]]))) == {along.argmin(), along.argmax()}
    assert excerpts.middle_node(mesh.points) == np.linalg.norm(mesh.points - mesh.points.mean(0), axis=1).argmin()


@pytest.mark.long
def test_a_stored_mesh_is_checked_against_the_case_on_all_ranks(tmp_path):
    case = write_case(tmp_path / "case.toml", box(30, 20), ["farfield", "farfield", "no-slip", "slip"], BUMP)
    assert "651 nodes" in romflow("mesh", "store", case, "--out", tmp_path).stdout
    assert len(list((tmp_path / "shapes").iterdir())) == 1
    outside = romflow("fom", case, "--out", tmp_path, set=["probes.far=[1.5, 0.5]"], ranks=2, status=2)
    assert "lies outside the mesh; the nearest node is at (1, 0.5)" in outside.stderr
    folded = romflow("fom", case, "--out", tmp_path, set=["shapes.b.value=300"], ranks=2, status=2)
    assert "folds the cell" in folded.stderr
