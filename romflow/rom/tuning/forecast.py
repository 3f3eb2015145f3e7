"""The error that a run of a tuned model is told to expect, from the errors that its validation has measured."""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from romflow.analysis.histories import History
from romflow.arrays import Floats
from romflow.rom.tuning.folds import SEEN_SHARE
from romflow.rom.tuning.trials import HORIZON

#: A signal is followed while its fluctuation error is below this.
FOLLOWED = 0.5
# The fluctuation error of a signal that is as large as the true one, and unrelated to it.
_UNRELATED = math.sqrt(2.0)
# At least this share of an error is taken to be a drift of the phase, which a short validation may not show.
_LEAST_DRIFT = 0.5
# The rms of a periodic signal varies by this factor with the ends of its window.
_SAME_SIZE = 1.2
# No signal is said to be followed for more than so many training runs.
_LONGEST = 100.0


def novelty_growth(times: Floats, path: Floats) -> float:
    """The p, from 0 to 1, with which a run's distance from its first third grows as the time since then to the p.

    It is near 0 where the run has settled, and 1 where it still drifts.
    """
    first, *later = np.array_split(np.arange(len(times)), 3)
    early = CubicSpline(times, path)(np.linspace(times[0], times[first[-1]], min(8 * len(first), 4000)))
    near, far = (cdist(path[part[:: -(-len(part) // 200)]], early).min(axis=1).mean() for part in later)
    return float(np.clip(np.log2(far / near), 0.0, 1.0)) if near > 0.0 and far > 0.0 else 0.0


def growth_factor(lead: float, growth: float) -> float:
    """From the error on a run's held-out end to that of a prediction that passes the end by `lead` times the run."""
    return float(max(lead / (1.0 - SEEN_SHARE), 1.0) ** growth)


class Forecast(NamedTuple):
    """The errors of the worst output, each a fluctuation error.

    Attributes:
        trained_until: the end of the training runs.
        horizon: the end that it is tuned for. It is that one if nothing has judged the model beyond it.
        replay: the model's error on those.
        continued: its distance from their periodic repetition, up to the horizon. Zero if they are not periodic.
        held_out: the error of the model that has not seen the end of the run, there, with at least the run's usual
            wander. Zero for several runs.
        drift: the share of that which lining up the phases takes away.
        growth: the run's `novelty_growth`.
        left_out: the error at a run that was left out, per unit of its distance from the others.
        in_phase: whether a run at new parameters starts in phase with the full model's.
        statistics: the errors of the held-out data's `mean`, `rms`, `spectrum` and `frequency`.
        sizes: each output's rms fluctuation on the held-out end of one run.
    """

    trained_until: float
    horizon: float
    replay: float
    continued: float
    held_out: float
    drift: float
    growth: float
    left_out: float
    in_phase: bool
    statistics: dict[str, float]
    sizes: dict[str, float]

    def fading(self, history: History) -> float:
        """How much smaller a run's own signals are beyond the training data, and so how much more an error counts."""
        later = history["time"] > self.trained_until
        if np.count_nonzero(later) < 2:
            return 1.0
        sizes = ((size, float(history[name][later].std())) for name, size in self.sizes.items() if name in history)
        ratios = [size / max(own, 1e-9 * size) for size, own in sizes]
        return max([_SAME_SIZE, *ratios]) / _SAME_SIZE

    def _in_time(self, end: float, fading: float) -> float:
        """Within the horizon the held-out error grows as the run's novelty does. Beyond it, the phase drifts on."""
        if (lead := end / self.trained_until - 1.0) <= 1e-9:
            return self.replay
        if self.horizon <= self.trained_until:
            return _UNRELATED
        grown = growth_factor(min(lead, HORIZON - 1.0), self.growth)
        within, drift = max(self.held_out * grown * fading, self.continued, self.replay), max(self.drift, _LEAST_DRIFT)
        return within * math.sqrt(1.0 - drift**2 + (drift * max(lead / (HORIZON - 1.0), 1.0)) ** 2)

    def expected_error(self, end: float, distance: float = 0.0, fading: float = 1.0) -> float:
        """Of a run up to `end`, at a `distance` from the nearest training point in their unit box.

        Past the training runs' end it is that of the part beyond. Where the run's phase is its own, it is the error
        once the phases are lined up, which no drift adds to.
        """
        lined_up = distance and not self.in_phase and self.horizon > self.trained_until
        own = self._in_time(self.horizon if lined_up else end, fading)
        return min(math.hypot(own, self.left_out * distance), max(_UNRELATED, self.held_out) * fading)

    def followed_until(self, distance: float, fading: float) -> float:
        """The latest end at which the expected error is below `FOLLOWED`."""
        ends = self.trained_until * np.geomspace(1.0, _LONGEST, 400)
        return float(max((end for end in ends if self.expected_error(end, distance, fading) <= FOLLOWED), default=0.0))
