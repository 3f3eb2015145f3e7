"""Linear systems with the Jacobian J = df/dx of a steady state, or with its transpose: tangents and adjoints.

No pseudo-time term helps here, so GMRES keeps more vectors than in a Newton iteration, and the ILU keeps fill. On
thin triangles fill can make the factors unstable, so where GMRES stalls it tries ILU(0), and goes on with the better.
"""

import numpy as np
from scipy.sparse import bsr_matrix

from romflow.arrays import Floats
from romflow.parallel import Comm
from romflow.solvers.halo import Halo
from romflow.solvers.krylov import Solution, fastest_rates, matrix_free_gmres
from romflow.solvers.schwarz import SinglePrecisionSchwarz
from romflow.system import System

RESTART, _MAX_ITERATIONS = 200, 2000
# The factors hold up to so many times the matrix's blocks.
_FILL = 3.0
# GMRES has stalled if it leaves this share of the residual before it restarts.
_STALLED = 1e-3


class SteadyJacobian:
    """Solves J u = b, or J^T u = b if `transposed`, at one `state` (nodes, variables). It is collective."""

    def __init__(self, system: System, halo: Halo, comm: Comm, state: Floats, transposed: bool) -> None:
        self._system, self._halo, self._state, self._transposed = system, halo, state, transposed
        self._shape = (system.rows, system.variables)
        self._preconditioner = preconditioner = SinglePrecisionSchwarz(system, halo, comm, _FILL, transposed)
        jacobian, self._compared = system.approximate_jacobian(state, 0.0, preconditioner.precision), False
        # The weighted residual is a change of the state over its scales, or of an output when the state so changes.
        weights = system.scales if transposed else 1.0 / (fastest_rates(jacobian) * system.scales)
        self._weights = np.broadcast_to(weights, self._shape).copy()
        self._factor(_FILL, jacobian)

        self._ksp, operator = matrix_free_gmres(self, system.rows * system.variables, comm)
        self._ksp.setGMRESRestart(RESTART)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(preconditioner)
        self._ksp.setOperators(operator)
        self._solution, self._right_side = operator.createVecs()

    def _factor(self, fill: float, jacobian: bsr_matrix | None = None) -> None:
        if jacobian is None:
            jacobian = self._system.approximate_jacobian(self._state, 0.0, self._preconditioner.precision)
        self._preconditioner.set_fill(fill)
        self._preconditioner.factor(jacobian, np.zeros((self._system.rows, 1)), -1.0, self._weights)

    def multiply(self, vector: Floats, out: Floats) -> None:
        system, vector = self._system, vector.reshape(self._shape)
        if self._transposed:
            product = self._halo.collect(system.transposed_action(self._state, 0.0, vector))
        else:
            product = system.jacobian_action(self._state, 0.0, self._halo.extend(vector)[:, :, None])[:, :, 0]
        np.multiply(product, self._weights, out=out.reshape(self._shape))

    def _iterate(self, relative_tolerance: float, most: int, guess: Floats | None = None) -> Solution:
        self._solution.array[:] = 0.0 if guess is None else guess.ravel()
        self._ksp.setInitialGuessNonzero(guess is not None)
        self._ksp.setTolerances(rtol=relative_tolerance, max_it=most)
        self._ksp.solve(self._right_side, self._solution)
        return Solution.of(self._ksp, self._right_side, self._solution, self._shape)

    def solve(self, right_side: Floats, relative_tolerance: float) -> Solution:
        """For a (rows, variables) right side, to the tolerance or as far as GMRES gets."""
        self._right_side.array[:] = (right_side * self._weights).ravel()
        best = self._iterate(relative_tolerance, RESTART)
        spent = best.iterations
        if not self._compared and not best.residual_reduction <= max(_STALLED, relative_tolerance):
            self._compared = True
            self._factor(1.0)
            plain = self._iterate(relative_tolerance, RESTART)
            spent += plain.iterations
            if plain.beats(best):
                best = plain
            else:
                self._factor(_FILL)
        if best.residual_reduction > relative_tolerance:
            best = self._iterate(relative_tolerance, _MAX_ITERATIONS - RESTART, best.update)
            spent += best.iterations
        return best._replace(iterations=spent)
