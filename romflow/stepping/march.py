"""The one time loop, for the full model and every reduced one."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.stepping.schemes import BackwardDifference, Stage, combination

#: How many past states the first guess of a step is extrapolated from.
LEVELS = 3


class Model(Protocol):
    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        """The coordinates that settle `stage`: that zero its residual, zero a projection of it, or minimise it.

        `guess` is extrapolated and may be invalid. `previous` is valid.
        """


class Level(NamedTuple):
    """All that is needed to go on from a step."""

    step: int
    time: float
    past: Sequence[Floats]  #: the newest coordinates first


def step_count(end: float, dt: float) -> int:
    """The fewest steps that reach `end`, forgiving rounding in the quotient."""
    return math.ceil(end / dt * (1.0 - 1e-12))


def failure_at(step: int, time: float, cause: object) -> SolutionError:
    return SolutionError(f"at time {time:.6g} (step {step}): {cause}")


def march(model: Model, scheme: BackwardDifference, dt: float, start: Level, steps: int) -> Iterator[Level]:
    """Go from `start` up to step number `steps`, and yield after each step."""
    past = list(start.past)
    for step in range(start.step + 1, steps + 1):
        time = step * dt
        guess = combination([(-1) ** k * math.comb(len(past), k + 1) for k in range(len(past))], past)
        try:
            state = model.solve(scheme.stage(past, dt, time), guess, past[0])
        except SolutionError as error:
            raise failure_at(step, time, error) from None
        past = [state, *past[: LEVELS - 1]]
        yield Level(step, time, past)
