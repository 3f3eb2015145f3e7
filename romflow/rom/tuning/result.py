"""What self-tuning gives, and what it says of it."""

import math
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from romflow.analysis.histories import History
from romflow.errors import InputError
from romflow.rom.hyper.interface import Sample
from romflow.rom.offline.training import MethodResult
from romflow.rom.parameters import ParameterSamples, Values
from romflow.rom.trial.atlas import Atlas
from romflow.rom.tuning.forecast import FOLLOWED, Forecast

# With fewer periods than this in the run, the basis that is validated has not seen two.
_FEW_PERIODS = 2.9
# A run whose novelty grows faster than this has not settled.
_DRIFTING = 0.5
_FADING = 2.0


class TrialRow(TypedDict):
    """One choice of settings. The `error` is on the held-out data, and None after a blow-up."""

    trial_map: str
    modes: int  #: the unknowns of a step
    bases: int
    sample_nodes: int  #: of one basis
    scheme: str
    dt: float
    error: float | None


class ErrorSplit(TypedDict):
    """The parts of the error on the held-out data. They need not add up, and are None where a run has blown up."""

    projection: float | None  #: of those snapshots themselves onto the trial map
    basis: float | None  #: the error at half the step or at the full model's, on the largest sample
    step: float | None  #: the change from that run to one at the chosen step
    sample: float | None  #: and from that to one on the chosen sample


class Tuning(TrialRow):
    """The final model's settings, and the evidence for them. The `error` and the `split` are the `winner`'s."""

    accuracy: float
    asked_modes: int | None  #: the `modes` are fewer if the snapshots do not have so many
    reached: bool
    expected_error: float  #: of a run up to the `horizon`, at the worst point within the ranges
    horizon: float
    clocks: list[float]  #: at each training point
    outputs: list[str]  #: those that count
    forecast: dict[str, Any]  #: the fields of `Forecast`
    winner: TrialRow  #: the trial that won, whose sample or step the final model may have refined
    left_out: list[float]  #: its error at each run that was left out
    split: ErrorSplit
    trials: list[TrialRow]
    advice: NotRequired[str]


class TunedModel(NamedTuple):
    atlas: Atlas  #: at no nodes
    sample: Sample
    tuning: Tuning

    @property
    def result(self) -> MethodResult:
        nodes, error, passed = self.tuning["sample_nodes"], self.tuning["expected_error"], self.tuning["reached"]
        return MethodResult(sample_nodes=nodes, digest=self.sample.digest, error=error, passed=passed)


class Expectation(TypedDict):
    """What a run of a tuned model says of its own error."""

    expected_error: float
    followed_until: float
    expected_statistics: dict[str, float]


def tuned_modes(tuning: Tuning, modes: int | None, name: str) -> int:
    """The unknowns with which the model runs when it is given so many `modes`, which messages call by the `name`."""
    if not modes or modes in (tuning["modes"], tuning["asked_modes"]):
        return tuning["modes"]
    if modes > tuning["modes"] or tuning["trial_map"] == "rbf":
        raise InputError(
            f"{name} is {modes}, but the model is tuned for {tuning['modes']}: train again with that number"
        )
    return modes


def clock_at(tuning: Tuning, samples: ParameterSamples, values: Values) -> float:
    """Interpolated between the training points, and never beyond their values."""
    clocks = np.array(tuning["clocks"])
    return float(np.clip(samples.interpolate(clocks, values), min(clocks), max(clocks)) if values else clocks[0])


def expectation(tuning: Tuning, samples: ParameterSamples, values: Values, end: float, history: History) -> Expectation:
    """For a run up to `end` at some `values` of the parameters, which has given this `history`."""
    forecast = Forecast(**tuning["forecast"])
    distance, fading = samples.distance(values), forecast.fading(history)
    return Expectation(
        expected_error=forecast.expected_error(end, distance, fading),
        followed_until=forecast.followed_until(distance, fading),
        expected_statistics=forecast.statistics,
    )


def choice_words(row: TrialRow) -> str:
    kinds = {"affine": "one basis", "local": f"{row['bases']} local bases", "rbf": "a manifold"}
    return (
        f"{kinds[row['trial_map']]} of {row['modes']} modes on {row['sample_nodes']} sample nodes, "
        f"with {row['scheme']} at a step of {row['dt']:g}"
    )


def expectation_words(expected: Expectation) -> str:
    """Beyond the time for which the signal can be followed, they speak of its statistics."""
    if expected["expected_error"] <= FOLLOWED:
        return f"expected error of the worst output: {expected['expected_error']:.1%}"
    until = f"beyond time {expected['followed_until']:.3g}" if expected["followed_until"] else "here"
    return (
        f"the signal cannot be followed {until}; expected errors: {statistics_words(expected['expected_statistics'])}"
    )


def statistics_words(errors: dict[str, float]) -> str:
    return (
        f"{errors['mean']:.1%} in the mean, {errors['rms']:.1%} in the rms and {errors['spectrum']:.1%} in the spectrum"
    )


def _split_words(split: ErrorSplit) -> str:
    parts = {name: "an unknown share" if error is None else f"{error:.1%}" for name, error in split.items()}
    return (
        f"the basis gives {parts['basis']} ({parts['projection']} by projection alone), the step {parts['step']} and "
        f"the sample {parts['sample']}"
    )


def report_lines(tuning: Tuning) -> list[str]:
    """What was validated, what was made of it, and what it promises if it reaches the accuracy."""
    others = ", ".join(f"{error:.1%}" for error in tuning["left_out"][1:])
    lines = [
        f"the best trial has {choice_words(tuning['winner'])}",
        f"on held-out data it errs by {tuning['error']:.1%}: {_split_words(tuning['split'])}",
        f"there, its statistics err by {statistics_words(tuning['forecast']['statistics'])}",
        *[f"at other runs that are left out it errs by {others}"] * bool(others),
        f"the model, from all data, has {choice_words(tuning)}",
    ]
    promise = f"expect {tuning['expected_error']:.1%} up to time {tuning['horizon']:g}"
    return lines + [f"{promise}, within the accuracy of {100 * tuning['accuracy']:.3g}%"] * tuning["reached"]


def _cause(tuning: Tuning, period: float, fading: float) -> str:
    forecast, split, expected = Forecast(**tuning["forecast"]), tuning["split"], tuning["expected_error"]
    periods, waveform = forecast.trained_until / period, expected * math.sqrt(1.0 - forecast.drift**2)
    longer = f"train on a longer run, at least to time {max(2.0 * forecast.trained_until, 4.0 * period):.3g}"
    if expected <= FOLLOWED and (split["step"] or 0.0) > max(split["basis"] or 1.0, split["sample"] or 0.0):
        return "Most of it comes from the time step: fix no step or scheme, or store snapshots more often"
    if forecast.left_out:
        return "The flow changes too much between the training points: add more of them, or narrow the ranges"
    if fading > _FADING:
        return (
            "The fluctuation dies out, so that little of it is left to predict: replay the run, or solve it as steady"
        )
    if periods < _FEW_PERIODS:
        return f"The run is too short, with {periods:.1f} of its slowest periods: {longer}"
    if waveform <= tuning["accuracy"]:
        return (
            "That is mostly a drift of the phase, as where the flow's own period wanders: the waveform alone errs by "
            f"{waveform:.1%}. To average over more periods, {longer}"
        )
    if forecast.growth > _DRIFTING:
        return f"The flow has not settled, and keeps leaving the states that it has shown: start later, or {longer}"
    if expected > FOLLOWED:
        return f"The flow does not repeat itself, as if it were chaotic. For better statistics, {longer}"
    return f"The end of the run holds states that its start lacks: start later, or {longer}"


def shortfall(tuning: Tuning, period: float, fading: float) -> str:
    """Why the accuracy is not reached, and what would help, for the signals' `period` and their `Forecast.fading`."""
    outcome = f"expect {tuning['expected_error']:.1%}"
    if tuning["expected_error"] > FOLLOWED:
        errors = statistics_words(tuning["forecast"]["statistics"])
        where = "between the training points" if tuning["left_out"] else "beyond the training data"
        outcome = f"the signal is lost {where}; expect errors of {errors}"
    wanted = f"{100 * tuning['accuracy']:.3g}%"
    return f"these data cannot promise an accuracy of {wanted}: {outcome}. {_cause(tuning, period, fading)}"
