"""Runs that start from another solution."""

import numpy as np
import pytest
from commands import ROOT, romflow, summary, table

from romflow.mesh.interpolation import interpolated, needed_sources

AIRFOIL = ROOT / "configs" / "airfoil.toml"
EULER = ["flow.mach=0.5", "flow.angle_of_attack=2", "space.limiter=none"]
TURBULENT = [*EULER, "flow.model=sa", "flow.reynolds=1e6", "boundaries.airfoil=no-slip"]


def run(out, cells, *options, ranks=None, mesh=""):
    romflow("fom", AIRFOIL, "--out", out, set=[f'mesh={{shape="airfoil", cells={cells}{mesh}}}', *options], ranks=ranks)
    return table(out / "fom" / "history.csv")


@pytest.fixture(scope="module")
def coarse(tmp_path_factory):
    run(out := tmp_path_factory.mktemp("coarse"), 32, *EULER)
    return out


def test_interpolation_is_exact_for_a_linear_field_and_copies_at_its_own_points():
    rng = np.random.default_rng(0)
    sources, targets, slopes = rng.random((2000, 3)), rng.uniform(0.3, 0.7, (50, 3)), rng.random((3, 2))
    np.testing.assert_allclose(interpolated(sources, sources @ slopes, targets), targets @ slopes, rtol=1e-7)
    values = rng.random((2000, 1))
    np.testing.assert_array_equal(interpolated(sources, values, sources[::7]), values[::7])


def test_its_own_solution_needs_no_iteration(coarse, tmp_path):
    assert len(run(tmp_path, 32, *EULER, f"startup.solution={coarse / 'fom'}")) == 1


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.long)])
def test_from_another_mesh_and_mach_number_it_begins_near_the_same_end(coarse, tmp_path, ranks):
    cold = run(tmp_path / "cold", 48, *EULER, "flow.mach=0.4")
    warm = run(tmp_path / "warm", 48, *EULER, "flow.mach=0.4", f"startup.solution={coarse}", ranks=ranks)
    assert warm["cl"][-1] == pytest.approx(cold["cl"][-1], rel=1e-5)
    assert warm["cl"][0] == pytest.approx(cold["cl"][-1], rel=0.1)
    assert len(warm) < len(cold)


@pytest.mark.long
def test_a_boundary_layer_on_a_curved_wall_keeps_its_friction(tmp_path):
    """The two meshes' walls lie a hundred first cells apart."""
    thin = ", first_spacing=1e-5, native=true"
    source = run(tmp_path / "source", 48, *TURBULENT, mesh=thin)
    warm = run(tmp_path / "warm", 70, *TURBULENT, f"startup.solution={tmp_path / 'source'}", mesh=thin)
    assert warm["cd_friction"][0] == pytest.approx(source["cd_friction"][-1], rel=0.05)


def test_a_plane_solution_fills_a_slab(coarse, tmp_path):
    romflow("mesh", "airfoil", tmp_path / "plane.su2", "--cells", 32)
    romflow("mesh", "extrude", tmp_path / "plane.su2", tmp_path / "slab.su2", "--thickness", 1, "--native")
    options = [f"mesh={tmp_path / 'slab.su2'}", "boundaries.front=symmetry", "boundaries.back=symmetry"]
    romflow("fom", AIRFOIL, "--out", tmp_path, set=[*EULER, *options, f"startup.solution={coarse}"])
    first, plane = table(tmp_path / "fom" / "history.csv")[0], table(coarse / "fom" / "history.csv")[-1]
    assert [first["cl"], first["cd"]] == pytest.approx([plane["cl"], plane["cd"]], rel=1e-10)


def test_a_run_outlives_its_solutions_going_on_and_its_removal(tmp_path):
    source, options = tmp_path / "source", [*EULER, f"startup.solution={tmp_path / 'source'}"]
    run(source, 32, *EULER, "time.tolerance=1e-2")
    first = run(tmp_path / "out", 32, *options)
    run(source, 32, *EULER)
    assert (run(tmp_path / "out", 32, *options) == first).all()
    source.rename(tmp_path / "moved")
    assert (run(tmp_path / "out", 32, *options) == first).all()


def test_training_runs_start_from_their_nearest_neighbour(tmp_path):
    options = ['mesh={shape="airfoil", cells=32}', *EULER, "parameters.points=[{mach=0.4}, {mach=0.6}, {mach=0.57}]"]
    said = romflow("pod", AIRFOIL, "--out", tmp_path, set=options).stdout
    assert "points/mach=0.57: starting from points/mach=0.6\n" in said
    warm, cold = summary(tmp_path / "points/mach=0.57/fom"), run(tmp_path / "cold", 32, *EULER, "flow.mach=0.57")
    assert warm["outputs"]["cd"]["value"] == pytest.approx(cold["cd"][-1], rel=1e-5)
    assert warm["steps"] < len(cold) - 1


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ("nothing", "no such file"),
        ("fom/surface.csv", "surface.csv"),
        ("mesh", "holds no run"),
        ("fom", "choose another --out"),
    ],
)
def test_refusals_lose_nothing(coarse, place, words):
    options = ['mesh={shape="airfoil", cells=32}', *EULER, f"startup.solution={coarse / place}"]
    assert words in romflow("fom", AIRFOIL, "--out", coarse, set=options, status=2).stderr
    assert not (coarse / "superseded").exists()


def test_sources_that_come_in_pieces_give_the_same_interpolation():
    rng = np.random.default_rng(3)
    sources, targets = rng.random((900, 3)), 0.3 * rng.random((40, 3))
    values = np.sin(9 * sources)
    needed = needed_sources(zip(np.split(sources, 9), np.split(values, 9), strict=True), targets)
    assert len(needed[0]) < 300
    np.testing.assert_allclose(interpolated(*needed, targets), interpolated(sources, values, targets), atol=1e-12)
