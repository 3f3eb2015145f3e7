"""Local bases and the manifold, on a travelling wave that no small affine space holds, and on a flow."""

import shutil

import numpy as np
import pytest
from commands import CI_CASE, history, romflow, summary
from mpi4py import MPI
from rings import plateau, wave
from scipy import sparse

import romflow as api
from romflow.rom.hyper.nnls import grow_weights

STEP = {"dt": 0.004, "end": 1.6}


@pytest.fixture(scope="module")
def full():
    return api.solve(wave(), plateau(), **STEP)


def basis_of(full, **options):
    return api.pod(api.Trajectory(full.times[:281], full.states[:281]), **options)


def error(run, full):
    return np.linalg.norm(run.states - full.states) / np.linalg.norm(full.states)


@pytest.mark.parametrize("options", [{"trial_map": "local", "clusters": 16}, {"trial_map": "rbf"}])
@pytest.mark.parametrize("method", ["galerkin", "lspg", "ecsw", "gnat"])
def test_six_unknowns_predict_a_wave_that_six_modes_cannot(full, options, method):
    basis = basis_of(full, modes=40, dimension=6, **options)
    sample = method if method in ("galerkin", "lspg") else api.train(wave(), basis, method, sample_nodes=80)
    ours = api.solve_reduced(wave(), basis, sample, tolerance=1e-4, **STEP)
    affine = api.solve_reduced(wave(), basis_of(full, modes=6), "lspg", tolerance=1e-4, **STEP)
    assert error(ours, full) < min(0.03, 0.2 * error(affine, full))


@pytest.mark.parametrize("scheme", ["bdf2", "crank-nicolson", "sdirk2", "radau3", "rk4"])
def test_local_bases_that_each_span_all_modes_give_the_affine_model(full, scheme):
    local, affine = basis_of(full, modes=10, trial_map="local", dimension=10), basis_of(full, modes=10)
    runs = [
        api.solve_reduced(wave(), each, dt=0.004, end=0.4, scheme=scheme, tolerance=1e-11) for each in (local, affine)
    ]
    np.testing.assert_allclose(runs[0].states, runs[1].states, atol=1e-9)


def test_the_manifolds_tangent_is_its_derivative(full):
    atlas = basis_of(full, modes=30, trial_map="rbf", dimension=4)._curved
    (chart,), step = atlas.charts, 1e-5
    trial, point = chart.trial_map(atlas.span), chart.unknowns(np.ones(30))
    differences = [(trial.state(point + step * unit) - trial.state(point - step * unit)) / 2 for unit in np.eye(4)]
    np.testing.assert_allclose(trial.tangent(point), np.moveaxis(differences, 0, 2) / step, atol=1e-7)
    np.testing.assert_allclose(chart.unknowns(chart.coordinates(point)), point, atol=1e-8)


def test_an_atlas_does_not_drop_modes_in_silence(full):
    with pytest.raises(api.InputError, match="need all 20 modes"):
        basis_of(full, modes=20, trial_map="local").leading(10)


def test_counting_the_layers_fits_better_on_a_sample_mesh_of_the_same_size():
    size, rng = 3000, np.random.default_rng(0)
    sums = np.exp(-(((np.arange(size) - rng.uniform(0, size, (400, 1))) / 40) ** 2)) * rng.normal(1, 2, (400, size))
    reach = sparse.diags([1.0] * 13, range(-6, 7), shape=(size, size), format="csr", dtype=np.float32)

    def misfit(reach_given):
        fits = grow_weights(sums, np.arange(size), range(20, 300, 5), MPI.COMM_SELF, reach_given)
        nodes, weights = next(fit for fit in fits if len(np.unique(reach[fit[0]].indices)) >= 900)
        assert weights.min() > 0
        return np.linalg.norm(sums[:, nodes] @ weights - sums.sum(axis=1))

    assert misfit(reach) < misfit(None)


@pytest.mark.parametrize("kind", ["local", "rbf"])
@pytest.mark.long
def test_a_flow_runs_on_them_with_every_method_on_any_ranks(tmp_path, kind):
    methods, one, two = ("galerkin", "lspg", "gnat", "ecsw"), tmp_path / "one", tmp_path / "two"
    keys = [f"pod.trial_map={kind}", "pod.dimension=10", f"rom.methods={list(methods)}", "rom.tolerance=1e-7"]
    keys += ["time.end=2", "rom.jacobian_steps=0", "hyper.spare_methods=[]"]
    romflow("run", CI_CASE, "--out", one, set=keys)
    shutil.copytree(one, two, ignore=shutil.ignore_patterns("rom"))
    romflow("run", CI_CASE, "--out", two, set=keys, ranks=2)
    for method in methods:
        assert summary(one / "rom" / method)["modes"] == 10 < summary(one / "pod")["modes"]
        assert summary(one / "rom" / method)["errors"]["front_wall"]["fluctuation"] < 0.1
        np.testing.assert_allclose(history(two / "rom" / method), history(one / "rom" / method), atol=1e-5)
    romflow("export", CI_CASE, "--out", one, "--every", 50, set=keys)
    romflow("report", CI_CASE, "--out", one, set=keys)
