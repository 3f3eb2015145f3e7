"""Which of the trials so far wins: the cheapest that replays the seen data and predicts the held-out data well enough.

Well enough is the accuracy. Where no trial reaches that, it is to be about as good as the best. The two errors are kept
apart, since what the data lack would otherwise hide what a model itself gets wrong.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from romflow.rom.hyper.interface import Sample
from romflow.rom.trial.atlas import Atlas
from romflow.rom.tuning.candidates import EQUAL, Shape, wanted_replay
from romflow.rom.tuning.folds import Fold
from romflow.rom.tuning.forecast import FOLLOWED, growth_factor
from romflow.rom.tuning.result import TrialRow
from romflow.rom.tuning.trials import HORIZON, Step, Verdict, Wander, drift_of

#: The search aims at this share of the accuracy, since the cheapest of many trials is also a lucky one.
MARGIN = 0.9


@dataclass(frozen=True, eq=False)
class Trained:
    """An atlas of a fold, with its samples from the smallest up."""

    shape: Shape
    fold: Fold
    atlas: Atlas
    samples: list[Sample]


class Choice(NamedTuple):
    trained: Trained
    level: int  #: of its sample
    step: Step

    def row(self, verdict: Verdict) -> TrialRow:
        weights = self.trained.samples[self.level].weights
        assert weights is not None
        return TrialRow(
            trial_map=self.trained.shape.trial_map,
            modes=self.trained.atlas.dimension,
            bases=len(weights),
            sample_nodes=int(np.count_nonzero(weights, axis=1).max()),
            scheme=self.step.name,
            dt=self.step.dt,
            error=verdict.judged if math.isfinite(verdict.judged) else None,
        )


class Trial(NamedTuple):
    choice: Choice
    verdict: Verdict
    predicted: float  #: see `Ranking.add`

    @property
    def replay(self) -> float:
        return self.verdict.replay

    @property
    def total(self) -> float:
        return self.replay + self.predicted


def carry_over(fold: Fold, growth: float, distance: float) -> float:
    """From an error on a fold's held-out data to one at the horizon, or at a `distance` from the training points."""
    return growth_factor(HORIZON - 1.0, growth) if fold.in_time else distance / fold.distance


@dataclass
class Ranking:
    """The trials on one fold.

    Attributes:
        factor: the fold's `carry_over`.
    """

    accuracy: float
    factor: float
    wander: Wander
    trials: dict[Choice, Trial] = field(default_factory=dict)

    def held_out_error(self, verdict: Verdict) -> float:
        """With no less drift than the run's own usual wander."""
        return max(verdict.judged, math.hypot(verdict.aligned, self.wander.usual))

    def add(self, choice: Choice, verdict: Verdict) -> Trial:
        """Its `predicted` error is the expected one. Where the signal is lost, it ranks the statistics instead."""
        error = self.held_out_error(verdict)
        if math.isfinite(error) and self.factor * self.wander.usual > MARGIN * self.accuracy:
            # No setting can follow that part, and it would hide their differences.
            own = drift_of(verdict.judged, verdict.aligned) - EQUAL * self.wander.held_out
            error = math.hypot(verdict.aligned, max(own, 0.0))
        error = self.factor * error if choice.trained.fold.in_time else math.hypot(self.factor * error, verdict.replay)
        if FOLLOWED < error < math.inf:
            error = FOLLOWED + max(verdict.statistics[name] for name in ("mean", "rms", "spectrum"))
        self.trials[choice] = Trial(choice, verdict, error)
        return self.trials[choice]

    def _limit(self, wanted: float, errors: Iterable[float]) -> float:
        best = min(errors, default=math.inf)
        return min(max(MARGIN * wanted, EQUAL * best), wanted) if best <= wanted else EQUAL * best

    @property
    def wanted_replay(self) -> float:
        return wanted_replay(self.accuracy, min((each.predicted for each in self.trials.values()), default=math.inf))

    @property
    def passing(self) -> list[Trial]:
        trials = [each for each in self.trials.values() if math.isfinite(each.total)]
        limit = self._limit(self.wanted_replay, (each.replay for each in trials))
        trials = [each for each in trials if each.replay <= limit or limit > FOLLOWED]
        limit = self._limit(self.accuracy, (each.predicted for each in trials))
        return [each for each in trials if each.predicted <= limit]

    def passes(self, trial: Trial) -> bool:
        return any(each.choice == trial.choice for each in self.passing)

    @property
    def winner(self) -> Trial | None:
        return min(self.passing, key=lambda trial: trial.verdict.cost, default=None)

    def improves(self, trial: Trial, on: Trial) -> bool:
        """Whether it clearly lowers an error that is too large."""
        pairs = (trial.replay, on.replay, self.wanted_replay), (trial.predicted, on.predicted, self.accuracy)
        return any(old > MARGIN * wanted and EQUAL * new < old for new, old, wanted in pairs) or not self.is_short(
            trial
        )

    def is_short(self, trial: Trial) -> bool:
        """Whether either error is above what the search aims at."""
        return trial.replay > MARGIN * self.wanted_replay or trial.predicted > MARGIN * self.accuracy
