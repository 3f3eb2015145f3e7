"""A trial map, a hyper-reduction method and an inner product from outside the package."""

import json
import runpy
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import toys
from commands import CI_CASE, ROOT, history, summary
from commands import romflow as command
from ranks import PROGRAMS, mpirun
from scipy.linalg import block_diag, eigh
from scipy.optimize import least_squares
from toys import MODES, SIZE, START

import romflow
from romflow.rom.hyper import HYPER_REDUCTIONS
from romflow.rom.inner_product import INNER_PRODUCTS
from romflow.rom.trial import TRIAL_MAPS

EXAMPLE = str(ROOT / "examples" / "extensions.py")


@pytest.fixture(autouse=True)
def own_tables():
    tables = [(table, dict(table)) for table in (TRIAL_MAPS, HYPER_REDUCTIONS, INNER_PRODUCTS)]
    yield
    for table, before in tables:
        table.clear()
        table.update(before)


class Bent(romflow.TrialMap):
    """No dataclass: it has just the four members that a reduced model needs."""

    size = 3

    def __init__(self, nodes=slice(None)):
        self.start, self.modes = START[nodes], MODES[nodes]

    def state(self, y):
        return (self.start + self.modes[:, :3] @ y + self.modes[:, 3:6] @ (np.sin(y) ** 2))[:, None]

    def tangent(self, y):
        return (self.modes[:, :3] + self.modes[:, 3:6] * np.sin(2 * y))[:, None]

    def restrict(self, nodes):
        return Bent(nodes)


def g(y):
    return Bent().state(y)[:, 0]


@pytest.mark.parametrize("rows", [None, np.arange(1, 10)])
def test_a_bdf2_step_on_a_curved_map_is_the_minimiser_that_scipy_finds(rows):
    y = toys.reduced(toys.nonlinear(), Bent(), "lspg" if rows is None else romflow.Sample(rows), dt=0.2).coordinates

    def residual(new, past):
        return (g(new) - past - 0.4 / 3 * toys.rhs(g(new), 0.6))[slice(None) if rows is None else rows]

    right, summed = (
        least_squares(residual, y[2], "cs", args=(past,), xtol=1e-15, ftol=None, gtol=1e-15).x
        for past in ((4 * g(y[2]) - g(y[1])) / 3, g((4 * y[2] - y[1]) / 3))
    )
    np.testing.assert_allclose(y[3], right, atol=1e-7)
    assert np.abs(summed - right).max() > 1e-3


@pytest.mark.parametrize(
    ("scheme", "order"), [("bdf2", 2), ("crank-nicolson", 2), ("ab2", 2), ("rk4", 4), ("gauss2", 2), ("radau3", 3)]
)
def test_galerkin_on_a_curved_map_converges_to_the_projected_ode_at_the_schemes_order(scheme, order):
    def rate(t, y):
        return np.linalg.lstsq(Bent().tangent(y)[:, 0], toys.rhs(g(y), t), rcond=None)[0]

    exact = toys.exact_end(rate, np.zeros(3), 0.4)
    coarse, fine = (
        np.linalg.norm(
            toys.reduced(toys.nonlinear(), Bent(), "galerkin", scheme=scheme, dt=dt, end=0.4).coordinates[-1] - exact
        )
        for dt in (0.01, 0.005)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("scheme", ["bdf2", "sdirk2", "radau3"])
def test_on_a_curved_map_too_lspg_nears_galerkin_in_proportion_to_the_step(scheme):
    def gap(dt):
        lspg, galerkin = (
            toys.reduced(toys.nonlinear(), Bent(), method, scheme=scheme, dt=dt, end=0.2).states
            for method in ("lspg", "galerkin")
        )
        return np.abs(lspg - galerkin).max()

    assert gap(0.004) / gap(0.002) == pytest.approx(2.0, rel=0.05)


def test_the_example_fits_a_manifold_that_beats_its_own_modes(capsys):
    runpy.run_path(EXAMPLE, run_name="__main__")
    affine, quadratic = (float(line.split()[-1].rstrip("%")) for line in capsys.readouterr().out.splitlines())
    assert quadratic < 0.5 * affine


def test_a_quadratic_map_recovers_snapshots_that_lie_on_a_parabola_and_is_stored(tmp_path):
    runpy.run_path(EXAMPLE)
    # The velocity is (1, 2 t) / 4 in a plane, so the path is a parabola.
    system = romflow.Ode(lambda x, t: MODES[:, 0] + 0.1 * t * MODES[:, 1], SIZE)
    options = {"dt": 0.05, "end": 1, "scheme": "gauss4", "modes": 1, "sample_nodes": 8, "residual_modes": 2}
    straight, curved = (
        romflow.train_model(system, START, trial_map=name, **options) for name in ("affine", "quadratic")
    )
    curved.save(tmp_path / "model.h5")
    exact = START + MODES[:, 0] + 0.05 * MODES[:, 1]
    misses = [
        np.linalg.norm(model.predict().trajectory.states[-1] - exact)
        for model in (straight, romflow.load_model(tmp_path / "model.h5", system=system))
    ]
    assert misses[1] < 0.5 * misses[0]
    y = np.array([[0.3], [0.9]])
    np.testing.assert_allclose(curved.basis.coordinates(curved.basis.states(y)), y, atol=1e-9)
    del TRIAL_MAPS["quadratic"]
    with pytest.raises(romflow.InputError, match="register_trial_map"):
        romflow.load_model(tmp_path / "model.h5", system=system)


FLOW = {"time.end": 0.6, "pod.modes": 3, "rom.tolerance": 1e-8, "time.tolerance": 1e-9, "startup": {}}
FLOW |= {"rom.methods": ["lspg", "leverage"], "hyper.sample_nodes": 150, "hyper.spare_methods": []}


@pytest.mark.long
def test_a_flow_runs_both_extensions_from_its_files_and_on_real_ranks(tmp_path):
    runpy.run_path(EXAMPLE)
    settings = FLOW | {"pod.trial_map": "quadratic"}
    case = romflow.load_case(CI_CASE, settings, out=tmp_path / "one")
    case.run()
    assert set(summary(case.out / "train" / "model")["methods"]) == {"leverage"}
    truth, basis = case.snapshots().states, case.basis()
    curved = {
        method: np.linalg.norm((case.snapshots(f"rom/{method}").states - truth) / basis.scales)
        for method in FLOW["rom.methods"]
    }
    np.testing.assert_allclose(case.model().predict().history["cd"], case.history("rom/leverage")["cd"], atol=1e-12)
    command("export", CI_CASE, "--out", case.out, "--every", 30, set=["startup={}"])

    result = mpirun(
        2, sys.executable, "-m", "mpi4py", PROGRAMS / "extended.py", CI_CASE, tmp_path / "two", json.dumps(settings)
    )
    assert result.returncode == 0, result.stderr
    for run in ("rom/lspg", "rom/leverage"):
        np.testing.assert_allclose(history(tmp_path / "two" / run), history(case.out / run), atol=1e-5, rtol=0)

    flat = romflow.load_case(CI_CASE, FLOW, out=case.out)
    flat.pod()
    # No affine model can do better than the projection of the snapshots.
    best = np.linalg.norm((flat.basis().states(flat.basis().coordinates(truth)) - truth) / basis.scales)
    assert max(curved.values()) < best


@dataclass
class Unordered(romflow.HyperReduction):
    def train(self, data):
        return romflow.Sample(np.array([3, 1, 2]))


def test_an_extension_that_breaks_the_interface_is_named():
    basis = romflow.pod(romflow.solve(toys.linear(), START, dt=0.1, end=1), modes=2)
    romflow.register_hyper_reduction("unordered", Unordered())
    romflow.register_trial_map("bent", Bent)
    for call, words in [
        (lambda: romflow.train(toys.linear(), basis, "unordered"), "ascending nodes from 0 to 11"),
        (lambda: romflow.train_model(toys.linear(), START, dt=0.1, end=1, trial_map="bent"), "define its classmethod"),
        (lambda: romflow.register_hyper_reduction("gnat", Unordered()), "one of romflow's own"),
        (lambda: romflow.register_hyper_reduction("My Method", Unordered()), "lower-case"),
        (lambda: romflow.register_trial_map("plain", romflow.TrialMap), "defines size, state and tangent"),
        (lambda: romflow.error_bounds(toys.linear(), Bent(), dt=0.1, end=1, lipschitz=2), "only for an affine"),
    ]:
        with pytest.raises(romflow.InputError, match=words):
            call()


class Pairs(romflow.System):
    """The nonlinear toy in the variables W x, with two of them at each node."""

    nodes, rows, scales = np.arange(6), 6, np.ones(2)

    def __init__(self, matrix):
        self.matrix, self.inverse = matrix, np.linalg.inv(matrix)

    def rhs(self, state, time):
        return (self.matrix @ toys.rhs(self.inverse @ state.ravel(), time)).reshape(6, 2)

    def jacobian_action(self, state, time, vectors):
        jacobian = self.matrix @ toys.jacobian(self.inverse @ state.ravel(), time) @ self.inverse
        return (jacobian @ vectors.reshape(12, -1)).reshape(vectors.shape)


@pytest.fixture(scope="module")
def weighted():
    factors, scales = np.eye(2) + 0.4 * np.random.default_rng(1).standard_normal((6, 2, 2)), np.array([1.0, 3.0])
    matrix = block_diag(*(factors / scales))
    run = romflow.solve(Pairs(np.eye(12)), START.reshape(6, 2), dt=0.05, end=2, tolerance=1e-12)
    basis = romflow.pod(run, modes=4, inner_product=romflow.InnerProduct(scales, factors))
    return matrix, run, basis


def test_the_pod_in_an_inner_product_solves_the_generalised_eigenproblem(weighted):
    matrix, run, basis = weighted
    gram, departures = matrix.T @ matrix, (run.states[1:] - run.states[0]).reshape(-1, 12)
    departures = departures / np.sqrt(np.einsum("si,ij,sj->s", departures, gram, departures))[:, None]
    values, vectors = eigh(gram @ departures.T @ departures @ gram, gram)
    modes = (basis.states(np.eye(4)) - basis.origin).reshape(4, 12)
    np.testing.assert_allclose(basis.singular_values[:4] ** 2, values[:-5:-1], rtol=1e-9)
    np.testing.assert_allclose(np.abs(modes @ gram @ vectors[:, :-5:-1]), np.eye(4), atol=1e-8)


@pytest.mark.parametrize("method", ["galerkin", "lspg", "gnat", "ecsw"])
def test_a_model_in_an_inner_product_is_the_euclidean_model_of_the_transformed_system(weighted, method):
    matrix, run, basis = weighted
    moved = romflow.Trajectory(run.times, (run.states.reshape(-1, 12) @ matrix.T).reshape(-1, 6, 2))
    runs, bounds = [], []
    for system, each in ((Pairs(np.eye(12)), basis), (Pairs(matrix), romflow.pod(moved, modes=4))):
        trained = (
            method
            if method in ("galerkin", "lspg")
            else romflow.train(system, each, method, sample_nodes=4, residual_modes=6)
        )
        runs.append(toys.reduced(system, each, trained))
        bounds.append(romflow.error_bounds(system, each, trained, dt=0.01, end=0.05, lipschitz=9.0))
    np.testing.assert_allclose(runs[0].states.reshape(-1, 12) @ matrix.T, runs[1].states.reshape(-1, 12), atol=1e-5)
    assert runs[0].indicator == pytest.approx(runs[1].indicator, rel=1e-4)
    for name in ("global_a_posteriori", "global_a_priori"):
        np.testing.assert_allclose(bounds[0].log10[name][1:], bounds[1].log10[name][1:], atol=1e-3)


def test_a_flow_takes_an_inner_product_with_a_matrix_at_each_node_from_one_line_of_its_table(tmp_path):
    def turned(snapshots, groups):
        """The rms scaling, and then a rotation that differs from node to node and changes no norm."""
        rotations = [np.linalg.qr(np.random.default_rng(node).standard_normal((6, 6)))[0] for node in snapshots.nodes]
        return romflow.InnerProduct(INNER_PRODUCTS["variable"](snapshots, groups).scales, np.array(rotations))

    INNER_PRODUCTS["turned"] = turned
    # The weights of a wall function's rows would not turn along.
    settings = FLOW | {"rom.methods": ["galerkin", "gnat"], "pod.modes": 6, "boundaries.wall": "slip"}
    cases = [
        romflow.load_case(CI_CASE, settings | {"pod.scaling": name}, out=tmp_path) for name in ("variable", "turned")
    ]
    plain, rotated = (
        [case.run() and case.history(run)["front_wall"] for run in ("rom/galerkin", "rom/gnat")] for case in cases
    )
    assert cases[1].basis().inner_product.factors.shape == (730, 6, 6)
    np.testing.assert_allclose(rotated, plain, atol=1e-6, rtol=0)


@pytest.mark.parametrize("jacobian", [toys.jacobian, None])
@pytest.mark.parametrize("curved", [False, True])
def test_an_ode_with_two_variables_is_reduced_as_the_system_with_those_nodes(weighted, curved, jacobian):
    runpy.run_path(EXAMPLE)
    _, run, basis = weighted
    basis = romflow.pod(run, modes=3, trial_map="quadratic") if curved else basis
    results = []
    for system in (Pairs(np.eye(12)), romflow.Ode(toys.rhs, 12, jacobian)):
        sample = romflow.train(system, basis, "gnat", sample_nodes=4, residual_modes=6)
        found = [toys.reduced(system, basis, method).states for method in ("lspg", sample)]
        found.append(romflow.estimate_lipschitz(system, run, basis.inner_product))
        if not curved:
            found.append(romflow.error_bounds(system, basis, dt=0.01, end=0.03, lipschitz=9.0).errors)
            found.append(romflow.lspg_test_basis(system, basis, START, 0.0, dt=0.1))
        results.append(found)
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("names", [(), ("origin", "mode")])
def test_a_dataclass_that_does_not_name_its_nodal_fields_is_refused(names):
    @dataclass(frozen=True)
    class Forgetful(runpy.run_path(EXAMPLE)["QuadraticMap"]):
        nodal = names

    trial = Forgetful(START[:, None], MODES[:, None, :2], MODES[:, None, 2:5])
    for call in (
        lambda: romflow.register_trial_map("forgetful", Forgetful),
        lambda: toys.reduced(toys.linear(), trial, romflow.Sample(np.arange(1, 10))),
    ):
        with pytest.raises(romflow.InputError, match=r"Forgetful\.nodal should .* from origin, modes, curvature"):
            call()


def test_a_truncated_curved_model_is_stored(tmp_path):
    runpy.run_path(EXAMPLE)
    system, path = toys.nonlinear(), tmp_path / "model.h5"
    romflow.train_model(system, START, dt=0.05, end=1, modes=4, trial_map="quadratic", method="lspg").save(path)
    (truncated := romflow.load_model(path, system=system, modes=2)).save(path)
    again = romflow.load_model(path, system=system)
    assert again.basis.size == 2
    np.testing.assert_allclose(again.predict().trajectory.states, truncated.predict().trajectory.states, atol=1e-12)


@dataclass
class Given(romflow.HyperReduction):
    sample: object

    def train(self, data):
        return self.sample


def both_ways(sample):
    """Runs on a user's sample: as it is given, and as the result of a method."""
    basis = romflow.pod(romflow.solve(toys.linear(), START, dt=0.1, end=1), modes=2)
    romflow.register_hyper_reduction("given", Given(sample))
    return [
        lambda: toys.reduced(toys.linear(), basis, sample).states,
        lambda: toys.reduced(toys.linear(), basis, romflow.train(toys.linear(), basis, "given")).states,
    ]


def test_a_sample_may_hold_lists_and_a_plain_matrix():
    nodes, matrix, weights = np.arange(1, 7), MODES[1:7, :4], np.arange(1.0, 7.0)
    right = both_ways(romflow.Sample(nodes, matrix[:, None], weights))[0]()
    for run in both_ways(romflow.Sample(nodes.tolist(), matrix.tolist(), weights.tolist())):
        np.testing.assert_array_equal(run(), right)


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        (romflow.Sample([1, 2, 3], weights=[1, -1, 1]), "weight, 0 or more"),
        (romflow.Sample([1, 2, 3], np.eye(2)), r"shape \(3, 1, m\)"),
        (romflow.Sample([1, 2.5, 3]), "different whole numbers"),
        (romflow.Sample([1, 2], weights=[1, [2]]), "real numbers"),
        (np.arange(5), "romflow.Sample, not a ndarray|method cannot be"),
    ],
)
def test_a_bad_sample_is_named(sample, words):
    for run in both_ways(sample):
        with pytest.raises(romflow.InputError, match=words):
            run()


@pytest.mark.parametrize("vectors", [np.ones((1, 2)), np.ones((1, 2), int), [[1, 1]]])
def test_an_inner_product_takes_lists_and_integers(vectors):
    np.testing.assert_array_equal(romflow.InnerProduct([2, 4]).weigh(vectors), [[0.5, 0.25]])
    np.testing.assert_array_equal(romflow.InnerProduct([2, 4], [[1, 3]]).weigh(vectors), [[0.5, 0.75]])
