"""The one time loop, for the full model and every reduced one."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.stepping.schemes import Scheme, Step
from romflow.stepping.stages import Model
from romflow.stepping.tables import starter

# First guesses are extrapolated from this many past states.
_FEWEST_LEVELS = 3


class Level(NamedTuple):
    """The first three entries are all that is needed to go on from a step."""

    step: int
    time: float
    past: Sequence[Floats]  #: the newest coordinates first
    taken: Step | None = None


def step_count(end: float, dt: float) -> int:
    """The fewest steps that reach `end`, forgiving rounding in the quotient."""
    return math.ceil(end / dt * (1.0 - 1e-12))


def failure_at(step: int, time: float, cause: object) -> SolutionError:
    return SolutionError(f"at time {time:.6g} (step {step}): {cause}")


def march(model: Model, scheme: Scheme, dt: float, start: Level, steps: int) -> Iterator[Level]:
    """Go from `start` up to step number `steps`, and yield after each step."""
    past = list(start.past)
    for step in range(start.step + 1, steps + 1):
        try:
            taken = (scheme if len(past) >= scheme.levels else starter(scheme)).step(model, past, dt, step)
        except SolutionError as error:
            raise failure_at(step, step * dt, error) from None
        past = [taken.state, *past[: max(scheme.levels, _FEWEST_LEVELS) - 1]]
        yield Level(step, step * dt, past, taken)
