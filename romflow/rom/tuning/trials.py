"""Running one choice of settings on a fold: its clock, its errors and its cost.

Most of a good model's error is a drift of its phase, to which the basis, the step and the sample all add. One factor on
f, the clock, takes that out. It is fitted to each seen run, and where that is periodic, to its repetition too.
"""

import functools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from romflow.analysis.waveforms import (
    Signals,
    best_stretch,
    fluctuation_errors,
    periodic_extension,
    statistics_errors,
    waveform_errors,
)
from romflow.rom.gauss_newton import GaussNewton
from romflow.rom.hyper import DEFAULT_METHOD
from romflow.rom.hyper.interface import Sample
from romflow.rom.online import OnlineRun, ReducedOrderModel, Stepping, run_in_memory
from romflow.rom.trial.atlas import Atlas
from romflow.rom.tuning.folds import Fold, Truth, TuningData
from romflow.stepping.schemes import Scheme

#: A model is tuned for predictions up to so many times the length of its training runs.
HORIZON = 2.0
# A model whose phase drifts faster than this is wrong, and no clock is to hide it.
_MOST_STRETCH = 0.03
# Beside a run that is left out, so many of its neighbours are replayed.
_REPLAYS = 2
_MOST_PROJECTED = 96
# The starts of the windows in which a run's wander is measured, as shares of the held-out one's.
_WANDER_STARTS = (1.0, 0.875, 0.75)


class Step(NamedTuple):
    name: str  #: of the scheme
    scheme: Scheme
    dt: float


class Wander(NamedTuple):
    """The error that a periodic run makes by leaving its own period so far, in a window as long as the held-out one."""

    held_out: float
    usual: float  #: the rms over several windows, since one alone may be lucky


class Verdict(NamedTuple):
    """The errors of the worst output. Those that a fold cannot give are zero, and a blow-up makes all infinite."""

    replay: float  #: on the seen runs
    continued: float  #: beyond their end, against their periodic repetition
    judged: float  #: on the data that is held out; with the phases lined up if the start is not known
    aligned: float  #: there, with the phases lined up
    statistics: dict[str, float]  #: there
    clocks: dict[int, float]  #: by the numbers of the runs
    cost: float  #: of a unit of time
    signals: Signals | None = None  #: of the run that is judged, or else of the first


_BLOWN_UP = Verdict(math.inf, math.inf, math.inf, math.inf, {}, {}, math.inf)


def solver_for(accuracy: float) -> GaussNewton:
    """A tighter tolerance gains nothing at that accuracy."""
    return GaussNewton.for_method(DEFAULT_METHOD, min(1e-2, 0.2 * accuracy))


def drift_of(error: float, aligned: float) -> float:
    """The part of an `error` that lining up the phases takes away."""
    return math.sqrt(max(error**2 - aligned**2, 0.0))


def step_cost(atlas: Atlas, unknowns: float, iterations: float = 1.5, jacobians: float = 0.3) -> float:
    """About the microseconds of one step on a chart whose sample mesh has so many `unknowns`.

    It is a formula and no timing, so that the same data always gives the same model.
    """
    columns = atlas.charts[0].columns.shape[1]
    # A curved chart also evaluates its past states and its tangent, all in double precision.
    state = 2e-4 * unknowns * columns * (1.0 if columns == atlas.dimension else 10.0)
    jacobian = 200.0 + unknowns * (0.06 * math.ceil(atlas.dimension / 16) + 1e-5 * atlas.dimension**2) + state
    return 250.0 + iterations * (150.0 + 0.03 * unknowns + state) + jacobians * jacobian


class Judge:
    """On rank 0: runs the models of one fold."""

    def __init__(self, data: TuningData, truth: Truth, fold: Fold, solver: GaussNewton) -> None:
        self.data, self.fold, self._truth, self._solver = data, fold, truth, solver
        self._model = functools.lru_cache(1)(self._new_model)
        self._continues = fold.in_time or fold.judged is None
        unit = data.metadata.samples.unit()
        self._distances = np.linalg.norm(unit - unit[fold.judged or 0], axis=1)
        replayed = fold.seen if self._continues else sorted(fold.seen, key=self._distances.__getitem__)[:_REPLAYS]
        #: What each clock is fitted to.
        self._replays = {run: truth.signals[run].until(fold.seen_until) for run in replayed}
        for run, seen in self._replays.items() if self._continues else ():
            self._replays[run] = periodic_extension(seen, HORIZON * fold.seen_until) or seen

    @cached_property
    def held_out(self) -> Signals:
        """Where a run starts from another's state, its first third is left for it to settle."""
        assert self.fold.judged is not None
        start = self.fold.seen_until if self.fold.in_time else 0.0 if self.data.in_phase else self.data.end / 3
        return self._truth.signals[self.fold.judged].between(start, self.data.end)

    @property
    def periodic(self) -> bool:
        """Whether all seen runs repeat themselves."""
        return all(true.times[-1] > self.fold.seen_until * (1.0 + 1e-9) for true in self._replays.values())

    def _wander_from(self, start: float) -> float | None:
        run, end = self._truth.signals[0], start + self.data.end - self.fold.seen_until
        if not (repeated := periodic_extension(run.until(start), HORIZON * start)):
            return None
        true = run.between(start, end)
        plain, aligned = fluctuation_errors(repeated, true), waveform_errors(repeated, true, self._truth.period)
        return drift_of(float(plain.max()), float(aligned.max()))

    @property
    def wander(self) -> Wander:
        if not self.fold.in_time:
            return Wander(0.0, 0.0)
        own, *earlier = (self._wander_from(share * self.fold.seen_until) for share in _WANDER_STARTS)
        known = [each for each in (own, *earlier) if each is not None] or [0.0]
        return Wander(own or 0.0, float(np.sqrt(np.mean(np.square(known)))))

    def _new_model(self, atlas: Atlas, sample: Sample) -> ReducedOrderModel:
        problem, span = self.data.restricted(sample.nodes)
        return ReducedOrderModel.on_sample(problem, span.with_charts(atlas), self.fold.metadata(self.data), sample)

    def _run(self, model: ReducedOrderModel, run: int, step: Step, clock: float) -> tuple[Signals, float] | None:
        """Its outputs and its cost, or None after a blow-up."""
        end = (HORIZON * self.fold.seen_until if self._continues else self.data.end) * (1.0 + _MOST_STRETCH)
        stepping = Stepping.fixed(step.scheme, step.dt, end, self._solver)._replace(clock=clock)
        online = OnlineRun(model, self.data.metadata.samples.values[run], stepping)
        if (outcome := run_in_memory(online)).failure:
            return None
        iterations, jacobians, _ = (count / stepping.steps for count in online.solver.counts)
        assert isinstance(online.trial, Atlas)
        cost = step_cost(online.trial, online.solver.unknowns, iterations, jacobians) / step.dt
        return Signals.of(outcome.history, self._truth.names), cost

    def _error(self, ours: Signals, true: Signals) -> float:
        in_phase = self.fold.in_time or self.data.in_phase
        errors = fluctuation_errors(ours, true) if in_phase else waveform_errors(ours, true, self._truth.period)
        return float(errors.max())

    def difference(self, ours: Signals, theirs: Signals) -> float:
        """Between two runs that are judged, in the measure of `Verdict.judged`."""
        return self._error(ours, Signals(self.held_out.times, theirs.at(self.held_out.times)))

    def _clocks(self, ours: dict[int, Signals]) -> dict[int, float]:
        """A run that is left out takes its neighbours', weighted by their nearness."""
        if not self.data.autonomous:
            return dict.fromkeys(ours, 1.0)
        fitted = {run: true.between(0.0, math.inf) for run, true in self._replays.items()}
        clocks = {run: best_stretch(ours[run], true, _MOST_STRETCH) for run, true in fitted.items()}
        for run in ours.keys() - clocks.keys():
            clocks[run] = float(np.average(list(clocks.values()), weights=1.0 / self._distances[list(clocks)]))
        return clocks

    def verdict(self, atlas: Atlas, sample: Sample, step: Step, clocks: dict[int, float] | None = None) -> Verdict:
        """Without `clocks` they are fitted. A run at the time c t then stands for one with the clock c at t."""
        fold, model, ours, costs = self.fold, self._model(atlas, sample), {}, []
        for run in dict.fromkeys([*([] if fold.judged is None else [fold.judged]), *self._replays]):
            if not (result := self._run(model, run, step, clocks[run] if clocks else 1.0)):
                return _BLOWN_UP
            ours[run] = result[0]
            costs.append(result[1])
        if not clocks:
            clocks = self._clocks(ours)
            ours = {run: signals._replace(times=signals.times / clocks[run]) for run, signals in ours.items()}

        def worst(start: float, end: float) -> float:
            parts = [(ours[run], true.between(start, end)) for run, true in self._replays.items()]
            return max((float(fluctuation_errors(a, b).max()) for a, b in parts if len(b.times)), default=0.0)

        replay, continued = worst(0.0, fold.seen_until), worst(fold.seen_until, math.inf)
        if fold.judged is None:
            return Verdict(replay, continued, 0.0, 0.0, {}, clocks, float(np.mean(costs)), ours[0])
        signals, true, period = ours[fold.judged], self.held_out, self._truth.period
        judged, aligned = self._error(signals, true), float(waveform_errors(signals, true, period).max())
        statistics = {name: float(each.max()) for name, each in statistics_errors(signals, true, period).items()}
        return Verdict(replay, continued, judged, aligned, statistics, clocks, float(np.mean(costs)), signals)

    def _projection_error(self, atlas: Atlas, run: int, start: float, end: float) -> float:
        times, path = self.data.runs[run]
        chosen = np.flatnonzero((times >= start) & (times <= end))
        chosen = chosen[:: -(-len(chosen) // _MOST_PROJECTED)]
        ours = self._truth.measured(run, times[chosen], atlas.projection(path[chosen]))
        errors = fluctuation_errors(ours, Signals(ours.times, self._truth.signals[run].at(ours.times)))
        return float(np.nan_to_num(errors, nan=math.inf).max())

    def projection_errors(self, atlas: Atlas) -> tuple[float, float]:
        """Of the outputs of seen snapshots on an atlas, and of held-out ones: about the least that its models have."""
        assert self.fold.judged is not None
        seen = max(self._projection_error(atlas, run, 0.0, self.fold.seen_until) for run in self._replays)
        return seen, self._projection_error(atlas, self.fold.judged, self.held_out.times[0], math.inf)
