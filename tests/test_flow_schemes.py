"""The integrators, the weightings and the bounds on a flow, through the command and on real ranks."""

import shutil

import h5py
import numpy as np
import pytest
from commands import CI_CASE, history, romflow, summary, table
from scipy import sparse

SMOOTH = ["startup.steady_iterations=0", "startup.transient=0.4", "time.tolerance=1e-9", "time.end=0.2"]
SMOOTH += ["pod.modes=8", "rom.tolerance=1e-9", "rom.jacobian_steps=0", "hyper.sample_nodes=60"]
RALSTON = 'schemes.mine={a=[[], ["2/3"]], b=["1/4", 0.75]}'


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("schemes") / "out"
    romflow("run", CI_CASE, "--out", out, set=[*SMOOTH, "rom.methods=[]", "hyper.attempts=1"])
    return out


@pytest.fixture
def out(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "out")


def full_run(out, scheme, dt, *more, ranks=None):
    """From the same state at time 0."""
    options = [*SMOOTH, "rom.end=0.016", f"rom.scheme={scheme}", RALSTON, *more]
    romflow("sweep", CI_CASE, "--out", out, "--methods", "fom", "--dt", dt, "--task", 0, set=options, ranks=ranks)
    return history(out / "sweep" / f"fom-{scheme}-dt{dt}")


@pytest.mark.parametrize(
    ("scheme", "order"), [("bdf3", 3), ("crank-nicolson", 2), ("sdirk2", 2), ("radau3", 3), ("mine", 2)]
)
@pytest.mark.long
def test_the_flow_converges_to_rk4s_at_the_schemes_order(out, scheme, order):
    exact = full_run(out, "rk4", 0.000125)[:, 1]
    coarse, fine = (np.abs(full_run(out, scheme, n * 0.000125)[:, 1] - exact[::n]).max() for n in (8, 4))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "radau3", "ab3"])
@pytest.mark.long
def test_resuming_on_other_ranks_gives_the_unbroken_history(out, scheme):
    unbroken = full_run(out, scheme, 0.0005)
    shutil.rmtree(out / "sweep")
    full_run(out, scheme, 0.0005, "rom.end=0.008")
    np.testing.assert_allclose(full_run(out, scheme, 0.0005, ranks=2), unbroken, atol=1e-9, rtol=0)


@pytest.mark.parametrize("method", ["galerkin", "lspg", "collocation", "gnat", "ecsw"])
@pytest.mark.parametrize(
    ("scheme", "dt"), [("crank-nicolson", 0.01), ("sdirk2", 0.02), ("radau3", 0.02), ("rk4", 0.002)]
)
def test_every_reduced_model_takes_every_kind_of_scheme(out, method, scheme, dt):
    romflow("rom", CI_CASE, "--out", out, "--method", method, "--scheme", scheme, "--dt", dt, set=SMOOTH)
    assert summary(out / "rom" / method)["errors"]["front_wall"]["fluctuation"] < 0.25


def reduced(out, name, *options, set=(), ranks=None):
    romflow("rom", CI_CASE, "--out", out, "--name", name, *options, set=[*SMOOTH, *set], ranks=ranks)
    return history(out / "rom" / name)


@pytest.mark.long
def test_coupled_stages_give_the_same_reduced_run_on_two_ranks(out):
    one, two = (reduced(out, f"on {n}", "--method", "gnat", "--scheme", "gauss4", ranks=n) for n in (None, 2))
    np.testing.assert_allclose(one, two, atol=1e-8, rtol=0)


def test_an_explicit_step_beyond_stability_fails_with_the_time_and_the_place(tmp_path):
    result = romflow("fom", CI_CASE, "--out", tmp_path, set=["time.scheme=rk4", "startup={}"], status=3)
    assert "at time" in result.stderr
    assert "pressure at (" in result.stderr


def test_a_changed_table_of_the_same_name_is_another_run(out):
    reduced(out, "own", "--scheme", "mine", "--dt", 0.002, set=[RALSTON])
    heun = reduced(out, "own", "--scheme", "mine", "--dt", 0.002, set=["schemes.mine={a=[[0], [1]], b=[0.5, 0.5]}"])
    np.testing.assert_array_equal(heun, reduced(out, "named", "--scheme", "rk2", "--dt", 0.002))
    assert len(list((out / "superseded").glob("rom-own-*"))) == 1


@pytest.mark.long
def test_a_users_weighting_that_is_galerkins_gives_galerkin(out):
    with h5py.File(out / "mesh" / "mesh.h5") as file:
        weights, wall = np.ones((len(file["points"]), 6)), list(file["markers"].asstr()).index("wall")
        weights[file["faces"][()][file["face_markers"][()] == wall], 5] = 0.02
    with h5py.File(out / "pod" / "basis.h5") as file:
        metric = weights[:, :, None] * file["inner_product/factors"][()]
        matrix = (metric.swapaxes(1, 2) @ metric @ file["modes"][()]).reshape(-1, 8).T
    np.save(out / "dense.npy", matrix)
    sparse.save_npz(out / "sparse.npz", sparse.csr_matrix(matrix))
    galerkin = reduced(out, "galerkin", "--method", "galerkin")
    assert np.abs(reduced(out, "plain", "--method", "lspg") - galerkin).max() > 1e-5
    for name, ranks in (("dense.npy", None), ("sparse.npz", 2)):
        weighted = reduced(out, name, "--method", "lspg", set=[f"rom.weighting={out / name}"], ranks=ranks)
        np.testing.assert_allclose(weighted, galerkin, atol=1e-8, rtol=0)


def test_the_automatic_step_is_used_and_explained(out):
    result = romflow("rom", CI_CASE, "--out", out, "--method", "gnat", "--dt", "auto", set=[*SMOOTH, "rom.modes=3"])
    found = summary(out / "rom" / "gnat")
    assert f"the time step is {found['dt']:g}: {found['dt_reason']}" in result.stdout
    assert found["dt_reason"].startswith("3 modes miss")


def test_at_a_flows_usual_step_the_bounds_say_why_they_do_not_hold(out):
    result = romflow("bounds", CI_CASE, "--out", out, "--method", "lspg", set=SMOOTH)
    found = summary(out / "bounds" / "lspg")
    assert (
        f"global_a_posteriori does not hold: it needs a time step below {1 / found['lipschitz']:.3g}" in result.stdout
    )
    assert found["log10_at_end"] == {}
    assert not (out / "bounds" / "lspg" / "bounds.csv").exists()


@pytest.mark.parametrize(("method", "ranks"), [("lspg", None), ("gnat", 2)])
@pytest.mark.long
def test_at_a_tiny_step_they_hold_and_lie_above_the_error(out, method, ranks):
    options = ["--method", method, "--dt", 1e-6, "--scheme", "bdf1"]
    romflow("bounds", CI_CASE, "--out", out, *options, set=[*SMOOTH, "rom.end=5e-6"], ranks=ranks)
    rows = table(out / "bounds" / method / "bounds.csv")[1:]
    assert len(rows.dtype.names) == 8
    for name in rows.dtype.names[2:7]:
        assert (rows["error"] <= 10 ** rows[name]).all()
        assert (10 ** rows[name] < 3 * rows["error"]).all()
