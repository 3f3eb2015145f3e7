"""Moments, forces by marker, y+ and heat flux; a steady run's ends; and the warnings."""

import csv
from itertools import product

import numpy as np
import pytest
from commands import ROOT, history, romflow, summary, table
from flows import box, conservative, flow_system

from romflow.flow.coefficients import LATERAL, USUAL
from romflow.flow.outputs import Outputs, output_submesh
from romflow.mesh.files import write_mesh
from romflow.mesh.probes import locate_probes
from romflow.stages.trim import LiftSearch

AIRFOIL = ROOT / "configs" / "airfoil.toml"
COARSE = ['mesh={shape="airfoil", cells=32}', "flow.mach=0.5", "flow.angle_of_attack=2", "space.limiter=none"]
DUCT = """
mesh = "box.su2"
flow = { model = "laminar", mach = 0.5, reynolds = 50, sideslip = 10 }
time = { dt = 0.05, end = 0.5 }
rom = { methods = ["lspg"] }
[boundaries]
left = "inlet"
right = "outlet"
bottom = "no-slip"
top = "farfield"
front = { kind = "wall-function", delta = 0.01 }
back = "slip"
"""


def outputs_of(system):
    probes = locate_probes(system.submesh.mesh, {})
    return Outputs(system.problem, output_submesh(system.problem, system.submesh, probes), probes)


@pytest.mark.parametrize(("lift_axis", "wall", "right"), [("z", 4, 1.0), ("y", 2, -1.0)])
def test_suction_under_the_right_wing_behind_the_centre_has_a_pilots_signs(lift_axis, wall, right):
    """The floor is sucked up, so the nose goes down and the right wing up. The wind comes from the right."""
    mesh, up = box(2, 2, 2, kind="boxes"), "xyz".index(lift_axis)
    centre = np.array([0.2, 0.5, 0.5]) - 0.4 * right * np.eye(3)[3 - up]
    flow = {"sideslip": 30, "lift_axis": lift_axis, "moment_centre": tuple(centre), "reference_length": 2.0}
    conditions = ["slip" if side in (wall, 0) else "farfield" for side in range(6)]
    system = flow_system(
        mesh,
        conditions,
        model="euler",
        coefficients=[
            "cs",
            "cs@left",
            "c_yaw@left",
            *(f"{name}@{mesh.markers[wall]}" for name in ("cl", "cm", "c_roll")),
        ],
        **flow,
    )
    assert system.problem.free_stream[1:4] == pytest.approx(
        np.sqrt(0.75) * np.eye(3)[0] - 0.5 * right * np.eye(3)[3 - up]
    )
    state = conservative(np.ones(27), np.zeros((27, 3)), np.full(27, system.problem.pressure - 0.5))
    outputs = outputs_of(system)
    # The wall at x = 0 is sucked aft, to the right of the centre.
    expected = [1.0, np.sqrt(0.75), 0.5, 0.5, 0.4 / 2, 1.0, -0.3 / 2, -0.4 / 2]
    np.testing.assert_allclose(outputs.measure(state[outputs.nodes]), expected, atol=1e-13)


@pytest.mark.parametrize("kind", ["simplices", "boxes"])
def test_y_plus_and_the_heat_flux_are_exact_for_a_linear_shear_and_temperature(kind):
    mesh, wall = box(4, 10, kind=kind), {"kind": "no-slip", "temperature_ratio": 1.0}
    flow = {"model": "laminar", "reynolds": 100, "reynolds_length": 2.0}
    system = flow_system(mesh, ["farfield", "farfield", wall, "no-slip"], **flow)
    y, free, mu = mesh.points[:, 1], system.problem.pressure, 0.02
    outputs, state = outputs_of(system), conservative(1 / (1 + 0.2 * y), np.outer(y, [3.0, 0.0]), np.full(len(y), free))
    markers, columns = outputs.surface(state[outputs.nodes])
    bottom, top = (columns[markers == mesh.markers.index(name)] for name in ("bottom", "top"))
    np.testing.assert_allclose(bottom[:, 7], 0.1 * np.sqrt(3.0 * mu) / mu)
    np.testing.assert_allclose(bottom[:, 8], mu * 3.5 / 0.72 * 0.2 * free)
    assert not top[:, 8].any()


@pytest.fixture(scope="module")
def converged(tmp_path_factory):
    out = tmp_path_factory.mktemp("steady")
    return out, romflow("fom", AIRFOIL, "--out", out, set=COARSE)


def test_a_steady_run_ends_with_its_forces_and_its_old_columns_come_first(converged):
    out, result = converged
    rows = table(out / "fom" / "history.csv")
    assert rows.dtype.names == ("time", "cl", "cd", "residual", *USUAL)
    assert f"converged after {len(rows) - 1} iterations" in result.stdout
    assert f"cl {rows['cl'][-1]:.6g}  cd {rows['cd'][-1]:.6g}  cm" in result.stdout.splitlines()[-1]
    assert result.stderr == ""


def test_another_centre_or_length_of_the_moment_repeats_no_run(converged):
    out = converged[0]
    before = table(out / "fom" / "history.csv")[-1]
    options = [*COARSE, "flow.moment_centre=[0, 0]", "flow.reference_length=2"]
    assert "setting up" not in romflow("fom", AIRFOIL, "--out", out, set=options).stdout
    after, angle = table(out / "fom" / "history.csv"), np.radians(2)
    assert after.dtype.names == before.dtype.names
    normal_force = before["cl"] * np.cos(angle) + before["cd"] * np.sin(angle)
    assert after["cm"][-1] == pytest.approx((before["cm"] - 0.25 * normal_force) / 2, rel=1e-12)


def test_a_run_may_end_on_settled_forces_and_go_on_from_there(converged, tmp_path):
    options, true = [*COARSE, "time.tolerance=1e-13"], table(converged[0] / "fom" / "history.csv")[-1]
    assert (
        "settled forces"
        in romflow("fom", AIRFOIL, "--out", tmp_path, set=[*options, "time.force_tolerance=0.01"]).stdout
    )
    last = table(tmp_path / "fom" / "history.csv")[-1]
    assert [last["cl"], last["cd"]] == pytest.approx([true["cl"], true["cd"]], rel=0.01)
    assert "reusing" in romflow("fom", AIRFOIL, "--out", tmp_path, set=[*options, "time.force_tolerance=0.02"]).stdout
    assert f"resuming after step {last['time']:.0f}" in romflow("fom", AIRFOIL, "--out", tmp_path, set=options).stdout


def test_a_run_that_has_failed_to_converge_may_end_on_its_forces(tmp_path):
    options = [*COARSE, "time.tolerance=1e-30", "time.max_iterations=12"]
    romflow("fom", AIRFOIL, "--out", tmp_path, set=options, status=3)
    said = romflow("fom", AIRFOIL, "--out", tmp_path, set=[*options, "time.force_tolerance=0.1"]).stdout
    assert "with settled forces, after 12 iterations" in said


def test_a_lift_that_was_found_loosely_is_found_again_tightly(tmp_path):
    options = [*COARSE, "flow.target_cl=0.5", "time.tolerance=1e-3"]
    for more, within in ((["time.force_tolerance=0.05"], 0.05), ([], 1e-5)):
        romflow("fom", AIRFOIL, "--out", tmp_path, set=options + more)
        assert table(tmp_path / "fom" / "history.csv")["cl"][-1] == pytest.approx(0.5, rel=within)


def test_a_steady_runs_start_up_does_not_serve_an_unsteady_one_with_another_flux(tmp_path):
    options = [*COARSE, "flow.mach=0.2", "startup.steady_iterations=3"]
    romflow("fom", AIRFOIL, "--out", tmp_path, set=options)
    said = romflow("fom", AIRFOIL, "--out", tmp_path, set=[*options, "time={dt=0.1, end=0.1}"]).stdout
    assert "startup/steady: setting up" in said


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.long)])
def test_the_angle_that_is_found_for_a_lift_gives_that_lift(tmp_path, ranks):
    options = [*COARSE, "flow.target_cl=0.7", "solver.gradients=[angle_of_attack]"]
    romflow("fom", AIRFOIL, "--out", tmp_path, set=[*options, "time.max_iterations=12"], status=3, ranks=ranks)
    assert "resuming" in romflow("fom", AIRFOIL, "--out", tmp_path, set=options, ranks=ranks).stdout
    found = summary(tmp_path / "fom")
    fixed = [*COARSE, f"flow.angle_of_attack={found['outputs']['angle_of_attack']['value']}", options[-1]]
    romflow("fom", AIRFOIL, "--out", tmp_path / "fixed", set=fixed)
    assert summary(tmp_path / "fixed/fom")["outputs"]["cl"]["value"] == pytest.approx(0.7, rel=2e-5)
    assert found["gradients"]["cd"] == pytest.approx(summary(tmp_path / "fixed/fom")["gradients"]["cd"], rel=1e-4)


def test_the_search_for_a_lift_comes_back_from_beyond_the_stall():
    search = LiftSearch(1.0, {}, 16.0)
    for _ in range(12):
        search.next_angle(min(0.11 * search.angle, 1.56 - 0.02 * search.angle))
    assert search.angle == pytest.approx(1.0 / 0.11)


def test_a_lift_beyond_reach_is_a_failure_that_says_so(tmp_path):
    options = [*COARSE, "flow.model=laminar", "flow.reynolds=20", "boundaries.airfoil=no-slip", "flow.target_cl=3"]
    assert "no longer rises" in romflow("fom", AIRFOIL, "--out", tmp_path, set=options, status=3).stderr


@pytest.mark.long
def test_forces_by_marker_add_up_in_full_and_reduced_runs_with_sideslip(tmp_path):
    write_mesh(box(4, 3, 3, kind="boxes"), tmp_path / "box.su2")
    (case := tmp_path / "case.toml").write_text(DUCT)
    others = ["flow.reference_area=2", "flow.reference_length=3", "flow.moment_centre=[0.4, -0.7, 1.1]"]
    for options, run in product([[], others], ["fom", "rom/lspg"]):
        romflow("run", case, "--out", tmp_path, set=options)
        last = table(tmp_path / run / "history.csv")[-1]
        assert last.dtype.names == ("time", "cl", "cd", *USUAL, *LATERAL)
        with (tmp_path / run / "forces.csv").open() as file:
            rows = list(csv.DictReader(file))
        assert [row["marker"] for row in rows] == ["bottom", "front", "back"]
        for name in last.dtype.names[1:]:
            assert sum(float(row[name]) for row in rows) == pytest.approx(last[name], rel=1e-12)
        assert last["cd_pressure"] + last["cd_friction"] == pytest.approx(last["cd"], rel=1e-12)


@pytest.mark.long
def test_a_steady_model_over_a_range_of_sideslip_that_holds_zero(tmp_path):
    write_mesh(box(4, 3, 3, kind="boxes"), tmp_path / "box.su2")
    (case := tmp_path / "case.toml").write_text(DUCT)
    options = ["time={scheme='steady'}", "pod={}", "rom={}", "parameters.sideslip=[-6, 6]", "flow.reference_area=2"]
    romflow("run", case, "--out", tmp_path, set=[*options, "hyper.spare_methods=[]"])
    true, predicted = (table(tmp_path / run / "forces.csv") for run in ("fom", "rom/dwr"))
    for name in ("cd", *LATERAL):
        np.testing.assert_allclose(predicted[name], true[name], atol=1e-3 * np.abs(true[name]).max())


def test_a_probe_that_has_a_coefficients_name_keeps_its_column(tmp_path):
    romflow("fom", AIRFOIL, "--out", tmp_path, set=[*COARSE, "probes.cm=[-20, 0]"])
    assert table(tmp_path / "fom" / "history.csv").dtype.names == ("time", "cm", "cl", "cd", "residual", *USUAL[1:])
    assert history(tmp_path / "fom")[-1, 1] == pytest.approx(1.0, abs=1e-3)


def test_a_no_slip_wall_on_a_mesh_for_euler_flow_is_warned_of_with_its_y_plus(tmp_path):
    options = [*COARSE, "flow.model=sa", "flow.reynolds=6e6", "boundaries.airfoil=no-slip"]
    checked = romflow("check", AIRFOIL, "--out", tmp_path, set=options)
    assert ("y+ on the no-slip wall 'airfoil'" in checked.stderr, "no mistake" in checked.stdout) == (True, False)
    for _ in ("computed", "reused"):
        said = romflow("fom", AIRFOIL, "--out", tmp_path, set=options).stderr
        assert f"has a median of {np.median(table(tmp_path / 'fom' / 'surface.csv')['y_plus']):.0f} " in said


@pytest.mark.parametrize("limiter", ["none", "van-albada"])
def test_a_transonic_flow_without_the_limiter_is_warned_of(tmp_path, limiter):
    for command in ("check", "fom"):
        said = romflow(command, AIRFOIL, "--out", tmp_path, set=[*COARSE, "flow.mach=0.8", f"space.limiter={limiter}"])
        assert ("set space.limiter" in said.stderr) == (limiter == "none")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("flow.coefficients=[cn]", "cannot name 'cn'"),
        ("flow.coefficients=['cl@farfield']", "'farfield' is no wall"),
        ("flow.coefficients=[cd]", "has a column 'cd' already"),
        ("flow.sideslip=3", "needs a three-dimensional mesh"),
        ("flow.body_force=[0, 0, 1]", "leaves the plane"),
    ],
)
def test_refusals(tmp_path, line, words):
    assert words in romflow("check", AIRFOIL, "--out", tmp_path, set=[*COARSE, line], status=2).stderr
