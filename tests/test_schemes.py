"""Every integrator against SciPy's, for the full and the reduced models."""

import numpy as np
import pytest
import toys
from toys import EXPLICIT, IMPLICIT, MODES, SIZE, START

import romflow
from romflow.stepping.tables import SCHEMES

OWN = {
    "bdf4": (romflow.Multistep([25, -48, 36, -16, 3], [12]), 4),
    "bdf5": (romflow.Multistep([137, -300, 300, -200, 75, -12], [60]), 5),
    "adams-moulton": (romflow.Multistep([12, -12], [5, 8, -1]), 3),
    "ab4": (romflow.Multistep([24, -24], [0, 55, -59, 37, -9]), 4),
    "ralston": (romflow.RungeKutta([[0, 0], [2 / 3, 0]], [1 / 4, 3 / 4]), 2),
    "trapezoid, with an explicit stage": (romflow.RungeKutta([[0, 0], [0.5, 0.5]], [0.5, 0.5]), 2),
    "lobatto, with a singular matrix": (
        romflow.RungeKutta([[0, 0, 0], [5 / 24, 1 / 3, -1 / 24], [1 / 6, 2 / 3, 1 / 6]], [1 / 6, 2 / 3, 1 / 6]),
        4,
    ),
}
TABLES = {name: (name, 2 if name == "crank-nicolson" else int(name[-1])) for name in IMPLICIT + EXPLICIT} | OWN


def observed_order(end_state, exact, order):
    steps = 96 if order < 5 else 64
    coarse, fine = (np.linalg.norm(end_state(2.0 / count) - exact) for count in (steps, 2 * steps))
    return np.log2(coarse / fine)


def test_these_are_all_the_named_schemes():
    assert set(IMPLICIT + EXPLICIT) == set(SCHEMES)


@pytest.mark.parametrize(("scheme", "order"), TABLES.values(), ids=TABLES)
def test_the_full_model_reaches_the_order_with_its_start_up(scheme, order):
    def end_state(dt):
        return romflow.solve(toys.nonlinear(), START, dt=dt, end=2.0, scheme=scheme, tolerance=1e-12).states[-1]

    exact = toys.exact_end(lambda t, x: toys.rhs(x, t), START, 2.0)
    assert observed_order(end_state, exact, order) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("scheme", "order"), TABLES.values(), ids=TABLES)
def test_galerkin_reaches_the_order_on_its_own_ode(scheme, order):
    def end_state(dt):
        return toys.reduced(toys.nonlinear(), toys.basis(), "galerkin", dt=dt, end=2.0, scheme=scheme).coordinates[-1]

    exact = toys.exact_end(lambda t, y: toys.rhs(START + MODES[:, :4] @ y, t) @ MODES[:, :4], np.zeros(4), 2.0)
    assert observed_order(end_state, exact, order) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("scheme", [scheme for scheme, _ in TABLES.values()], ids=TABLES)
@pytest.mark.parametrize("method", ["lspg", "collocation", "gnat", "ecsw"])
def test_on_a_system_with_an_invariant_subspace_every_model_is_the_full_one(scheme, method):
    """The rates lie in the span of three modes, so any sample that determines those is exact."""
    span = MODES[:, :3] @ MODES[:, :3].T
    system = romflow.Ode(lambda x, t: span @ toys.rhs(x, t), SIZE, lambda x, t: span @ toys.jacobian(x, t))
    full = romflow.solve(system, START, dt=0.1, end=1.0, scheme=scheme, tolerance=1e-12)
    basis = romflow.pod(full, modes=3)
    method = method if method == "lspg" else romflow.train(system, basis, method, sample_nodes=6)
    assert method == "lspg" or len(method.nodes) <= 6
    np.testing.assert_allclose(
        toys.reduced(system, basis, method, end=1.0, scheme=scheme).states, full.states, atol=1e-9
    )


@pytest.mark.parametrize("scheme", ["bdf1", "bdf2", "sdirk2", "sdirk3", "radau3", "radau5"])
def test_the_l_stable_schemes_damp_a_stiff_mode_at_once(scheme):
    system = romflow.Ode(lambda x, t: -1e8 * (x - np.cos(t)), 1)
    assert romflow.solve(system, [0.0], dt=0.1, end=0.3, scheme=scheme).states[-1, 0] == pytest.approx(np.cos(0.3))


@pytest.mark.parametrize("scheme", ["gauss2", "gauss4", "crank-nicolson"])
def test_the_symmetric_schemes_keep_an_oscillators_energy(scheme):
    run = romflow.solve(
        romflow.Ode(lambda x, t: [x[1], -x[0]], 2), [1, 0], dt=0.5, end=20, scheme=scheme, tolerance=1e-12
    )
    np.testing.assert_allclose((run.states**2).sum(axis=1), 1.0, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: romflow.Multistep([1, -0.9], [1]), "not consistent"),
        (lambda: romflow.Multistep([1, -1], [0.5]), "not consistent"),
        (lambda: romflow.Multistep([1, 4, -5], [0, 4, 2]), "not zero-stable"),
        (lambda: romflow.Multistep([1, -2, 1], [0]), "not zero-stable"),
        (lambda: romflow.Multistep([0, 1, -1], [1]), "cannot be zero"),
        (lambda: romflow.RungeKutta([[0, 0], [1]], [0.5, 0.5]), "equally long rows"),
        (lambda: romflow.RungeKutta([[0.5]], [0.5, 0.5]), "must be square"),
        (lambda: romflow.RungeKutta([[0.5]], [0.9]), "adds up to 0.9"),
    ],
)
def test_a_table_that_cannot_converge_is_refused(make, words):
    with pytest.raises(romflow.InputError, match=words):
        make()
