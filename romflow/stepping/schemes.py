"""Time integration schemes as tables of coefficients. A scheme states the residual of a step; a model solves it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats


class Stage(NamedTuple):
    """The residual r(x) = inertia * (x - base) - weight * f(x, time). A steady problem has no inertia."""

    base: Floats
    weight: float
    time: float
    inertia: float = 1.0

    def residual(self, state: Floats, rate: Floats) -> Floats:
        return self.inertia * (state - self.base) - self.weight * rate


def combination(factors: Sequence[float], states: Sequence[Floats]) -> Floats:
    """The sum of factors times states, as far as there are factors."""
    result = np.zeros_like(states[0])
    for factor, state in zip(factors, states, strict=False):
        result += factor * state
    return result


class BackwardDifference(NamedTuple):
    """sum over j of alpha[j] x^(n-j) = dt * beta * f(x^n), with alpha[0] = 1.

    `starter` takes the steps for which there are too few past states.
    """

    alpha: tuple[float, ...]
    beta: float
    starter: BackwardDifference | None = None

    def stage(self, past: Sequence[Floats], dt: float, time: float) -> Stage:
        """The stage whose solution is the state at `time`. `past` has the newest state first."""
        if self.starter and len(past) < len(self.alpha) - 1:
            return self.starter.stage(past, dt, time)
        return Stage(combination([-alpha for alpha in self.alpha[1:]], past), self.beta * dt, time)


BDF1 = BackwardDifference((1.0, -1.0), 1.0)
BDF2 = BackwardDifference((1.0, -4.0 / 3.0, 1.0 / 3.0), 2.0 / 3.0, starter=BDF1)
SCHEMES = {"bdf1": BDF1, "bdf2": BDF2}
