"""The shipped steady cases, and what must not change their results."""

import dataclasses

import numpy as np
import pytest
from commands import CI_CASE, ROOT, history, romflow, summary, table
from flows import box, flow_system, full_model, trajectory

from romflow.mesh.files import write_mesh
from romflow.mesh.mesh import Mesh
from romflow.mesh.shapes import airfoil_mesh, bump_mesh, plate_mesh

CONFIGS = ROOT / "configs"


def solve(name, out, *overrides, ranks=None):
    romflow("fom", CONFIGS / f"{name}.toml", "--out", out, set=overrides, ranks=ranks)
    return table(out / "fom" / "history.csv")[-1], table(out / "fom" / "surface.csv")


@pytest.mark.long
def test_the_airfoils_lift_follows_thin_airfoil_theory_and_its_drag_falls_towards_zero(tmp_path):
    """With Joukowski's thickness factor 1 + 0.77 t, and Prandtl and Glauert's for the Mach number."""
    subsonic = ["flow.mach=0.3", "flow.angle_of_attack=2", "space.limiter=none"]
    write_mesh(airfoil_mesh(cells=256), tmp_path / "fine.msh")
    last, surface = solve("airfoil", tmp_path / "a", *subsonic)
    assert last["cl"] == pytest.approx(2 * np.pi * np.radians(2) * (1 + 0.77 * 0.12) / np.sqrt(1 - 0.3**2), rel=0.03)
    assert surface["cp"].max() == pytest.approx(((1 + 0.2 * 0.3**2) ** 3.5 - 1) / (0.7 * 0.3**2), rel=0.03)
    fine = solve("airfoil", tmp_path / "b", *subsonic, f"mesh={tmp_path / 'fine.msh'}")[0]
    assert np.log2(abs(last["cd"] / fine["cd"])) > 1.8


def test_the_transonic_airfoil_converges_with_the_defaults(tmp_path):
    last, surface = solve("airfoil", tmp_path)
    assert last["residual"] <= 1e-8
    sonic = (((2 + 0.4 * 0.8**2) / 2.4) ** 3.5 - 1) / (0.7 * 0.8**2)
    assert 0.6 < surface["x"][(surface["cp"] < sonic) & (surface["y"] > 0)].max() < 0.68


@pytest.mark.long
def test_the_flat_plate_reaches_nasas_friction(tmp_path):
    surface = solve("flat_plate", tmp_path)[1]
    assert np.interp(0.97, surface["x"], surface["cf_x"]) == pytest.approx(2.7056e-3, rel=0.03)


@pytest.mark.long
def test_the_flow_over_the_bump_has_no_drag_and_is_fastest_at_the_crest(tmp_path):
    last, surface = solve("bump", tmp_path)
    fastest = surface[surface["cp"].argmin()]
    assert np.hypot(fastest["x"], fastest["y"]) < 0.07
    assert abs(last["cd"]) < 0.01 * (1 - last["crest"]) / (0.7 * 0.5**2)


def test_an_isothermal_wall_conducts_heat_to_a_linear_profile():
    """Gas at rest between two walls: the pressure is uniform, so the density gives the temperature."""
    mesh = box(6, 8, distortion=0.2)
    walls = ["symmetry", "symmetry", *({"kind": "no-slip", "temperature_ratio": ratio} for ratio in (1.5, 0.8))]
    system = flow_system(mesh, walls, model="laminar", reynolds=2)
    state = trajectory(full_model(system, 1e-6), system.free_stream_state(), 0.2, 40)[-1]
    np.testing.assert_allclose(0.4 * state[:, 3] / state[:, 0] * 1.4 * 0.5**2, 1.5 - 0.7 * mesh.points[:, 1], rtol=2e-3)


def test_a_run_that_stalls_says_so_and_can_be_continued(tmp_path):
    stalled = romflow("fom", CONFIGS / "bump.toml", "--out", tmp_path, set=["time.max_iterations=3"], status=3).stderr
    assert "failed to converge in 3 steady iterations: the residual fell to" in stalled
    assert summary(tmp_path / "fom")["status"] == "failed"
    assert "resuming after step 3" in romflow("fom", CONFIGS / "bump.toml", "--out", tmp_path).stdout


def shuffled(mesh):
    """The same mesh with its nodes renumbered, and its cells and faces reordered and flipped at random."""
    rng = np.random.default_rng(0)
    order, faces = rng.permutation(len(mesh.points)), rng.permutation(len(mesh.faces))
    number = np.argsort(order)
    cells = rng.permuted(rng.permutation(number[mesh.cells]), axis=1)
    return Mesh(
        mesh.points[order],
        cells,
        rng.permuted(number[mesh.faces][faces], axis=1),
        mesh.face_markers[faces],
        mesh.markers,
    )


V6_HOT_WALL = ["flow.model=laminar", "flow.reynolds=50", "flow.viscosity=sutherland", "space.reconstruction=v6"]
V6_HOT_WALL += ["space.limiter=van-albada", "boundaries.bump={kind='no-slip', temperature_ratio=1.2}", "probes={}"]


@pytest.mark.parametrize(
    ("name", "mesh", "overrides"), [("flat_plate", plate_mesh(16, 2e-5), []), ("bump", bump_mesh(12), V6_HOT_WALL)]
)
@pytest.mark.long
def test_numbering_file_format_and_ranks_change_no_result(tmp_path, name, mesh, overrides):
    overrides = [*overrides, "time.tolerance=1e-11"]
    write_mesh(mesh, tmp_path / "clean.msh")
    write_mesh(shuffled(mesh), tmp_path / "other.su2")
    text = "% a comment\n" + (tmp_path / "other.su2").read_text()
    (tmp_path / "other.su2").write_text(text, encoding="utf-8-sig", newline="\r\n")
    clean = solve(name, tmp_path / "a", f"mesh={tmp_path / 'clean.msh'}", *overrides)
    other = solve(name, tmp_path / "b", f"mesh={tmp_path / 'other.su2'}", *overrides, ranks=3)
    for ours, theirs, columns in zip(other, clean, [("cl", "cd"), ("x", "y", "z", "cp", "cf_x", "cf_y")], strict=True):
        for column in columns:
            np.testing.assert_allclose(ours[column], theirs[column], atol=1e-8, rtol=0)


def test_a_wall_split_into_two_markers_gives_the_same_flow(tmp_path):
    mesh = plate_mesh(16, 2e-5)
    rear = (mesh.face_markers == mesh.markers.index("wall")) & (mesh.points[mesh.faces, 0].mean(axis=1) > 0.5)
    split = dataclasses.replace(
        mesh, face_markers=np.where(rear, 5, mesh.face_markers), markers=(*mesh.markers, "rear")
    )
    write_mesh(mesh, tmp_path / "one.msh")
    write_mesh(split, tmp_path / "two.msh")
    for kind in ("no-slip", "wall-function"):
        one = solve("flat_plate", tmp_path / "a", f"mesh={tmp_path / 'one.msh'}", f"boundaries.wall={kind}")
        two = solve(
            "flat_plate",
            tmp_path / "b",
            f"mesh={tmp_path / 'two.msh'}",
            f"boundaries.wall={kind}",
            f"boundaries.rear={kind}",
        )
        assert two[0]["cd"] == pytest.approx(one[0]["cd"], rel=1e-9)
        np.testing.assert_allclose(np.unique(two[1][["x", "cf_x"]])["cf_x"], one[1]["cf_x"], rtol=1e-9)


@pytest.mark.long
def test_gnat_works_with_v6_a_limiter_an_inlet_and_a_no_slip_wall_on_ranks(tmp_path):
    write_mesh(bump_mesh(12), tmp_path / "bump.msh")
    unsteady = [f"mesh={tmp_path / 'bump.msh'}", *V6_HOT_WALL, "time={dt=0.02, end=1.2}", "rom.methods=gnat"]
    romflow("run", CONFIGS / "bump.toml", "--out", tmp_path / "out", set=[*unsteady, "pod.energy=0.999999"], ranks=2)
    assert summary(tmp_path / "out/rom/gnat")["errors"]["cd"]["fluctuation"] < 0.02
    np.testing.assert_allclose(history(tmp_path / "out/rom/gnat")[0], history(tmp_path / "out/fom")[0], atol=1e-12)


def test_the_mesh_command_generates_extrudes_converts_and_inspects(tmp_path):
    romflow("mesh", "cavity", tmp_path / "plane.su2", "--size", "0.04", "--growth", "0.4", "--thickness", "0")
    romflow("mesh", "extrude", tmp_path / "plane.su2", tmp_path / "slab.su2", "--thickness", "0.01")
    romflow("mesh", "convert", tmp_path / "slab.su2", tmp_path / "slab.msh")
    ours, shipped = (
        romflow("mesh", path).stdout for path in (tmp_path / "slab.msh", CI_CASE.parents[1] / "meshes/cavity_ci.msh")
    )
    assert ours.splitlines()[:5] == shipped.splitlines()[:5]
    assert "NACA digits" in romflow("mesh", "airfoil", tmp_path / "a.msh", "--naca", "12", status=2).stderr
