"""Chu's energy as an inner product, against its definition and the theorem that makes it useful."""

import h5py
import numpy as np
import pytest
from commands import CI_CASE, romflow

import romflow as api
from romflow.flow.energy import energy_factors

GAMMA = 1.4


def conservative(density, velocity, pressure):
    return np.array([density, *(density * velocity), pressure / (GAMMA - 1) + 0.5 * density * velocity @ velocity])


@pytest.mark.parametrize("velocity", [[0.9, -0.4], [0.3, 1.2, -0.7]])
def test_the_factors_give_chus_energy_of_a_small_departure(velocity):
    density, velocity, pressure = 1.3, np.array(velocity), 2.1
    d_density, d_pressure, *d_velocity = 1e-6 * np.random.default_rng(0).standard_normal(2 + len(velocity))
    mean = conservative(density, velocity, pressure)
    departure = conservative(density + d_density, velocity + d_velocity, pressure + d_pressure) - mean
    entropy = np.log1p(d_pressure / pressure) - GAMMA * np.log1p(d_density / density)
    energy = density * np.sum(np.square(d_velocity)) + d_pressure**2 / (GAMMA * pressure)
    energy += pressure * entropy**2 / (GAMMA * (GAMMA - 1))
    assert np.sum((energy_factors(mean[None])[0] @ departure) ** 2) == pytest.approx(energy, rel=1e-5)


def test_the_factors_symmetrise_the_euler_equations():
    def flux(state, normal=(0.6, 0.0, 0.8)):
        speed = state[1:4] @ normal / state[0]
        pressure = (GAMMA - 1) * (state[4] - 0.5 * state[1:4] @ state[1:4] / state[0])
        return speed * state + pressure * np.array([0, *normal, speed])

    mean = conservative(0.8, np.array([0.5, -1.1, 0.3]), 1.7)
    jacobian = np.transpose([flux(mean + 1e-30j * unit).imag / 1e-30 for unit in np.eye(5)])
    (factors,) = energy_factors(mean[None])
    symmetrised = factors @ jacobian @ np.linalg.inv(factors)
    assert np.abs(jacobian - jacobian.T).max() > 1
    np.testing.assert_allclose(symmetrised, symmetrised.T, atol=1e-13)


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_default_basis_is_lapacks_svd_in_the_volume_integral_of_that_energy(tmp_path, ranks):
    case = api.load_case(CI_CASE, {"time.end": 0.8, "pod.end": 0.6}, out=tmp_path)
    case.fom()
    romflow("pod", CI_CASE, "--out", tmp_path, set=["time.end=0.8", "pod.end=0.6"], ranks=ranks)
    states, corners = case.snapshots().states[:31], case.points[case.cells]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    volumes = np.bincount(case.cells.ravel(), np.repeat(sizes, 4)) / (4 * sizes.sum())
    with h5py.File(tmp_path / "pod" / "basis.h5") as file:
        factors, modes, values = (file[name][()] for name in ("inner_product/factors", "modes", "singular_values"))
    wanted = energy_factors(states[1:, :, :5].mean(axis=0)) * np.sqrt(volumes)[:, None, None]
    np.testing.assert_allclose(factors[:, :5, :5], wanted, atol=1e-12)

    weighed = np.einsum("nij,snj->sni", factors, states[1:] - states[0])
    spread = np.square(weighed - weighed.mean(axis=0)).sum(axis=(0, 1))
    assert np.sqrt(spread[5] / spread[:5].mean()) == pytest.approx(0.02, rel=1e-3)
    columns = weighed.reshape(30, -1).T
    left, true_values, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
    np.testing.assert_allclose(values, true_values, atol=1e-12)
    products = np.einsum("uk,uk->k", (factors @ modes).reshape(len(left), -1), left[:, : modes.shape[2]])
    np.testing.assert_allclose(np.abs(products), 1, atol=1e-9)
