"""TSQR and POD on one rank, against LAPACK and matrices with known singular values."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from romflow.basis.pod import pod
from romflow.basis.tsqr import triangular_factor
from romflow.errors import InputError

SELF = MPI.COMM_SELF
backends = pytest.mark.parametrize("backend", ["tsqr", "slepc"])
examples = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):
        yield


def known(rows, values, columns=64):
    """U, and U diag(values) V^T with columns of unit length, and its singular values.

    V is part of a Hadamard matrix, so that all columns have the same length before they are scaled.
    """
    left = np.linalg.qr(np.random.default_rng(1).standard_normal((rows, len(values))))[0]
    hadamard = np.ones((1, 1))
    while len(hadamard) < columns:
        hadamard = np.block([[hadamard, hadamard], [hadamard, -hadamard]])
    values = np.asarray(values) / np.linalg.norm(values)
    return left, left * values @ hadamard[: len(values)], values * np.sqrt(columns)


def assert_orthonormal(basis):
    assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), rtol=0, atol=1e-14)


class Stored:
    """Rows that are copied when read, as from a file."""

    def __init__(self, matrix):
        self.matrix, self.shape, self.rows_read = matrix, matrix.shape, 0

    def __getitem__(self, rows):
        block = np.array(self.matrix[rows], order="F")
        self.rows_read += len(block)
        return block


@examples
@given(st.lists(st.integers(0, 40) | st.just(2100), max_size=4), st.integers(1, 40), st.sampled_from("CF"))
def test_triangular_factor_is_lapacks(heights, columns, order):
    random = np.random.default_rng(0)
    blocks = [np.array(random.standard_normal((height, columns)), order=order) for height in heights]
    matrix = np.vstack([*blocks, np.zeros((columns, columns))])
    expected = np.linalg.qr(matrix, mode="r")
    expected *= np.where(expected.diagonal() < 0, -1, 1)[:, None]
    assert_allclose(triangular_factor(iter(blocks), columns, SELF), expected, rtol=0, atol=1e-12)
    assert_array_equal(np.vstack([*blocks, np.zeros((columns, columns))]), matrix)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_triangular_factor_keeps_a_value_that_is_not_finite(value):
    block = np.zeros((5, 3))
    block[2, 1] = value
    assert not np.isfinite(triangular_factor([block, np.ones((4, 3))], 3, SELF)).all()


@backends
def test_singular_values_and_modes_down_to_1e_12(backend):
    left, matrix, values = known(5000, np.logspace(0, -13, 64))
    result = pod(matrix * np.logspace(-200, 200, 64), SELF, modes=64, backend=backend)
    assert values[-2] > 1e-12 > values[-1]
    assert_allclose(result.singular_values, values, rtol=0, atol=1e-14)
    assert_allclose(result.singular_values, values, rtol=1e-3)
    assert result.basis.flags.c_contiguous
    assert_orthonormal(result.basis)
    assert (np.linalg.norm(result.basis - left, axis=0) < 1e-13 / values).all()


@backends
@examples
@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 70), st.integers(1, 80), st.booleans())
def test_any_shape_and_rank_gives_lapacks_best_approximation(backend, rows, columns, rank, modes, repeat):
    random = np.random.default_rng(0)
    rank = min(rank, rows, columns)
    mixing = np.eye(rank)[:, np.arange(columns) % rank] if repeat else random.standard_normal((rank, columns))
    matrix = random.standard_normal((rows, rank)) @ mixing
    matrix.flags.writeable = False
    unit = matrix / np.linalg.norm(matrix, axis=0)
    values = np.linalg.svd(unit, compute_uv=False)

    result = pod(matrix, SELF, modes=modes, backend=backend)
    size = min(modes, rank)
    assert result.basis.shape == (rows, size)
    assert_orthonormal(result.basis)
    assert_allclose(result.singular_values[:size], values[:size], rtol=0, atol=1e-13)
    assert_allclose(np.linalg.norm(result.basis.T @ unit, axis=1), values[:size], rtol=0, atol=1e-13)
    assert result.energy == pytest.approx(np.sum(values[:size] ** 2) / columns, abs=1e-13)


@backends
@pytest.mark.parametrize(("energy", "size"), [(0, 1), (0.49, 1), (0.51, 2), (0.9999, 14), (1 - 1e-14, 47), (1, 80)])
def test_energy_keeps_the_fewest_modes_that_reach_it(backend, energy, size):
    _, matrix, _ = known(300, np.sqrt(0.5 ** np.arange(80)), columns=256)
    result = pod(matrix, SELF, energy=energy, backend=backend)
    assert result.basis.shape[1] == size
    assert result.energy == pytest.approx(1 - 0.5**size, abs=1e-14)


@backends
def test_an_energy_that_is_met_exactly_takes_no_further_mode(backend):
    _, matrix, _ = known(30, np.ones(8), columns=8)
    assert [pod(matrix, SELF, energy=size / 8, backend=backend).basis.shape[1] for size in range(1, 9)] == [
        *range(1, 9)
    ]


@backends
def test_modes_beyond_the_rank_are_dropped_with_a_warning(backend, caplog):
    _, matrix, _ = known(200, [3, 2, 1])
    assert pod(matrix, SELF, energy=1.0, backend=backend).basis.shape[1] == 3
    assert not caplog.records
    assert pod(matrix, SELF, modes=10, backend=backend).basis.shape[1] == 3
    assert "rank 3" in caplog.text


@backends
@pytest.mark.parametrize("shape", [(3, 300), (50, 10), (2000, 100), (100_000, 12)])
def test_constant_snapshots_have_rank_one(backend, shape):
    basis = pod(np.full(shape, 0.1) * np.arange(1, shape[1] + 1), SELF, energy=1.0, backend=backend).basis
    assert_allclose(basis, np.full((shape[0], 1), shape[0] ** -0.5), rtol=1e-12)


@backends
def test_zero_snapshots_are_left_out(backend):
    left, matrix, values = known(100, [4, 3, 2, 1], columns=4)
    result = pod(np.insert(matrix, [0, 2, 4], 0.0, axis=1), SELF, energy=1.0, backend=backend)
    assert_allclose(result.singular_values, values, rtol=1e-14)
    assert_allclose(result.basis, left, rtol=0, atol=1e-14)


@backends
@pytest.mark.parametrize(("fraction", "passes"), [(None, 1), (20, 1), (0.25, 2)])
def test_snapshots_are_read_once_if_they_fit_and_twice_if_not(backend, fraction, passes):
    left, matrix, values = known(8000, np.logspace(0, -12, 64))
    stored = Stored(matrix)
    result = pod(stored, SELF, modes=8, backend=backend, memory=fraction and int(fraction * matrix.nbytes))
    assert stored.rows_read == passes * len(matrix)
    assert_allclose(result.singular_values, values[: len(result.singular_values)], rtol=0, atol=1e-14)
    assert_allclose(result.basis, left[:, :8], rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("rows", "columns", "modes", "fraction"),
    [(20_000, 64, 12, 0.25), (9000, 256, 8, 0.25), (20_000, 64, 60, 1.3), (20_000, 64, 60, 2.2), (64, 2048, 60, 11)],
)
def test_memory_stays_within_the_budget_with_the_basis(rows, columns, modes, fraction, caplog):
    stored = Stored(np.random.default_rng(0).standard_normal((rows, columns)))
    budget = int(fraction * stored.matrix.nbytes)
    tracemalloc.start()
    try:
        result = pod(stored, SELF, modes=modes, memory=budget)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.basis.nbytes < peak <= budget
    assert not caplog.records


def test_a_basis_beyond_the_budget_is_returned_with_a_warning(caplog):
    left, matrix, _ = known(8000, np.linspace(2, 1, 64))
    assert_allclose(pod(matrix, SELF, modes=40, memory=matrix.nbytes // 4).basis, left[:, :40], rtol=0, atol=1e-13)
    assert "on top of the memory budget" in caplog.text


@backends
def test_too_small_a_budget_names_the_one_that_works(backend):
    _, matrix, values = known(3000, np.linspace(2, 1, 64))
    with pytest.raises(InputError, match="needs at least") as refusal:
        pod(matrix, SELF, modes=2, backend=backend, memory=1000)
    needed = int(str(refusal.value).split("at least ")[1].split()[0])
    assert_allclose(pod(matrix, SELF, modes=2, backend=backend, memory=needed).singular_values[:2], values[:2])


@backends
@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.zeros((5, 3)), {"modes": 1}, "all snapshots are zero"),
        (np.diag([1, np.nan, 1, 0])[:, :3], {"modes": 1}, "not finite"),
        (np.diag([1, np.inf, 1]), {"modes": 1}, "not finite"),
        (np.ones((5, 0)), {"modes": 1}, "no snapshots"),
        (np.ones(5), {"modes": 1}, "must be a matrix"),
        (np.eye(3), {}, "either"),
        (np.eye(3), {"modes": 1, "energy": 0.9}, "either"),
        (np.eye(3), {"modes": 0}, "at least one"),
        (np.eye(3), {"energy": 1.5}, "between 0 and 1"),
        (np.eye(3), {"modes": 1, "backend": "gram"}, "back end"),
    ],
)
def test_bad_input_is_refused(backend, matrix, options, message):
    with pytest.raises(InputError, match=message):
        pod(matrix, SELF, **{"backend": backend} | options)
