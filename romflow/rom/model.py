"""A reduced model: each stage's weighted residual is minimised over a trial space by Gauss-Newton."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.parallel import Comm, norm, total
from romflow.rom.space import TrialSpace
from romflow.rom.weighting import Weighting
from romflow.solvers.least_squares import LeastSquares
from romflow.solvers.trouble import first_defect, largest_at
from romflow.stepping.schemes import Stage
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
_SINGLE_PRECISION_TOLERANCE = 1e-5


class GaussNewton(NamedTuple):
    #: A stage is solved when the next update would be less than this fraction of the change since the previous step.
    tolerance: float
    #: For how many steps J Phi is kept unless the iteration asks for a new one. With 0 every iteration has its own.
    jacobian_steps: int
    max_iterations: int = 50

    @property
    def precision(self) -> type:
        """Of the modes and the weighting. They only multiply increments, so single suits any loose tolerance."""
        return np.float32 if self.tolerance >= _SINGLE_PRECISION_TOLERANCE else np.float64


class Iteration(NamedTuple):
    """What training sees of one iteration. The residual and its Jacobian are scaled."""

    residual: Floats  #: (rows, variables)
    jacobian: Floats  #: (rows * variables, modes)
    update: Floats  #: (modes,)


def _secant_relaxation(relaxation: float, last_update: Floats, update: Floats) -> float:
    """Aitken's factor for the next update.

    Plain Gauss-Newton crawls or cycles where the minimum's residual is large, or lies on a kink of an upwind switch.
    """
    change = last_update - update
    along = float(last_update @ change)
    return min(max(relaxation * along / float(change @ change), 0.1 * relaxation), 2.0) if along > 0.0 else relaxation


class ReducedModel:
    """A `Model` whose coordinates are those of `space`, the same on every rank.

    Residuals are divided by the space's scales and multiplied by `row_weights` before the `weighting`. `space` must
    hold all the system's nodes, in their order.
    """

    def __init__(
        self,
        system: System,
        space: TrialSpace,
        weighting: Weighting,
        settings: GaussNewton,
        comm: Comm,
        row_weights: Floats | float = 1.0,
    ) -> None:
        self._system, self._weighting, self._settings, self._comm = system, weighting, settings, comm
        self._modes: Floats = np.empty(space.modes.shape, settings.precision)
        np.multiply(space.modes, space.scales[:, None], out=self._modes, casting="same_kind")
        self._product = system.jacobian_on(self._modes)
        self._row_factors = row_weights / space.scales
        self._known: tuple[Floats, Floats] = (np.zeros(space.size), space.origin)
        self._rounding = _ROUNDING * norm(comm, space.origin[: system.rows] / space.scales)
        self._weight, self._age, self._contraction = math.nan, 0, 1.0
        self.iterations = self.jacobians = 0
        self.observer: Callable[[Iteration], None] | None = None

    def warm_up(self) -> None:
        """Use each of the system's operations once, so that whatever it compiles or sets up is done."""
        self._product(self._known[1], 0.0)

    def _state(self, coordinates: Floats, nodes: int | None = None) -> Floats:
        """The state at the first `nodes`, as an increment on the last valid one."""
        known_coordinates, known_state = self._known[0], self._known[1][:nodes]
        increment = (coordinates - known_coordinates).astype(self._modes.dtype)
        return known_state + (self._modes[:nodes].reshape(-1, len(increment)) @ increment).reshape(known_state.shape)

    def _linearise(self, stage: Stage, state: Floats) -> None:
        product = self._product(state, stage.time)
        product *= -stage.weight
        product += self._modes[: self._system.rows]
        product *= self._row_factors[..., None].astype(product.dtype)
        self._jacobian = product.reshape(-1, product.shape[2])
        self._least_squares = LeastSquares(self._weighting(self._jacobian), self._comm)
        self._weight, self._age = stage.weight, 0
        self.jacobians += 1

    def _evaluate(self, stage: Stage, coordinates: Floats) -> tuple[Floats, Floats, bool]:
        """The state, the scaled residual, and whether that is finite on all ranks."""
        state = self._state(coordinates)
        residual = stage.residual(state[: self._system.rows], self._system.rhs(state, stage.time)) * self._row_factors
        return state, residual, math.isfinite(total(self._comm, np.array([residual.sum()]))[0])

    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        settings, system = self._settings, self._system
        stage = stage._replace(base=self._state(stage.base, system.rows))
        self._age += 1
        self._contraction = min(_DOUBT * self._contraction, 1.0)
        renew = self._age >= settings.jacobian_steps or stage.weight != self._weight
        coordinates, anchor, retreat = guess, guess, previous
        last_update, last_size, relaxation, defect = None, math.inf, 1.0, None
        for _ in range(settings.max_iterations):
            self.iterations += 1
            state, residual, valid = self._evaluate(stage, coordinates)
            if not valid:
                defect = first_defect(system, self._comm, state) or defect
                coordinates, renew = 0.5 * (coordinates + retreat), True
                continue
            self._known = (coordinates, state)
            if renew:
                self._linearise(stage, state)
                anchor = coordinates
            update, size = self._least_squares.solve(self._weighting(residual.ravel()))
            if size > last_size * (1.0 + 1e-6):
                coordinates = 0.5 * (coordinates + retreat)
                continue
            if self.observer:
                self.observer(Iteration(residual, self._jacobian, update))

            length, slow = float(np.linalg.norm(update)), False
            if last_update is not None:
                self._contraction = min(max(length / float(np.linalg.norm(last_update)), _BEST_CONTRACTION), 1.0)
                slow = self._contraction > _SLOW
                if renew and (slow or relaxation != 1.0):
                    relaxation = _secant_relaxation(relaxation, last_update, update)
            # Only a Jacobian from this very point promises that the residual falls.
            retreat, last_size, last_update = coordinates, size if renew else math.inf, update
            coordinates = coordinates + relaxation * update
            step = np.linalg.norm(coordinates - previous)
            if relaxation * self._contraction * length <= settings.tolerance * step or length <= self._rounding:
                return coordinates
            far = bool(np.linalg.norm(coordinates - anchor) > _FAR * step)
            renew = settings.jacobian_steps == 0 or slow or far or relaxation != 1.0
        raise SolutionError(
            defect
            or f"no convergence in {settings.max_iterations} Gauss-Newton iterations; the residual is largest at "
            f"{largest_at(system, self._comm, residual)}"
        )
