"""Power spectra of signals, and the time scales and frequencies read from them.

The density is the periodogram |sum over n of h_n (s_n - mean) exp(-2 pi i f t_n)|^2 with the Hann window h, normalised.
"""

from typing import Any

import numpy as np

from romflow.arrays import Floats


def periodogram(*arguments: Any, **options: Any) -> tuple[Floats, Floats]:
    """SciPy's, whose module takes a quarter of a second to load, which a steady run need not spend."""
    from scipy import signal

    return signal.periodogram(*arguments, **options)


def power_spectra(times: Floats, signals: Floats, padding: int = 1) -> tuple[Floats, Floats]:
    """The frequencies, and (frequencies, signals) the density of each equally spaced column, with an integral of one.

    The mean is removed and a Hann window applied. A constant's density is zero.
    """
    frequencies, density = periodogram(signals, 1.0 / (times[1] - times[0]), "hann", padding * len(times), axis=0)
    energy = density.sum(axis=0) * frequencies[1]
    return frequencies, density / np.where(energy > 0.0, energy, np.inf)


def time_scales(times: Floats, signals: Floats, share: float = 0.95) -> Floats:
    """For each column, one over the frequency below which that `share` of its energy lies. NaN for a constant."""
    frequencies, density = power_spectra(times, signals)
    # A bin holds the energy up to half a spacing above its frequency.
    edges = np.append(0.0, frequencies + 0.5 * frequencies[1])
    below = np.cumsum(np.pad(density, ((1, 0), (0, 0))), axis=0) * frequencies[1]
    return np.array([1.0 / np.interp(share, column, edges) if column[-1] else np.nan for column in below.T])


def dominant_frequency(times: Floats, signal: Floats) -> float:
    frequencies, density = power_spectra(times, signal[:, None], padding=64)
    return float(frequencies[density.argmax()])
