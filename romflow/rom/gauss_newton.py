"""The reduced model of a time step: y = argmin |A r(g(y))| for each stage, by the Gauss-Newton method.

Each iteration solves the linear least-squares problem min |A J g' dy + A r| (Carlberg, Bou-Mosleh and Farhat,
"Efficient non-linear model reduction via a least-squares Petrov-Galerkin projection and compressive tensor
approximations", Int. J. Numer. Methods Eng. 86 (2011) 155-181).
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.rom.inner_product import InnerProduct
from romflow.rom.residual import Evaluation, ReducedResidual
from romflow.rom.trial.interface import TrialMap
from romflow.rom.weighting import Weighting
from romflow.stepping.stages import CoupledStages, Point, Stage
from romflow.system import System

DEFAULT_TOLERANCE = 1e-3
# Relative to the state, updates below this are rounding.
_ROUNDING = 1e-13
# The Jacobian is renewed when an update is more than this fraction of the one before,
_SLOW = 0.5
# or when the iterate has left the guess by more than this fraction of the step.
_FAR = 0.25
# The contraction estimate is the last measured ratio of two updates. It is taken to be no better than this,
_BEST_CONTRACTION = 0.02
# and is raised by this factor in each step, so that it is measured again in time.
_CONTRACTION_GROWTH = 1.25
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

    @classmethod
    def for_method(
        cls,
        method: str,
        tolerance: float = DEFAULT_TOLERANCE,
        jacobian_steps: int | None = None,
        conservative: bool = False,
    ) -> "GaussNewton":
        """With the defaults of a method. Only LSPG can be conservative, and its test basis must be kept fresh."""
        lspg = method == "lspg"
        kept = (1 if lspg else 8) if jacobian_steps is None else jacobian_steps
        return cls(tolerance, kept, conservative=conservative and lspg)

    @property
    def precision(self) -> type:
        """Of the tangent and the weighting. They only multiply increments, so single suits any loose tolerance."""
        return np.float32 if self.tolerance >= _SINGLE_PRECISION_TOLERANCE and not self.conservative else np.float64


class Iteration(NamedTuple):
    """What training sees of one iteration: each stage's residual and its Jacobian, in the weighting's metric."""

    residuals: list[Floats]  #: (rows, variables)
    jacobians: list[Floats]  #: (rows, variables, unknowns)
    update: Floats  #: (unknowns,)


class _Stagnation:
    """Finds a minimum on a kink of an upwind switch, at which the updates never vanish.

    The iteration has stagnated there if its updates are small against the step and have stopped shrinking. Failing
    that, it has if all iterations are used up and the second half of them has hardly lowered the residual.
    """

    _WINDOW, _SHRINKING, _SMALL, _FLAT = 8, 0.9, 0.01, 1e-3

    def __init__(self, iterations: float) -> None:
        self._iterations = iterations
        self._lengths: list[float] = []
        self._visited: list[tuple[Floats, float]] = []

    def visit(self, coordinates: Floats, residual_norm: float) -> None:
        self._visited.append((coordinates, residual_norm))

    def update(self, length: float, step: float) -> bool:
        """Note an update of this `length`. Returns whether the iteration has stagnated with it."""
        self._lengths.append(length)
        recent, earlier = self._lengths[-self._WINDOW :], self._lengths[: -self._WINDOW]
        return min(recent) > self._SHRINKING * min(earlier, default=math.inf) and length <= self._SMALL * step

    def minimum(self) -> tuple[Floats, float] | None:
        """After the last iteration: its coordinates and residual norm, or None if the residual is not flat."""
        norms = [residual_norm for _, residual_norm in self._visited]
        if len(norms) < self._iterations:
            return None
        flat = min(norms) > (1.0 - self._FLAT) * min(norms[: len(norms) // 2 + 1])
        return self._visited[int(np.argmin(norms))] if flat else None


def stall_warning(work: Mapping[str, Any]) -> str | None:
    """For a run with these counts of its `work`, if any of its stages has stagnated."""
    if not (count := work.get("stagnations")):
        return None
    return (
        f"the Gauss-Newton iteration stalled short of its tolerance in {count:.0f} stage{'s' * (count > 1)}, as "
        "on a kink of the equations, and its result was kept: check it with more modes or another time step"
    )


def _aitken_relaxation(relaxation: float, last_update: Floats, update: Floats) -> float:
    """Aitken's factor for the next update.

    Plain Gauss-Newton crawls or cycles where the minimum's residual is large, or lies on a kink of an upwind switch.
    """
    change = last_update - update
    along = float(last_update @ change)
    return min(max(relaxation * along / float(change @ change), 0.1 * relaxation), 2.0) if along > 0.0 else relaxation


class ReducedModel:
    """A `Model` whose coordinates are those of a trial map, the same on every rank.

    Args:
        trial: at all the system's nodes, in their order.
        product: the inner product at the system's rows.

    Attributes:
        residual_norm: of the last stage, over its weight: the part of f that the model does not follow.
        imbalance: the largest that a conservative model has left in a stage, or per unit time in an explicit one.
        unknowns: how many entries of the state it reads.
        observer: is given every iteration.
    """

    WORK = ("gauss_newton_iterations", "jacobians", "stagnations")

    def __init__(
        self, system: System, trial: TrialMap, product: InnerProduct, weighting: Weighting, settings: GaussNewton
    ) -> None:
        self._residual = ReducedResidual(system, trial, product, weighting, settings.precision, settings.conservative)
        # A kept Jacobian would also keep a test basis that defines the solution.
        self._settings = settings._replace(jacobian_steps=0) if weighting.galerkin and not trial.affine else settings
        self._size, self.unknowns = trial.size, len(system.nodes) * system.variables
        self._square = weighting.galerkin or (
            weighting.columns is not None and weighting.columns.shape[1] <= trial.size
        )
        self._prepared_for: object = None
        self._age, self._contraction = 0, 1.0
        self._iterations = self._jacobian_count = self._stagnations = 0
        self.residual_norm = self.imbalance = 0.0
        self.observer: Callable[[Iteration], None] | None = None
        self.warm_up = self._residual.warm_up

    @property
    def counts(self) -> tuple[int, int, int]:
        return self._iterations, self._jacobian_count, self._stagnations

    def work(self) -> dict[str, int]:
        return dict(zip(self.WORK, self.counts, strict=True))

    def forget_jacobian(self) -> None:
        self._prepared_for = None

    def velocity(self, point: Point) -> Floats:
        velocity, _, self.residual_norm, imbalance = self._residual.velocity(point)
        self.imbalance = max(self.imbalance, imbalance)
        return velocity

    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        self._residual.pose(stage)
        return self._minimise((stage.weight, stage.inertia), guess, previous)

    def solve_coupled(self, stages: CoupledStages, guess: Floats) -> Floats:
        self._residual.pose(stages)
        kind = (stages.dt, stages.a.tobytes())
        return self._minimise(kind, guess.ravel(), np.tile(stages.start, len(guess))).reshape(guess.shape)

    def _linearise(self, kind: object, at: Evaluation) -> None:
        self._linear = self._residual.linearised(self._residual.jacobians(at))
        self._prepared_for, self._age = kind, 0
        self._jacobian_count += 1

    def _minimise(self, kind: tuple[float, object], guess: Floats, previous: Floats) -> Floats:
        """`kind` starts with the stage's weight, and says which stages may share a Jacobian."""
        coordinates, size = self._iterate(kind, guess, previous)
        self.residual_norm = size / (abs(kind[0]) * math.sqrt(len(guess) / self._size))
        return self._balanced(kind, coordinates) if self._settings.conservative else coordinates

    def _iterate(self, kind: object, guess: Floats, previous: Floats) -> tuple[Floats, float]:
        """The minimiser, and the norm of the residual that it leaves."""
        settings, residual = self._settings, self._residual
        self._age += 1
        self._contraction = min(_CONTRACTION_GROWTH * self._contraction, 1.0)
        renew = self._age >= settings.jacobian_steps or kind != self._prepared_for
        coordinates, anchor, retreat = guess, guess, previous
        last_update, last_size, relaxation, defect = None, math.inf, 1.0, None
        # A square problem's residual must vanish, so a flat one is no minimum.
        stagnation = _Stagnation(math.inf if self._square else settings.max_iterations)
        for _ in range(settings.max_iterations):
            self._iterations += 1
            at = residual.evaluate(coordinates)
            if not math.isfinite(at.norm):
                defect = residual.defect(at) or defect
                coordinates, renew = 0.5 * (coordinates + retreat), True
                continue
            if renew:
                self._linearise(kind, at)
                anchor = coordinates
            weighted, violations = residual.weighted(at.residuals)
            update, size = self._linear.least_squares.solve(weighted, violations)
            stagnation.visit(coordinates, size)
            if size > last_size * (1.0 + 1e-6):
                coordinates = 0.5 * (coordinates + retreat)
                continue
            if self.observer:
                self.observer(Iteration(at.residuals, self._linear.jacobians, update))

            length, slow = float(np.linalg.norm(update)), False
            if last_update is not None:
                self._contraction = min(max(length / float(np.linalg.norm(last_update)), _BEST_CONTRACTION), 1.0)
                slow = self._contraction > _SLOW
                if renew and (slow or relaxation != 1.0):
                    relaxation = _aitken_relaxation(relaxation, last_update, update)
            # Only the exact Jacobian at this very point promises that the residual falls, and only without constraints.
            retreat, last_update = coordinates, update
            last_size = size if renew and residual.exact_jacobian and not settings.conservative else math.inf
            coordinates = coordinates + relaxation * update
            step = float(np.linalg.norm(coordinates - previous))
            rounding = _ROUNDING * (residual.origin_norm + np.linalg.norm(coordinates))
            converged = relaxation * self._contraction * length <= settings.tolerance * step or length <= rounding
            if converged or stagnation.update(length, step):
                self._stagnations += not converged
                return coordinates, residual.norm_after(at, weighted, self._linear, relaxation * update)
            far = bool(np.linalg.norm(coordinates - anchor) > _FAR * step)
            renew = settings.jacobian_steps == 0 or slow or far or relaxation != 1.0

        if minimum := stagnation.minimum():
            self._stagnations += 1
            return minimum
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
            weighted, violations = residual.weighted(at.residuals)
            assert violations is not None
            worst = residual.imbalance(violations)
            if worst <= _BALANCE_TOLERANCE or (worst <= _LARGEST_IMBALANCE and worst > _SLOW * last):
                self.imbalance = max(self.imbalance, worst)
                return coordinates
            if not math.isfinite(at.norm):
                break
            if worst > _SLOW * last:
                self._linearise(kind, at)
            change, _ = self._linear.least_squares.solve(np.zeros_like(weighted), violations)
            coordinates, last = coordinates + change, worst
        raise SolutionError(residual.defect(at) or f"no state in the trial space balances: {worst:.2g} is left")
