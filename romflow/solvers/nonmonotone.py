"""Pseudo-transient continuation for speed: the residual may rise for a while, and each node damps its own step.

While a shock or a boundary layer finds its place, the residual at a few nodes rises under any large step. A line search
on the norm would hold the whole flow back for them. So here

- a node's inverse time step also has its own relative rate of change, which bounds its update and vanishes at the end;
- the system limits the update node by node, and not by one fraction for all;
- a whole update is taken unless it multiplies the unsteady residual several times.

Should that lead nowhere, `SteadySolver` starts again with its monotone steps.

Grippo, Lampariello and Lucidi (1986), "A nonmonotone line search technique for Newton's method", SIAM J. Numer. Anal.
23, 707-716.
"""

import logging
import math

import numpy as np

from romflow.arrays import Floats
from romflow.solvers.krylov import Solution
from romflow.solvers.newton import SMALLEST_FRACTION, Newton
from romflow.solvers.steady import FIRST_CFL, LARGEST_CFL, SMALLEST_CFL, SteadySolver

log = logging.getLogger("romflow")

#: The ILU of a steady solve may hold so many times the matrix's blocks.
STEADY_FILL = 2.0
_LINEAR_TOLERANCE = 0.1
_LARGEST_RISE = 4.0
# The residual may rise only while, within so many iterations, it has fallen to this share of its least before them.
_PATIENCE, _PROGRESS = 10, 0.7
# It has diverged when its residual is so many times both the free stream's and its own first.
_DIVERGED = 10.0


class NonmonotoneSolver(SteadySolver):
    #: Until it has had to start again.
    monotone = False

    def __init__(self, newton: Newton, first_state: Floats) -> None:
        super().__init__(newton, first_state, LARGEST_CFL)
        self._first_state = first_state
        self._norms: list[float] = []
        self._fill, self._stalls = STEADY_FILL, 0

    def move_to(self, state: Floats) -> None:
        super().move_to(state)
        self._norms.clear()

    def _allowed_rise(self) -> float:
        self._norms.append(self._at.norm)
        recent, earlier = self._norms[-_PATIENCE:], self._norms[:-_PATIENCE]
        return _LARGEST_RISE if min(recent) < _PROGRESS * min(earlier, default=math.inf) else 1.0

    def _solve(self, cfl: float) -> tuple[Floats | float, Solution]:
        newton, stage, at = self._newton, self._stage, self._at
        own_rates = np.abs(at.rate / newton.system.scales).max(axis=1, keepdims=True)
        return newton.precondition(stage, at, cfl, damping=own_rates), newton.solve(stage, at, _LINEAR_TOLERANCE)

    def _switch_fill(self) -> None:
        self._fill = 1.0 if self._fill > 1.0 else STEADY_FILL
        self._newton.krylov.set_fill(self._fill)

    def _solve_with_the_better_fill(self, cfl: float) -> tuple[Floats | float, Solution]:
        """On thin triangles fill can make the ILU unstable. The other is tried at the 1st, 2nd, 4th, ... stall."""
        shift, linear = self._solve(cfl)
        self._stalls += (stalled := not linear.residual_reduction <= _LINEAR_TOLERANCE)
        if stalled and self._stalls.bit_count() == 1:
            self._switch_fill()
            _, other = self._solve(cfl)
            if other.beats(linear):
                return shift, other
            self._switch_fill()
        return shift, linear

    def iterate(self, cfl: float) -> float:
        diverged = bool(self._norms) and self._at.norm > _DIVERGED * max(self._first_norm, self._norms[0])
        if not self.monotone and (diverged or cfl < SMALLEST_CFL):
            if self._newton.comm.rank == 0:
                log.info("the fast iteration has failed, so a cautious one starts again from the free stream")
            self.move_to(self._first_state)
            self.monotone, cfl = True, FIRST_CFL
        if self.monotone or not math.isfinite(self._at.norm):
            return super().iterate(cfl)
        newton, stage, at = self._newton, self._stage, self._at
        shift, linear = self._solve_with_the_better_fill(cfl)
        fraction, allowed = 1.0, self._allowed_rise()
        while linear.residual_reduction < 1.0 and fraction >= SMALLEST_FRACTION:
            step = fraction * linear.update
            trial = newton.evaluate(stage, newton.system.updated(at.state, step))
            if (merit := newton.norm(trial.residual + shift * step) / at.norm) < allowed:
                break
            fraction, allowed = 0.5 * fraction, 1.0
        else:
            return 0.1 * cfl
        self._at = trial
        if fraction < 0.3 or linear.residual_reduction > 0.5:
            return 0.5 * cfl
        if linear.residual_reduction > _LINEAR_TOLERANCE:
            return cfl
        growth = 1.5 if fraction < 1.0 or merit > 1.0 else 2.0 if merit > 0.4 else 4.0
        return min(growth * cfl, LARGEST_CFL)
