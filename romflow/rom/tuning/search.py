"""The search for the cheapest settings that meet an accuracy on held-out data, and the final model with them.

For each candidate trial map it finds the largest step on a large sample, and then the smallest sample at that step.
The final model is fitted to all data with the winner's settings, and checked again. All ranks fit the samples. Rank 0
runs the models, which are too small to share, and all ranks take the same decisions from its verdicts.
"""

import functools
import logging
import math
from collections.abc import Iterator

import numpy as np

from romflow.analysis.histories import finite
from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.rom.trial.atlas import Atlas
from romflow.rom.tuning.candidates import EQUAL, Candidate, Request, Shape, candidates
from romflow.rom.tuning.folds import Fold, Truth, TuningData, everything, validation_folds
from romflow.rom.tuning.forecast import Forecast, novelty_growth
from romflow.rom.tuning.ranking import Choice, Ranking, Trained, Trial, carry_over
from romflow.rom.tuning.result import ErrorSplit, TunedModel, Tuning, choice_words, shortfall
from romflow.rom.tuning.samples import fit_samples
from romflow.rom.tuning.trials import HORIZON, Judge, Step, Verdict, drift_of, solver_for
from romflow.stepping.tables import SCHEMES

log = logging.getLogger("romflow")

_SCHEMES = ("bdf3", "bdf2")
# The steps, as multiples of the full model's. No run is crossed in fewer steps than the second.
_STEPS, _FEWEST_STEPS = np.unique([2.0**power * factor for power in range(9) for factor in (1.0, 1.5)]), 24
# At an accuracy of 5%, the first step that is tried turns the quickest output's phase by about this many radians.
_FIRST_PHASE = 0.1
_MOST_REFINEMENTS = 4
# A chart's sample nodes, as multiples of its unknowns or of the second.
_SAMPLES, _FEWEST_UNKNOWNS = (1.5, 2.5, 4.0), 16
# Another trial map is tried only for the chance of this share of the cost, or of the error.
_WORTHWHILE, _MOST_MAPS = 0.8, 3
# The error that stands for a blow-up, where a number is needed.
_BLOWN_UP = 2.0


class _Search:
    def __init__(self, data: TuningData, request: Request) -> None:
        self._data, self._request, self._folds = data, request, validation_folds(data)
        self._truth = functools.cache(lambda: Truth(data))
        self._judges: dict[int | None, Judge] = {}
        fold, samples = self._folds[0], data.metadata.samples
        # That of the point within the ranges that is furthest from the training points.
        self._distance = samples.distance(samples.between(1)[0]) if samples.parameters else 0.0
        self._growth = on_root(data.comm, lambda: novelty_growth(*data.runs[0]) if fold.in_time else 0.0)
        wander, scale = on_root(data.comm, lambda: (self._judge(fold).wander, self._truth().time_scale))
        self._outputs = on_root(data.comm, lambda: self._truth().names)
        self._ranking = Ranking(request.accuracy, carry_over(fold, self._growth, self._distance), wander)

        steps = [float(f"{step:.12g}") for step in data.full_step * _STEPS]
        steps = [dt for dt in steps if dt * _FEWEST_STEPS <= data.end] or steps[:1]
        self._steps = [request.dt] if request.dt else steps
        first = _FIRST_PHASE * scale * (request.accuracy / 0.05) ** 0.5
        self._place = int(np.abs(np.log(np.divide(self._steps, first))).argmin())
        self._first_step = self._steps[self._place]
        self._schemes = [request.scheme] if request.scheme else [(name, SCHEMES[name]) for name in _SCHEMES]

    def _judge(self, fold: Fold) -> Judge:
        """On rank 0."""
        if fold.judged not in self._judges:
            self._judges[fold.judged] = Judge(self._data, self._truth(), fold, solver_for(self._request.accuracy))
        return self._judges[fold.judged]

    def _train(self, shape: Shape, fold: Fold, dt: float, atlas: Atlas | None = None) -> Trained:
        atlas = atlas or on_root(self._data.comm, lambda: shape.fit(self._data, fold))
        counts = [math.ceil(factor * max(atlas.dimension, _FEWEST_UNKNOWNS)) for factor in _SAMPLES]
        return Trained(shape, fold, atlas, fit_samples(self._data, fold, atlas, dt, counts))

    def _verdict(self, choice: Choice, fold: Fold, clocks: dict[int, float] | None = None) -> Verdict:
        self._data.before_work()
        model = choice.trained.atlas, choice.trained.samples[choice.level], choice.step
        return on_root(self._data.comm, lambda: self._judge(fold).verdict(*model, clocks))

    def _try(self, choice: Choice) -> Trial:
        if choice not in self._ranking.trials:
            verdict = self._ranking.add(choice, self._verdict(choice, choice.trained.fold)).verdict
            errors = f"errs by {verdict.replay:.1%} in the replay and {verdict.judged:.1%} on held-out data"
            outcome = errors if math.isfinite(verdict.judged) else "blows up"
            log.info("train: %s: %s", choice_words(choice.row(verdict)), outcome)
        return self._ranking.trials[choice]

    def _best_at(self, trained: Trained, place: int) -> Trial:
        """On the largest sample, with the first scheme that will do or else the best. That one goes first from now."""
        trials = []
        for name, scheme in self._schemes:
            trials.append(self._try(Choice(trained, len(trained.samples) - 1, Step(name, scheme, self._steps[place]))))
            if not self._ranking.is_short(trials[-1]):
                break
        best = min(trials, key=lambda trial: (self._ranking.is_short(trial), trial.total))
        self._schemes.sort(key=lambda each: each[0] != best.choice.step.name)
        return best

    def _descend(self, trained: Trained) -> None:
        ranking, place = self._ranking, self._place
        trial = self._best_at(trained, place)
        while ranking.is_short(trial) and place > max(self._place - _MOST_REFINEMENTS, 0):
            finer = self._best_at(trained, place - 1)
            if not ranking.improves(finer, trial) and math.isfinite(trial.total):
                break
            trial, place = finer, place - 1
        while ranking.passes(trial) and place + 1 < len(self._steps):
            if not ranking.passes(coarser := self._best_at(trained, place + 1)):
                break
            trial, place = coarser, place + 1
        if (winner := ranking.winner) and winner.choice.trained is trained:
            self._place, trial = self._steps.index(winner.choice.step.dt), winner
            while ranking.passes(trial) and trial.choice.level:
                trial = self._try(trial.choice._replace(level=trial.choice.level - 1))

    def _is_worthwhile(self, candidate: Candidate, tried: list[Candidate]) -> bool:
        if not (winner := self._ranking.winner):
            return True
        if winner.replay > self._ranking.wanted_replay:
            return candidate.seen_error < _WORTHWHILE * min(each.seen_error for each in tried)
        if winner.predicted > self._request.accuracy:
            return candidate.held_out_error < _WORTHWHILE * min(each.held_out_error for each in tried)
        # A larger map can pay only by a larger step.
        return candidate.step_cost / max(winner.choice.step.dt, self._first_step) < _WORTHWHILE * winner.verdict.cost

    def _winner(self) -> Trial:
        fold, tried = self._folds[0], list[Candidate]()
        found = on_root(self._data.comm, lambda: candidates(self._judge(fold), self._request, self._ranking.factor))
        for candidate in found:
            if len(tried) < _MOST_MAPS and self._is_worthwhile(candidate, tried):
                self._descend(self._train(candidate.shape, fold, self._steps[self._place], candidate.atlas))
                tried.append(candidate)
        if not (winner := self._ranking.winner):
            raise SolutionError("every model that was tried for rom.accuracy blows up: train on more snapshots")
        return winner

    def _split(self, winner: Trial) -> ErrorSplit:
        """By two more runs: on the largest sample, and on that with half the step or the full model's."""
        trained, _, step = winner.choice
        large = self._try(winner.choice._replace(level=len(trained.samples) - 1))
        fine = large.choice._replace(step=step._replace(dt=max(0.5 * step.dt, min(step.dt, self._data.full_step))))
        known = self._ranking.trials.get(fine)
        refined = known.verdict if known else self._verdict(fine, trained.fold)

        def measure() -> ErrorSplit:
            judge = self._judge(trained.fold)

            def between(ours: Verdict, theirs: Verdict) -> float | None:
                return judge.difference(ours.signals, theirs.signals) if ours.signals and theirs.signals else None

            return ErrorSplit(
                projection=finite(judge.projection_errors(trained.atlas)[1]),
                basis=refined.judged if refined.signals else None,
                step=between(large.verdict, refined),
                sample=between(winner.verdict, large.verdict),
            )

        return on_root(self._data.comm, measure)

    def _final_choices(self, winner: Choice) -> Iterator[Choice]:
        """The winner's settings on all data, then ever safer ones, and last the winner itself.

        The smallest sample that passed has had some luck, which a new fit would not share. So they start with the next.
        """
        trained, step = self._train(winner.trained.shape, everything(self._data), winner.step.dt), winner.step
        top, place = len(trained.samples) - 1, self._steps.index(step.dt)
        yield from (Choice(trained, level, step) for level in range(min(winner.level + 1, top), top + 1))
        yield from (Choice(trained, top, Step(*other, step.dt)) for other in self._schemes if other[0] != step.name)
        yield from (Choice(trained, top, step._replace(dt=dt)) for dt in self._steps[max(place - 2, 0) : place][::-1])
        if winner.trained.fold.in_time:
            yield winner

    def _left_out(self, winner: Trial) -> list[float]:
        """Its error at each run that is left out in turn, if there are several."""
        (trained, level, step), errors = winner.choice, [] if self._folds[0].in_time else [winner.verdict.judged]
        for fold in self._folds[1:]:
            choice = Choice(self._train(trained.shape, fold, step.dt), level, step)
            errors.append(min(self._verdict(choice, fold).judged, _BLOWN_UP))
        return errors

    def _validation(self, verdict: Verdict, left_out: list[float]) -> Forecast:
        """From the winner's `verdict` and its errors at runs that are `left_out`, without the final model's own."""
        fold = self._folds[0]
        error = self._ranking.held_out_error(verdict)
        sizes = on_root(self._data.comm, lambda: self._judge(fold).held_out.sizes.tolist())
        periodic = on_root(self._data.comm, lambda: self._judge(everything(self._data)).periodic)
        return Forecast(
            trained_until=self._data.end,
            horizon=self._data.end * (HORIZON if fold.in_time or periodic else 1.0),
            replay=0.0,
            continued=0.0,
            held_out=error if fold.in_time else 0.0,
            drift=drift_of(1.0, verdict.aligned / (error or 1.0)),
            growth=self._growth,
            left_out=max((e / each.distance for e, each in zip(left_out, self._folds, strict=False)), default=0.0),
            in_phase=self._data.in_phase,
            statistics=verdict.statistics,
            sizes=dict(zip(self._outputs, sizes, strict=True)) if fold.in_time else {},
        )

    def _expected(self, forecast: Forecast, fading: float = 1.0) -> float:
        return forecast.expected_error(forecast.horizon, self._distance, fading)

    def _final(self, winner: Trial, validation: Forecast) -> tuple[Choice, Verdict]:
        """The first that replays and goes on as well as the winner promises, or else about the best."""
        fold, found, accuracy = everything(self._data), list[tuple[float, Choice, Verdict]](), self._request.accuracy
        replay, least = max(self._ranking.wanted_replay, EQUAL * winner.replay), self._expected(validation)
        continued = max(replay, winner.predicted if winner.choice.trained.fold.in_time else math.inf)
        for choice in self._final_choices(winner.choice):
            verdict = self._verdict(choice, fold)
            if set(verdict.clocks.values()) - {1.0}:
                verdict = self._verdict(choice, fold, verdict.clocks)
            expected = self._expected(validation._replace(replay=verdict.replay, continued=verdict.continued))
            excesses = [verdict.replay / replay, min(verdict.continued, _BLOWN_UP) / continued]
            found.append((max(*excesses, expected / accuracy if least < accuracy else 0.0, 1.0), choice, verdict))
            outcome = f"errs by {verdict.replay:.1%} in the replay" if verdict.clocks else "blows up"
            log.info("train: from all data, %s: %s", choice_words(choice.row(verdict)), outcome)
            if found[-1][0] == 1.0:
                return choice, verdict
        if not math.isfinite(best := min(excess for excess, _, _ in found)):
            raise SolutionError("every model for rom.accuracy blows up once it is fitted to all data: add to them")
        return next((choice, verdict) for excess, choice, verdict in found if excess <= EQUAL * best)

    def run(self) -> TunedModel:
        data, winner, accuracy = self._data, self._winner(), self._request.accuracy
        split, left_out = self._split(winner), self._left_out(winner)
        validation = self._validation(winner.verdict, left_out)
        choice, final = self._final(winner, validation)
        assert final.signals
        forecast = validation._replace(replay=final.replay, continued=final.continued)
        fading = forecast.fading(
            {"time": final.signals.times} | dict(zip(self._outputs, final.signals.values, strict=True))
        )
        tuning = Tuning(
            **choice.row(winner.verdict),
            accuracy=accuracy,
            asked_modes=self._request.dimension,
            reached=self._expected(forecast, fading) <= accuracy,
            expected_error=self._expected(forecast, fading),
            horizon=forecast.horizon,
            clocks=[final.clocks[run] for run in range(len(data.runs))],
            outputs=self._outputs,
            forecast=forecast._asdict(),
            winner=winner.choice.row(winner.verdict),
            left_out=left_out,
            split=split,
            trials=[each.choice.row(each.verdict) for each in self._ranking.trials.values()],
        )
        if not tuning["reached"]:
            tuning["advice"] = shortfall(tuning, on_root(data.comm, lambda: self._truth().period), fading)
        return TunedModel(choice.trained.atlas, choice.trained.samples[choice.level], tuning)


def tune(data: TuningData, request: Request) -> TunedModel:
    """Collective. Where the data cannot give the accuracy, the model is about the best that they do give."""
    return _Search(data, request).run()
