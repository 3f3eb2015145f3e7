"""Errors between signals that are out of phase, and DMD, on signals whose answers are known."""

import numpy as np
import pytest

from romflow.analysis.dmd import Dmd
from romflow.analysis.waveforms import (
    Signals,
    best_stretch,
    fluctuation_errors,
    periodic_extension,
    statistics_errors,
    waveform_errors,
)

TIMES = np.linspace(0, 12, 2401)


def tone(times, overtone=0.5):
    return np.array([3 + np.sin(2 * np.pi * times / 1.5) + overtone * np.cos(2 * np.pi * times / 0.3)])


TRUTH = Signals(TIMES, tone(TIMES))


def test_lining_up_the_phases_leaves_only_the_error_of_the_shape():
    late = TRUTH.between(3, 12)
    shifted = Signals(TIMES, tone(TIMES + 0.61, overtone=0.4))
    assert fluctuation_errors(shifted, late) > 1
    assert waveform_errors(shifted, late, 1.5) == pytest.approx([0.1 / np.hypot(1, 0.5)], rel=0.01)


def test_the_best_stretch_is_the_ratio_of_the_periods():
    slower = Signals(TIMES, tone(TIMES / 1.017))
    assert best_stretch(slower, TRUTH.between(0, 11), 0.03) == pytest.approx(1.017, abs=1e-5)
    assert best_stretch(TRUTH, TRUTH.between(0, 11), 0.03) == 1


def test_the_statistics_errors_are_shares_of_the_true_rms():
    louder = Signals(TIMES, 3.2 + 1.1 * (tone(TIMES + 0.3) - 3))
    errors = statistics_errors(louder, TRUTH.between(3, 9), TRUTH.period)
    wanted = {"mean": 0.2 / np.sqrt(0.625), "rms": 0.1, "spectrum": 0.1, "frequency": 0}
    assert {name: error.item() for name, error in errors.items()} == pytest.approx(wanted, abs=2e-3)
    other_tone = statistics_errors(Signals(TIMES, tone(TIMES * 1.6)), TRUTH.between(3, 9), TRUTH.period)
    assert other_tone["frequency"] == pytest.approx([0.6], abs=0.01)
    assert other_tone["spectrum"] > 0.5


def test_only_a_periodic_signal_is_extended():
    extended = periodic_extension(TRUTH.until(4.1), 12)
    assert extended.times[-1] == pytest.approx(12, abs=0.006)
    assert fluctuation_errors(extended, TRUTH.between(4.1, 11.9)) < 1e-3
    assert periodic_extension(TRUTH.until(1.7), 12) is None
    assert periodic_extension(Signals(TIMES, tone(TIMES**1.5)), 24) is None


def test_dmd_continues_a_linear_system_exactly():
    rng, steps = np.random.default_rng(1), np.arange(150)[:, None]
    eigenvalues = np.array([np.exp(0.3j), 0.99 * np.exp(0.83j), 0.95 * np.exp(1.9j)])
    path = rng.standard_normal(20) + (eigenvalues**steps @ rng.standard_normal((3, 40)).view(complex)).real
    dmd = Dmd.validated(path[:60])
    np.testing.assert_allclose(dmd.path(150), path, atol=1e-7)
    assert np.abs(dmd.eigenvalues[:, None] - eigenvalues).min(axis=0).max() < 1e-9


def test_no_mode_of_dmd_grows():
    growing = np.exp(0.02 * np.arange(60))[:, None] * np.cos(0.4 * np.arange(60)[:, None] + [0, 1])
    assert np.abs(Dmd.validated(growing).path(3000)).max() < 2 * np.abs(growing).max()
