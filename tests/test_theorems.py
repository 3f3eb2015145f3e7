"""The paper's theorems on Galerkin and LSPG, on small systems."""

import numpy as np
import pytest
import toys
from scipy import sparse
from scipy.optimize import least_squares, root
from toys import EXPLICIT, IMPLICIT, MATRIX, MODES, SIZE, START, WEIGHTING

import romflow

PHI = MODES[:, :4]
RADAU = np.array([[5 / 12, -1 / 12], [3 / 4, 1 / 4]]), np.array([3 / 4, 1 / 4]), np.array([1 / 3, 1])
GAMMA = 1 - np.sqrt(0.5)


def minimiser(residual, count):
    return least_squares(residual, np.zeros(count), "cs", xtol=1e-15, ftol=None, gtol=1e-15).x


@pytest.mark.parametrize("scheme", IMPLICIT + EXPLICIT)
def test_galerkin_projection_commutes_with_time_discretisation(scheme):
    projected = romflow.Ode(lambda y, t: toys.rhs(START + PHI @ y, t) @ PHI, 4)
    first_projected = romflow.solve(projected, np.zeros(4), dt=0.1, end=0.6, scheme=scheme, tolerance=1e-12)
    first_discretised = toys.reduced(toys.nonlinear(), toys.basis(), "galerkin", scheme=scheme)
    np.testing.assert_allclose(first_discretised.coordinates, first_projected.states, atol=1e-10)


def gap(system, **options):
    weighting = options.pop("weighting", None)
    lspg = toys.reduced(system, toys.basis(), "lspg", weighting=weighting, **options)
    return np.abs(lspg.states - toys.reduced(system, toys.basis(), "galerkin", **options).states).max()


@pytest.mark.parametrize("scheme", EXPLICIT)
def test_lspg_is_galerkin_for_explicit_schemes(scheme):
    assert gap(toys.nonlinear(), scheme=scheme) < 1e-13


@pytest.mark.parametrize("scheme", IMPLICIT)
def test_lspg_tends_to_galerkin_in_proportion_to_the_step(scheme):
    coarse, fine = (gap(toys.nonlinear(), scheme=scheme, dt=dt, end=0.2) for dt in (0.004, 0.002))
    assert fine > 1e-6
    assert coarse / fine == pytest.approx(2.0, rel=0.05)


@pytest.mark.parametrize(
    ("scheme", "beta"), [("bdf1", 1.0), ("crank-nicolson", 0.5), ("sdirk2", GAMMA), ("gauss2", 0.5)]
)
def test_lspg_is_galerkin_under_the_cholesky_weighting_of_a_positive_definite_jacobian(scheme, beta):
    symmetric = -4 * MATRIX @ MATRIX.T
    factor = np.linalg.cholesky(np.linalg.inv(np.eye(SIZE) - 0.1 * beta * symmetric)).T
    assert gap(toys.linear(symmetric), scheme=scheme, weighting=factor) < 1e-12
    assert gap(toys.linear(symmetric), scheme=scheme) > 1e-3


def test_lspg_minimises_over_all_stages_of_a_fully_implicit_scheme_together():
    (a, b, c), dt = RADAU, 0.4

    def residuals(unknowns):
        w = unknowns.reshape(2, 4) @ PHI.T
        return np.concatenate([WEIGHTING @ (w[i] - toys.rhs(START + dt * a[i] @ w, c[i] * dt)) for i in (0, 1)])

    found = toys.reduced(toys.nonlinear(), toys.basis(), "lspg", scheme="radau3", dt=dt, end=dt, weighting=WEIGHTING)
    np.testing.assert_allclose(found.coordinates[1], dt * b @ minimiser(residuals, 8).reshape(2, 4), atol=1e-8)


def test_lspg_minimises_stage_by_stage_of_a_diagonally_implicit_scheme():
    dt = 0.4
    first = minimiser(lambda w: PHI @ w - toys.rhs(START + dt * GAMMA * PHI @ w, GAMMA * dt), 4)
    second = minimiser(lambda w: PHI @ w - toys.rhs(START + dt * PHI @ ((1 - GAMMA) * first + GAMMA * w), dt), 4)
    found = toys.reduced(toys.nonlinear(), toys.basis(), "lspg", scheme="sdirk2", dt=dt, end=dt)
    np.testing.assert_allclose(found.coordinates[1], dt * ((1 - GAMMA) * first + GAMMA * second), atol=1e-8)


def test_lspg_minimises_with_the_whole_past_rate_in_crank_nicolson():
    def residual(y):
        return PHI @ y - 0.2 * (toys.rhs(START + PHI @ y, 0.4) + toys.rhs(START, 0.0))

    found = toys.reduced(toys.nonlinear(), toys.basis(), "lspg", scheme="crank-nicolson", dt=0.4, end=0.4)
    np.testing.assert_allclose(found.coordinates[1], minimiser(residual, 4), atol=1e-8)


def continuous_gap(system, scheme):
    """Between LSPG and the same scheme on the Petrov-Galerkin ODE with its test basis."""

    def rate(y, t):
        x = START + PHI @ y
        psi = romflow.lspg_test_basis(system, toys.basis(), x, t, dt=0.1, scheme=scheme, weighting=WEIGHTING)
        return np.linalg.solve(psi.T @ PHI, psi.T @ system.rhs(x[:, None], t)[:, 0])

    continuous = romflow.solve(romflow.Ode(rate, 4), np.zeros(4), dt=0.1, end=0.6, scheme=scheme, tolerance=1e-11)
    return np.abs(
        continuous.states - toys.reduced(system, toys.basis(), "lspg", scheme=scheme, weighting=WEIGHTING).coordinates
    ).max()


@pytest.mark.parametrize("scheme", ["bdf1", "ab2", "ab3", "rk4", "gauss2", "sdirk2", "sdirk3"])
def test_lspg_has_the_papers_continuous_form(scheme):
    assert continuous_gap(toys.nonlinear(), scheme) < 1e-9


def test_with_crank_nicolson_only_a_linear_system_has_that_form():
    assert continuous_gap(toys.linear(), "crank-nicolson") < 1e-9
    assert continuous_gap(toys.nonlinear(), "crank-nicolson") > 1e-6


def test_a_bdf2_step_of_lspg_is_a_bdf2_step_of_that_form():
    """Its first step is backward Euler's, with another test basis."""
    y = toys.reduced(toys.nonlinear(), toys.basis(), "lspg", weighting=WEIGHTING).coordinates

    def equations(new):
        x = START + PHI @ new
        psi = WEIGHTING.T @ WEIGHTING @ (PHI - 0.2 / 3 * toys.jacobian(x, 0.3) @ PHI)
        np.testing.assert_allclose(
            romflow.lspg_test_basis(toys.nonlinear(), toys.basis(), x, 0.3, dt=0.1, weighting=WEIGHTING), psi
        )
        return new - (4 * y[2] - y[1]) / 3 - 0.2 / 3 * np.linalg.solve(psi.T @ PHI, psi.T @ toys.rhs(x, 0.3))

    np.testing.assert_allclose(root(equations, y[2], tol=1e-12).x, y[3], atol=1e-9)


def test_a_coupled_scheme_has_no_continuous_form():
    with pytest.raises(romflow.InputError, match="no time-continuous form"):
        romflow.lspg_test_basis(toys.nonlinear(), toys.basis(), START, 0.0, dt=0.1, scheme="radau3")


def test_the_residuals_fall_as_the_basis_grows():
    discrete, continuous = [], []
    for size in range(1, SIZE + 1):
        x = toys.reduced(toys.nonlinear(), toys.basis(size), "lspg", scheme="bdf1", dt=0.3, end=0.3).states[1]
        discrete.append(np.linalg.norm(x - START - 0.3 * toys.rhs(x, 0.3)))
        x = toys.reduced(toys.nonlinear(), toys.basis(size), "galerkin", scheme="ab1", dt=0.3, end=0.3).states[1]
        continuous.append(np.linalg.norm((x - START) / 0.3 - toys.rhs(START, 0.0)))
    for norms in (discrete, continuous):
        assert (np.diff(norms) < 0).all()
        assert norms[-1] < 1e-12


def test_a_weighting_may_be_dense_sparse_or_a_diagonal():
    diagonal = np.arange(1.0, SIZE + 1)
    forms = np.diag(diagonal), sparse.diags(diagonal), diagonal, None
    dense, *others, plain = (toys.reduced(toys.nonlinear(), toys.basis(), "lspg", weighting=w).states for w in forms)
    np.testing.assert_allclose(others, [dense, dense], atol=1e-12)
    assert np.abs(dense - plain).max() > 1e-2


def test_a_weighting_acts_on_the_unscaled_residual():
    scaled, plain = romflow.Basis(START, PHI, scales=7.0), toys.basis()
    ours, theirs = (toys.reduced(toys.nonlinear(), b, "lspg", weighting=WEIGHTING).states for b in (scaled, plain))
    np.testing.assert_allclose(ours, theirs, atol=1e-10)
