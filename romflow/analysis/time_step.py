"""Choosing a reduced model's time step from the snapshots and the basis alone.

Two errors shorten or turn each step's increment. The basis misses the fraction mu of it, and so follows the true path
too slowly by 1 - sqrt(1 - mu^2), whatever the step. The integrator's own error grows with the step. Below the step at
which they are equal, refining gains nothing, and LSPG only loses the damping that keeps it from Galerkin's instability.
"""

from typing import Any, NamedTuple

import numpy as np

from romflow.analysis.projection import Projection
from romflow.analysis.spectra import periodogram
from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.stepping.march import Level, march
from romflow.stepping.schemes import Scheme
from romflow.stepping.stages import CoupledStages, Point, Stage

# The candidates, as multiples of the full model's step.
_MULTIPLES = np.unique([2.0**power * factor for power in range(10) for factor in (1.0, 1.5)])
FEWEST_SNAPSHOTS = 8
# No run is crossed in fewer steps.
_FEWEST_STEPS = 10
# However poor the basis, the integrator may not err by more: beyond that a step no longer resolves the motion.
_LARGEST_ERROR = 0.1
# The integrator's error is the mean over this many steps.
_TRIAL_STEPS = 6


class TimeStepAdvice(NamedTuple):
    dt: float
    reason: str


class _Oscillators:
    """The `Model` of dx/dt = i omega x, for many omega at once."""

    def __init__(self, omegas: Floats) -> None:
        self._rates: Any = 1j * omegas

    def velocity(self, point: Point) -> Floats:
        return self._rates * point.coordinates

    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        base = sum((factor * self.velocity(point) for factor, point in stage.known), stage.base)
        return base / (1.0 - stage.weight * self._rates)

    def solve_coupled(self, stages: CoupledStages, guess: Floats) -> Floats:
        matrices = np.eye(len(guess)) - stages.dt * self._rates[:, None, None] * stages.a
        return stages.start * (1.0 + stages.dt * self._rates * np.linalg.inv(matrices).sum(axis=2).T)


def integration_error(scheme: Scheme, dt: float, omegas: Floats, power: Floats) -> float:
    """The scheme's error in a step, relative to the increment, for a velocity with this `power` at each frequency."""
    start = Level(0, 0.0, [np.exp(-1j * omegas * dt * age) for age in range(scheme.levels)])
    *_, last = march(_Oscillators(omegas), scheme, dt, start, _TRIAL_STEPS)
    errors = np.abs(last.past[0] - np.exp(1j * omegas * last.time)) / np.where(omegas > 0.0, omegas * last.time, 1.0)
    return float(np.sqrt(power @ errors**2 / (power.sum() or 1.0)))


def advise(projection: Projection, modes: int, scheme: Scheme, smallest: float) -> TimeStepAdvice:
    """The largest step at which the integrator errs less than the leading `modes` do, and no less than `smallest`.

    That is the full model's step, below which the snapshots say nothing.
    """
    if scheme.explicit:
        raise InputError(
            "an explicit scheme's step is limited by stability, which snapshots do not show: give a number"
        )
    runs = [(times, path[:, :modes]) for times, path in projection.runs() if len(times) >= FEWEST_SNAPSHOTS]
    if not runs:
        raise InputError(f"choosing the time step takes a run of at least {FEWEST_SNAPSHOTS} snapshots")
    spectra = [periodogram(np.diff(path, axis=0), 1 / (t[1] - t[0]), "hann", detrend=False, axis=0) for t, path in runs]
    omegas = 2.0 * np.pi * np.concatenate([frequencies for frequencies, _ in spectra])
    power = np.concatenate([density.sum(axis=1) for _, density in spectra])
    errors, longest = projection.increment_errors(), min(t[-1] - t[0] for t, _ in runs) / _FEWEST_STEPS

    def compare(dt: float) -> tuple[float, float, float]:
        missed = float(np.interp(np.log(dt), np.log(errors.steps), errors.overall[:, modes - 1]))
        return missed, 1.0 - np.sqrt(1.0 - missed**2), integration_error(scheme, dt, omegas, power)

    multiple = 1.0
    for candidate in _MULTIPLES[1:]:
        _, loss, error = compare(candidate * smallest)
        if error > min(loss, _LARGEST_ERROR) or candidate * smallest > longest:
            break
        multiple = float(candidate)
    missed, loss, own = compare(multiple * smallest)
    reason = f"{modes} modes miss {missed:.2%} of a step's change, which shortens it by {loss:.2%}; "
    if own > min(loss, _LARGEST_ERROR):
        reason += f"the integrator errs by {own:.2%} already at the full model's step, and snapshots show nothing finer"
    elif error > min(loss, _LARGEST_ERROR):
        reason += (
            f"the integrator errs by {own:.2%} at {multiple:g} times the full model's step, and by {error:.2%} at "
            f"{candidate:g} times"
        )
    else:
        reason += f"the integrator errs by only {own:.2%}, but a larger step would leave under {_FEWEST_STEPS} steps"
    return TimeStepAdvice(float(f"{multiple * smallest:.12g}"), reason)
