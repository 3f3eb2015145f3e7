"""A reduced model: each stage's weighted residual is minimised over a trial space by Gauss-Newton."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.rom.residual import Evaluation, ReducedResidual
from romflow.rom.space import TrialSpace
from romflow.rom.weighting import Weighting
from romflow.stepping.stages import CoupledStages, Point, Stage
from romflow.system import System

# Relative to the state, updates below this are rounding.
_ROUNDING = 1e-13
# The Jacobian is renewed when an update is more than this fraction of the one before,
_SLOW = 0.5
# or when the iterate has left the guess by more than this fraction of the step.
_FAR = 0.25
# The next update is predicted from the last measured ratio of two updates, which is taken to be no better than this,
_BEST_CONTRACTION = 0.02
# and is raised by this factor in each step, so that it is measured again in time.
_DOUBT = 1.25
# At a minimum on a kink of an upwind switch the updates never vanish. The iteration ends there once so many in a row
# have not shrunk, if they are below this fraction of the step.
_CIRCLING, _KINK_TOLERANCE = 8, 0.01
# Failing that, the best iterate stands if the second half of the iterations has lowered the residual by less than this.
_FLAT = 1e-3
_SINGLE_PRECISION_TOLERANCE = 1e-5
# A conservative model balances each stage to this fraction of what the domain holds, or to the second if it stalls.
_BALANCE_TOLERANCE, _LARGEST_IMBALANCE = 1e-14, 1e-10


class GaussNewton(NamedTuple):
    #: A stage is solved when the next update would be less than this fraction of the change since the previous step.
    tolerance: float
    #: For how many steps J Phi is kept unless the iteration asks for a new one. With 0 every iteration has its own.
    jacobian_steps: int
    max_iterations: int = 50
    #: Whether the minimum is sought among the states that balance the conserved variables over the whole domain.
    conservative: bool = False

    @property
    def precision(self) -> type:
        """Of the modes and the weighting. They only multiply increments, so single suits any loose tolerance."""
        return np.float32 if self.tolerance >= _SINGLE_PRECISION_TOLERANCE and not self.conservative else np.float64


class Iteration(NamedTuple):
    """What training sees of one iteration: each stage's scaled residual and its Jacobian."""

    residuals: list[Floats]  #: (rows, variables)
    jacobians: list[Floats]  #: (rows, variables, unknowns)
    update: Floats  #: (unknowns,)


def _secant_relaxation(relaxation: float, last_update: Floats, update: Floats) -> float:
    """Aitken's factor for the next update.

    Plain Gauss-Newton crawls or cycles where the minimum's residual is large, or lies on a kink of an upwind switch.
    """
    change = last_update - update
    along = float(last_update @ change)
    return min(max(relaxation * along / float(change @ change), 0.1 * relaxation), 2.0) if along > 0.0 else relaxation


class ReducedModel:
    """A `Model` whose coordinates are those of `space`, the same on every rank.

    Residuals are divided by the space's scales before the `weighting`. `space` must hold all the system's nodes, in
    their order.

    Attributes:
        left_over: the norm of the last stage's residual over its weight: the part of f that the model does not follow.
        imbalance: the largest that a conservative model has left in a stage, or per unit time in an explicit one.
    """

    def __init__(self, system: System, space: TrialSpace, weighting: Weighting, settings: GaussNewton) -> None:
        self._residual = ReducedResidual(system, space, weighting, settings.precision, settings.conservative)
        self._settings, self._size = settings, space.size
        self._overdetermined = weighting.columns is None or weighting.columns.shape[1] > space.size
        self._prepared_for: object = None
        self._age, self._contraction = 0, 1.0
        self.iterations = self.jacobians = 0
        self.left_over = self.imbalance = 0.0
        self.observer: Callable[[Iteration], None] | None = None
        self.warm_up = self._residual.warm_up

    def work(self) -> dict[str, int]:
        return {"gauss_newton_iterations": self.iterations, "jacobians": self.jacobians}

    def velocity(self, point: Point) -> Floats:
        velocity = self._residual.velocity(point)
        self.left_over = self._residual.left_over
        if self._residual.misses is not None:
            self.imbalance = max(self.imbalance, self._residual.imbalance(self._residual.misses))
        return velocity

    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        self._residual.pose(stage)
        return self._minimise((stage.weight, stage.inertia), guess, previous)

    def solve_coupled(self, stages: CoupledStages, guess: Floats) -> Floats:
        self._residual.pose(stages)
        kind = (stages.dt, stages.a.tobytes())
        return self._minimise(kind, guess.ravel(), np.tile(stages.start, len(guess))).reshape(guess.shape)

    def _linearise(self, kind: object, at: Evaluation) -> None:
        self._jacobians = self._residual.jacobians(at)
        self._least_squares = self._residual.least_squares(self._jacobians)
        self._prepared_for, self._age = kind, 0
        self.jacobians += 1

    def _minimise(self, kind: tuple[float, object], guess: Floats, previous: Floats) -> Floats:
        """`kind` starts with the stage's weight, and says which stages may share a Jacobian."""
        coordinates, size = self._iterate(kind, guess, previous)
        self.left_over = size / (abs(kind[0]) * math.sqrt(len(guess) / self._size))
        return self._balanced(kind, coordinates) if self._settings.conservative else coordinates

    def _iterate(self, kind: object, guess: Floats, previous: Floats) -> tuple[Floats, float]:
        """The minimiser, and the size of the residual that it leaves."""
        settings, residual = self._settings, self._residual
        self._age += 1
        self._contraction = min(_DOUBT * self._contraction, 1.0)
        renew = self._age >= settings.jacobian_steps or kind != self._prepared_for
        coordinates, anchor, retreat = guess, guess, previous
        last_update, last_size, relaxation, defect = None, math.inf, 1.0, None
        lengths: list[float] = []
        visited: list[tuple[Floats, float]] = []
        for _ in range(settings.max_iterations):
            self.iterations += 1
            at = residual.evaluate(coordinates)
            if not math.isfinite(at.size):
                defect = residual.defect(at) or defect
                coordinates, renew = 0.5 * (coordinates + retreat), True
                continue
            if renew:
                self._linearise(kind, at)
                anchor = coordinates
            update, size = self._least_squares.solve(*residual.weighted(at.residuals))
            visited.append((coordinates, size))
            if size > last_size * (1.0 + 1e-6):
                coordinates = 0.5 * (coordinates + retreat)
                continue
            if self.observer:
                self.observer(Iteration(at.residuals, self._jacobians, update))

            length, slow = float(np.linalg.norm(update)), False
            if last_update is not None:
                self._contraction = min(max(length / float(np.linalg.norm(last_update)), _BEST_CONTRACTION), 1.0)
                slow = self._contraction > _SLOW
                if renew and (slow or relaxation != 1.0):
                    relaxation = _secant_relaxation(relaxation, last_update, update)
            # Only a Jacobian from this very point promises that the residual falls, and only without constraints.
            retreat, last_update = coordinates, update
            last_size = size if renew and not settings.conservative else math.inf
            coordinates = coordinates + relaxation * update
            step = np.linalg.norm(coordinates - previous)
            lengths.append(length)
            circling = min(lengths[-_CIRCLING:]) > 0.9 * min(lengths[:-_CIRCLING], default=math.inf)
            converged = relaxation * self._contraction * length <= settings.tolerance * step
            rounding = _ROUNDING * (residual.origin_size + np.linalg.norm(coordinates))
            if converged or length <= rounding or (circling and length <= _KINK_TOLERANCE * step):
                # GNAT's weighting estimates the whole residual from a sample. Galerkin's would leave nothing.
                return coordinates, max(at.size, size)
            far = bool(np.linalg.norm(coordinates - anchor) > _FAR * step)
            renew = settings.jacobian_steps == 0 or slow or far or relaxation != 1.0

        sizes = [size for _, size in visited]
        if (
            len(sizes) == settings.max_iterations
            and self._overdetermined
            and min(sizes) > (1.0 - _FLAT) * min(sizes[: len(sizes) // 2 + 1])
        ):
            return visited[int(np.argmin(sizes))]
        raise SolutionError(
            defect
            or f"no convergence in {settings.max_iterations} Gauss-Newton iterations; the residual is largest at "
            f"{residual.worst_place(at)}"
        )

    def _balanced(self, kind: object, coordinates: Floats) -> Floats:
        """Newton's method on the balances alone, by the changes that disturb the residual least."""
        residual, last = self._residual, math.inf
        for _ in range(self._settings.max_iterations):
            at = residual.evaluate(coordinates)
            weighted, misses = residual.weighted(at.residuals)
            assert misses is not None
            worst = residual.imbalance(misses)
            if worst <= _BALANCE_TOLERANCE or (worst <= _LARGEST_IMBALANCE and worst > _SLOW * last):
                self.imbalance = max(self.imbalance, worst)
                return coordinates
            if not math.isfinite(at.size):
                break
            if worst > _SLOW * last:
                self._linearise(kind, at)
            coordinates, last = coordinates + self._least_squares.solve(np.zeros_like(weighted), misses)[0], worst
        raise SolutionError(residual.defect(at) or f"no state in the trial space balances: {worst:.2g} is left")
