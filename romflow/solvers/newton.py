"""One iteration of the damped, inexact Newton-Krylov method, which the steady and the unsteady solver share.

For the residual r(x) = inertia * (x - base) - weight * f(x), GMRES solves

    (shift - weight * df/dx) d = -r(x),    with shift = inertia + weight * lambda / CFL,

to a relative tolerance. lambda is the largest entry on the Jacobian's diagonal at each node, so its term is a local
step in pseudo-time. The next iterate is x + s d, where a backtracking line search halves s until the residual falls.

Knoll and Keyes (2004), "Jacobian-free Newton-Krylov methods: a survey of approaches and applications", J. Comput.
Phys. 193, 357-397.
"""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from romflow.arrays import Floats
from romflow.parallel import Comm, norm
from romflow.solvers.diagnostics import first_defect, largest_at
from romflow.solvers.halo import Halo
from romflow.solvers.krylov import Krylov, Linearisation, Solution
from romflow.stepping.stages import Stage
from romflow.system import System

#: The line search gives up below this fraction of the update.
SMALLEST_FRACTION = 0.05
_WARM_UP_WEIGHT = 1e-12


class Iterate(NamedTuple):
    state: Floats  #: (rows, variables)
    extended: Floats  #: (nodes, variables)
    rate: Floats
    residual: Floats
    norm: float  #: of the weighted residual; NaN if the state is not valid


class Outcome(NamedTuple):
    iterate: Iterate
    fraction: float  #: of the update that was taken; 0 if it was rejected
    linear: Solution


class Newton:
    """Solves r(x) = 0 for a `Stage`, one iteration at a time.

    A finite CFL number adds a backward Euler step in pseudo-time, with each node's own step. That damps the update, and
    makes the matrix easier to precondition.
    """

    def __init__(self, system: System, comm: Comm, options: str = "", fill: float = 1.0) -> None:
        self.system, self.comm, self.options = system, comm, options
        self.halo = Halo(system, comm)
        self.krylov = Krylov(system, self.halo, comm, options, fill)
        self.iterations = self.linear_iterations = 0
        self._shift: Floats | float = 1.0
        self._blocked: Floats | None = None

    def work(self) -> dict[str, int]:
        return {"newton_iterations": self.iterations, "gmres_iterations": self.linear_iterations}

    def warm_up(self, extended: Floats) -> None:
        """Solve one trivial linear system, so that whatever is compiled or set up on first use is done."""
        self.krylov.assemble(extended, 0.0)
        self.krylov.factor(1.0, _WARM_UP_WEIGHT)
        self.krylov.solve(Linearisation(extended, 0.0, 1.0, _WARM_UP_WEIGHT), extended[: self.system.rows], 0.5)

    def norm(self, residual: Floats) -> float:
        return norm(self.comm, residual * self.krylov.row_weights)

    def evaluate(self, stage: Stage, state: Floats) -> Iterate:
        extended = self.halo.extend(state)
        extended = state if extended is state else extended.copy()
        return self.restate(stage, state, extended, self.system.rhs(extended, stage.time))

    def restate(self, stage: Stage, state: Floats, extended: Floats, rate: Floats) -> Iterate:
        """The iterate for a state whose rate is known."""
        residual = stage.residual(state, rate)
        return Iterate(state, extended, rate, residual, self.norm(residual))

    def precondition(
        self, stage: Stage, at: Iterate, cfl: float, assembled: Floats | None = None, damping: Floats | float = 0.0
    ) -> Floats | float:
        """Renew the preconditioner, and fix the pseudo-time step for the iterations until the next renewal.

        A caller that has just had `krylov` assemble at this state passes what that returned. The (rows, 1) `damping`
        is added to the inverse steps. Returns the shift of the matrix's diagonal.
        """
        fastest = self.krylov.assemble(at.extended, stage.time) if assembled is None else assembled
        self._shift = stage.inertia if cfl == math.inf else stage.inertia + (stage.weight / cfl) * fastest + damping
        self.krylov.factor(self._shift, stage.weight)
        return self._shift

    def solve(self, stage: Stage, at: Iterate, relative_tolerance: float) -> Solution:
        """The linear system of one iteration, to the `relative_tolerance`."""
        linear = self.krylov.solve(
            Linearisation(at.extended, stage.time, self._shift, stage.weight), at.residual, relative_tolerance
        )
        self.iterations += 1
        self.linear_iterations += linear.iterations
        return linear

    def iterate(self, stage: Stage, at: Iterate, relative_tolerance: float) -> Outcome:
        """Solve the linear system, and take as much of the update as helps."""
        linear = self.solve(stage, at, relative_tolerance)
        if not linear.residual_reduction < 1.0:
            return Outcome(at, 0.0, linear)
        fraction = self.comm.allreduce(self.system.safe_fraction(at.state, linear.update), MPI.MIN)
        self._blocked = at.state + linear.update if fraction < 1.0 else None
        while fraction >= SMALLEST_FRACTION:
            trial = self.evaluate(stage, at.state + fraction * linear.update)
            if np.ndim(self._shift):
                merit = self.norm(trial.residual + (self._shift - stage.inertia) * fraction * linear.update)
            else:
                merit = trial.norm
            if merit < at.norm:
                return Outcome(trial, fraction, linear)
            fraction *= 0.5
        return Outcome(at, 0.0, linear)

    def obstacle(self, at: Iterate) -> str | None:
        """Why the state is not valid, or else why the last update could not be taken whole."""
        return first_defect(self.system, self.comm, at.state if self._blocked is None else self._blocked)

    def worst_place(self, at: Iterate) -> str:
        return largest_at(self.system, self.comm, at.residual * self.krylov.row_weights)
