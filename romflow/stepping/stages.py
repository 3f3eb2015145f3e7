"""The residuals that a scheme states, and what a model must do with them."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from romflow.arrays import Floats


class Point(NamedTuple):
    """A model's coordinates at a time."""

    coordinates: Floats
    time: float


def remembering(function: Callable[[Point], Floats]) -> Callable[[Point], Floats]:
    """`function`, with its last few results kept: a multistep scheme asks for the same rate in several steps."""
    recent: deque[tuple[Point, Floats]] = deque(maxlen=6)

    def remembered(point: Point) -> Floats:
        for known, result in recent:
            if known.coordinates is point.coordinates and known.time == point.time:
                return result
        recent.append((point, function(point)))
        return recent[-1][1]

    return remembered


class Stage(NamedTuple):
    """The residual r(x) = inertia * (x - base) - weight * f(x, time) - sum of factor * f(point) over `known`.

    A steady problem has no inertia. The known rates are kept apart from `base`, since they leave a trial space.
    """

    base: Floats
    weight: float
    time: float
    inertia: float = 1.0
    known: Sequence[tuple[float, Point]] = ()

    def residual(self, state: Floats, rate: Floats) -> Floats:
        """Once a model has added the known rates to `base`."""
        return self.inertia * (state - self.base) - self.weight * rate


class CoupledStages(NamedTuple):
    """The residuals r_i(u) = u_i - start - dt * f(start + sum over j of a_ij (u_j - start), times_i).

    The unknown u_i is start + dt * w_i for the stage's velocity w_i, so r_i is dt times the paper's residual.
    """

    start: Floats
    a: Floats
    dt: float
    times: Floats

    def states(self, unknowns: Floats) -> Floats:
        """(stages, ...) the arguments of f."""
        return self.start + np.tensordot(self.a, unknowns - self.start, 1)


class Model(Protocol):
    """The full model zeroes residuals, Galerkin zeroes their projection, and LSPG minimises their weighted norm.

    Each method raises a `SolutionError` for a state that is not valid. Coordinates are never changed in place.
    """

    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        """The coordinates that settle `stage`. `guess` is extrapolated and may be invalid. `previous` is valid."""

    def solve_coupled(self, stages: CoupledStages, guess: Floats) -> Floats:
        """(stages, ...) the unknowns that settle all stages together."""

    def velocity(self, point: Point) -> Floats:
        """The rate of change of the coordinates that settles w - f(point): an explicit stage."""


def combination(factors: Sequence[float] | Floats, states: Sequence[Floats]) -> Floats:
    """The sum of factors times states, as far as there are both."""
    result = np.zeros_like(states[0])
    for factor, state in zip(factors, states, strict=False):
        if factor:
            result += factor * state
    return result


def extrapolation(past: Sequence[Floats], ahead: float) -> Floats:
    """The polynomial through up to three equally spaced states, the newest first, so many steps `ahead` of it."""
    ages = range(min(len(past), 3))
    return combination([math.prod([(ahead + j) / (j - k) for j in ages if j != k]) for k in ages], past)
