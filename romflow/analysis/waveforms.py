"""Errors between signals that need not be in phase. Each is a share of the true signal's rms fluctuation."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from romflow.analysis.histories import History
from romflow.analysis.spectra import dominant_frequency, periodogram
from romflow.arrays import Floats

# A signal is compared at no more times than this.
_MOST_TIMES = 2000
# A search starts from a grid whose steps shift the phase of the quickest signal by this many radians.
_GRID_PHASE, _MOST_GRID_POINTS = 0.4, 600
# Phases are lined up anew after so many periods of the slowest signal.
_PERIODS = 2.0
# Signals count as periodic if they repeat within this fluctuation error.
_RECURRENT = 0.15


class Signals(NamedTuple):
    """Some outputs at equally spaced times."""

    times: Floats
    values: Floats  #: (outputs, times)

    @classmethod
    def of(cls, history: History, names: list[str]) -> "Signals":
        return cls(history["time"], np.array([history[name] for name in names]))

    def until(self, end: float) -> "Signals":
        count = np.searchsorted(self.times, end * (1.0 + 1e-12), side="right")
        return Signals(self.times[:count], self.values[:, :count])

    def between(self, start: float, end: float) -> "Signals":
        """After `start` and up to `end`, thinned if they are many."""
        inside = np.flatnonzero((self.times > start * (1.0 + 1e-12)) & (self.times <= end * (1.0 + 1e-12)))
        inside = inside[:: math.ceil(len(inside) / _MOST_TIMES) or 1]
        return Signals(self.times[inside], self.values[:, inside])

    def at(self, times: Floats) -> Floats:
        return np.array([np.interp(times, self.times, row) for row in self.values])

    @property
    def sizes(self) -> Floats:
        """(outputs,) the rms fluctuations, and never zero."""
        return np.maximum(self.values.std(axis=1), np.finfo(float).eps * np.abs(self.values).max(axis=1) + 1e-300)

    @property
    def time_scale(self) -> float:
        """The shift in time that makes a fluctuation error of about 1 in the quickest signal."""
        rates = np.sqrt(np.mean(np.gradient(self.values, self.times, axis=1) ** 2, axis=1))
        return 1.0 / max(float((rates / self.sizes).max()), 1.0 / float(np.ptp(self.times)))

    @property
    def period(self) -> float:
        """The longest of the dominant ones, and at most the signals' length."""
        slowest = min(dominant_frequency(self.times, row) for row in self.values)
        return 1.0 / max(slowest, 1.0 / float(np.ptp(self.times)))


def fluctuation_errors(ours: Signals, truth: Signals, times: Floats | None = None) -> Floats:
    """(outputs,) at the truth's times, or with ours taken at other `times`."""
    misses = ours.at(truth.times if times is None else times) - truth.values
    return np.sqrt(np.mean(misses**2, axis=1)) / truth.sizes


def _argmin(ours: Signals, truth: Signals, rates: Floats | float, low: float, high: float) -> float:
    """The s for which the two agree best, with ours taken at the truth's times plus s times the `rates`."""
    sizes = truth.sizes[:, None]

    def misfit(s: float) -> float:
        return float(np.square((ours.at(truth.times + s * rates) - truth.values) / sizes).sum())

    spacing = _GRID_PHASE * truth.time_scale / float(np.max(rates))
    grid = np.linspace(low, high, min(math.ceil((high - low) / spacing) + 3, _MOST_GRID_POINTS))
    best = int(np.argmin(list(map(misfit, grid))))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 1e-3 * spacing}).x
    return float(min(found, min(max(0.0, low), high), key=misfit))


def best_stretch(ours: Signals, truth: Signals, most: float) -> float:
    """The c within 1 +- `most` for which ours at the time c t is nearest to the truth at t."""
    return 1.0 + _argmin(ours, truth, truth.times, -most, most)


def best_shift(ours: Signals, truth: Signals, most: float) -> float:
    """The s within +- `most` for which ours at the time t + s is nearest to the truth at t, as far as ours goes."""
    low, high = max(-most, ours.times[0] - truth.times[0]), min(most, ours.times[-1] - truth.times[-1])
    # Where ours ends too early, the search reaches that much further back.
    low = max(low - (most - high), ours.times[0] - truth.times[0])
    return _argmin(ours, truth, 1.0, low, high) if low < high else 0.0


def waveform_errors(ours: Signals, truth: Signals, period: float) -> Floats:
    """(outputs,) the fluctuation errors once the phases are lined up, by one shift in time for each two periods."""
    count = min(max(round(np.ptp(truth.times) / (_PERIODS * period)), 1), max(len(truth.times) // 8, 1))
    pieces = map(Signals, np.array_split(truth.times, count), np.array_split(truth.values, count, axis=1))
    times = [piece.times + best_shift(ours, piece, 0.55 * period) for piece in pieces]
    return fluctuation_errors(ours, truth, np.concatenate(times))


def _band_amplitudes(values: Floats) -> Floats:
    """The root of the power in each half octave."""
    _, power = periodogram(values, window="hann")
    edges = np.unique(np.sqrt(2.0) ** np.arange(2.0 * np.log2(power.shape[1])) // 1).astype(int)
    return np.sqrt(np.add.reduceat(power, np.append(0, edges[(edges > 1) & (edges < power.shape[1])]), axis=1))


def statistics_errors(ours: Signals, truth: Signals, period: float) -> dict[str, Floats]:
    """Each (outputs,): the errors of the `mean`, the `rms` and the `spectrum`, and that of the dominant `frequency`.

    The spectrum's is |a - a_true| / |a_true| for the amplitudes a in half-octave bands. The windows are lined up
    first, since a part of a period has statistics of its own.
    """
    values = ours.at(truth.times + best_shift(ours, truth, 0.55 * period))
    bands, true_bands = map(_band_amplitudes, (values, truth.values))
    peaks, true_peaks = (np.array([dominant_frequency(truth.times, row) for row in v]) for v in (values, truth.values))
    return {
        "mean": np.abs(values.mean(axis=1) - truth.values.mean(axis=1)) / truth.sizes,
        "rms": np.abs(values.std(axis=1) / truth.sizes - 1.0),
        "spectrum": np.linalg.norm(bands - true_bands, axis=1) / (np.linalg.norm(true_bands, axis=1) + 1e-300),
        "frequency": np.abs(peaks - true_peaks) / np.maximum(true_peaks, 1.0 / np.ptp(truth.times)),
    }


def periodic_extension(signals: Signals, end: float) -> Signals | None:
    """The signals with their last period repeated up to `end`, or None if their end repeats no earlier part.

    That period is the shortest shift, or nearly the best one, that brings the last third onto what came before.
    """
    times, spacing = signals.times, float(signals.times[1] - signals.times[0])
    last = signals.between(times[-1] - np.ptp(times) / 3, times[-1])
    shifts = np.arange(0.0, last.times[0] - times[0], max(_GRID_PHASE * last.time_scale, spacing))[:_MOST_TIMES]
    errors = np.array([fluctuation_errors(signals, last, last.times - shift).max() for shift in shifts])
    apart = np.maximum.accumulate(errors) > 1.0
    found = []
    for k in np.flatnonzero(apart[1:-1] & (errors[1:-1] <= np.minimum(errors[:-2], errors[2:]))) + 1:
        shift = -_argmin(signals, last, 1.0, -shifts[k + 1], -shifts[k - 1])
        found.append((float(fluctuation_errors(signals, last, last.times - shift).max()), shift))
    if not found or min(found)[0] > _RECURRENT:
        return None
    period = next(shift for error, shift in found if error <= 1.5 * min(found)[0])
    later = times[-1] + spacing * np.arange(1, (end - times[-1]) // spacing + 1)
    repeated = signals.at(times[-1] - (times[-1] - later) % period)
    return Signals(np.append(times, later), np.hstack([signals.values, repeated]))
