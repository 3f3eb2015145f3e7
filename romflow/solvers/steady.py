"""Steady states by pseudo-transient continuation: backward Euler with local steps, one Newton iteration each.

    (1 / dtau - df/dx) d = f(x),    with dtau = CFL / lambda at each node,

where lambda is the largest entry on the Jacobian's diagonal there. At a small CFL number the iterates follow a
transient, and as it grows they become Newton's.

Kelley and Keyes (1998), "Convergence analysis of pseudo-transient continuation", SIAM J. Numer. Anal. 35, 508-523.
"""

import contextlib
import math
from typing import NamedTuple

from mpi4py import MPI

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.solvers.newton import Newton
from romflow.stepping.stages import Stage
from romflow.system import System

FIRST_CFL, LARGEST_CFL = 2.0, 1e10
#: From a state that is nearly steady, the first pseudo-time step can be large.
WARM_CFL = 1e3
_LINEAR_TOLERANCE, _FRUGAL_TOLERANCE = 0.05, 0.1
SMALLEST_CFL = 1e-4
_FEW_ITERATIONS = 15
# Relative to the state, a change over one step of unit CFL number below this is rounding.
_ROUNDING = 1e-15


class SteadySolver:
    """The residual's norm is that of the change over one step of unit CFL number, so all cell sizes count alike.

    Args:
        frugal: whether the preconditioner and its pseudo-time step are kept while they serve, and GMRES stops
            sooner. That suits a small system near its solution.
    """

    #: Whether every step must lower the residual.
    monotone = True

    def __init__(self, newton: Newton, first_state: Floats, largest_cfl: float, frugal: bool = False) -> None:
        self._newton, self._largest_cfl, self._frugal, self._keep = newton, largest_cfl, frugal, False
        self._stage = Stage([(0.0, first_state)], weight=1.0, time=0.0, inertia=0.0)
        self._rounding = _ROUNDING * newton.norm(first_state)
        fastest = newton.krylov.assemble(newton.halo.extend(first_state), 0.0)
        self._assembled = fastest if frugal else None
        newton.krylov.row_weights = 1.0 / (fastest * newton.system.scales)
        self._at = newton.evaluate(self._stage, first_state)
        self._first_norm = self._at.norm

    def move_to(self, state: Floats) -> None:
        self._at, self._assembled, self._keep = self._newton.evaluate(self._stage, state), None, False

    @property
    def state(self) -> Floats:
        return self._at.state

    @property
    def residual_reduction(self) -> float:
        """The residual's norm over that of the first state; 0 once it is rounding."""
        return 0.0 if self._at.norm <= self._rounding else self._at.norm / max(self._first_norm, self._rounding)

    def iterate(self, cfl: float) -> float:
        """Take one step, and return the CFL number for the next.

        That grows while whole updates are taken and GMRES converges, and falls when either fails.
        """
        newton, stage, tolerance = self._newton, self._stage, _FRUGAL_TOLERANCE if self._frugal else _LINEAR_TOLERANCE
        if cfl < SMALLEST_CFL or not math.isfinite(self._at.norm):
            stuck = f"no step lowers the residual, which is largest at {self.worst_place()}"
            raise SolutionError(newton.obstacle(self._at) or stuck)
        if not self._keep:
            newton.precondition(stage, self._at, cfl, self._assembled)
        self._at, fraction, linear = newton.iterate(stage, self._at, tolerance)
        self._assembled, self._keep = None, self._frugal and fraction == 1.0 and linear.iterations <= _FEW_ITERATIONS
        if fraction == 0.0:
            return 0.1 * cfl
        if fraction < 0.3 or linear.residual_reduction > 0.5:
            return 0.5 * cfl
        return min(2.0 * cfl, self._largest_cfl) if fraction == 1.0 and linear.residual_reduction <= tolerance else cfl

    def approach(self, reduction: float, iterations: int, cfl: float) -> bool:
        """Iterate until the `residual_reduction` is reached, or as far as it goes. Returns whether it is."""
        with contextlib.suppress(SolutionError):
            for _ in range(iterations):
                if self.residual_reduction <= reduction:
                    break
                cfl = self.iterate(cfl)
        return self.residual_reduction <= reduction

    def worst_place(self) -> str:
        return self._newton.worst_place(self._at)


class Convergence(NamedTuple):
    """When a steady solve ends, and its linear solver's options."""

    tolerance: float
    max_iterations: int
    petsc_options: str = ""


def converge(system: System, first_state: Floats, guess: Floats, convergence: Convergence) -> Floats:
    """The steady state of a system on one rank: from a good `guess`, and failing that from the `first_state`.

    The tolerance is relative to the residual of the `first_state`, as in a run that starts there.
    """
    tolerance, iterations, options = convergence
    solver = SteadySolver(Newton(system, MPI.COMM_SELF, options), first_state, LARGEST_CFL)
    for start, cfl in ((guess, WARM_CFL), (first_state, FIRST_CFL)):
        solver.move_to(start)
        if solver.approach(tolerance, iterations, cfl):
            return solver.state
    raise SolutionError(
        f"the full solver does not converge in {iterations} steady iterations: the residual fell to "
        f"{solver.residual_reduction:.2g} of the free stream's, not {tolerance:g}, and is largest at "
        f"{solver.worst_place()}"
    )
