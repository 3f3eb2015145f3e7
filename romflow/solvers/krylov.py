"""The linear solve of a Newton iteration: GMRES on the exact Jacobian, preconditioned from the approximate one.

For A d = -r, row weights W and the preconditioner M, flexible GMRES minimises |W (A d + r)| over the span of the
vectors (W M)^-1 v_j, where the v_j are Arnoldi's. It stores those vectors, so M^-1 need not be exactly linear, as in
single precision it is not.

Saad (1993), "A flexible inner-outer preconditioned GMRES algorithm", SIAM J. Sci. Comput. 14, 461-469.
"""

import re
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_matrix

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.parallel import Comm, norm
from romflow.solvers.halo import Halo
from romflow.solvers.schwarz import AssembledMatrix, SinglePrecisionSchwarz, block_rows
from romflow.system import System

RESTART = 50
MAX_ITERATIONS = 100
# The error of a product in single precision, over its vector times the fastest rate.
_SINGLE_NOISE = 2e-7


class Linearisation(NamedTuple):
    """The matrix diag(shift) - weight * df/dx at a state."""

    state: Floats  #: (nodes, variables)
    time: float
    shift: Floats | float  #: (rows, 1), or one number for all
    weight: float


class Solution(NamedTuple):
    update: Floats
    iterations: int
    residual_reduction: float  #: the linear residual's norm over its first

    def beats(self, other: "Solution") -> bool:
        return bool(self.residual_reduction < other.residual_reduction or np.isnan(other.residual_reduction))

    @classmethod
    def of(cls, ksp: Any, right_side: Any, solution: Any, shape: tuple[int, int]) -> "Solution":
        """That of PETSc's last solve."""
        reached = ksp.getResidualNorm() / max(right_side.norm(), 1e-300)
        return cls(solution.array_r.reshape(shape).copy(), ksp.getIterationNumber(), reached)


def fastest_rates(jacobian: bsr_matrix) -> Floats:
    """(rows, 1) the largest entry on the diagonal at each node."""
    diagonal = np.einsum("nii->ni", jacobian.data)[jacobian.indices == block_rows(jacobian)]
    return np.abs(diagonal).max(axis=1, keepdims=True).astype(np.float64)


@contextmanager
def _petsc_options(options: str) -> Iterator[None]:
    """Add to PETSc's database of options, which the whole process shares, for the length of the block."""
    database = PETSc.Options()
    names = re.findall(r"(?<!\S)-[A-Za-z]\S*", options)
    before = {name: database.getString(name, "") for name in names if database.hasName(name)}
    try:
        database.insertString(options)
        yield
    except PETSc.Error as error:
        raise InputError(
            f"solver.petsc_options: PETSc does not accept '{options}': {str(error).splitlines()[-1]}"
        ) from None
    finally:
        for name in names:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value or None)


def check_options(options: str) -> None:
    """Refuse options that name no solver or preconditioner of PETSc's."""
    if not options:
        return
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    try:
        with _petsc_options(options):
            ksp.setFromOptions()
    finally:
        ksp.destroy()


class Krylov:
    """Flexible GMRES(50), preconditioned from the right by restricted additive Schwarz with ILU of some `fill`.

    The equations are multiplied by `row_weights` (rows, variables), which sets the norm that GMRES minimises.
    Any PETSc option for the preconditioner, such as `-pc_type asm`, selects PETSc's in place of romflow's own.
    """

    def __init__(self, system: System, halo: Halo, comm: Comm, options: str = "", fill: float = 1.0) -> None:
        self._system, self._halo, self._comm, self._options = system, halo, comm, options
        self._shape, self._single_will_do = (system.rows, system.variables), True
        self.row_weights = np.broadcast_to(1.0 / system.scales, self._shape).copy()
        self._ksp, self._operator = matrix_free_gmres(self, system.rows * system.variables, comm)
        self._update, self._right_side = self._operator.createVecs()
        self._preconditioner: SinglePrecisionSchwarz | AssembledMatrix
        with _petsc_options(options):
            pc = self._ksp.getPC()
            if any(name.startswith(("pc_", "sub_")) for name in PETSc.Options().getAll()):
                self._preconditioner = AssembledMatrix(system, halo, comm)
                pc.setType("asm")
            else:
                self._preconditioner = SinglePrecisionSchwarz(system, halo, comm, fill)
                pc.setType("python")
                pc.setPythonContext(self._preconditioner)
            self._ksp.setFromOptions()

    def set_fill(self, fill: float) -> None:
        """For the next `factor`, unless the preconditioner is PETSc's."""
        if isinstance(self._preconditioner, SinglePrecisionSchwarz):
            self._preconditioner.set_fill(fill)

    def assemble(self, state: Floats, time: float) -> Floats:
        """Form the approximate Jacobian, and return (rows, 1) the fastest rate on its diagonal at each node."""
        self._jacobian = self._system.approximate_jacobian(state, time, self._preconditioner.precision)
        self._fastest = fastest_rates(self._jacobian)
        return self._fastest

    def factor(self, shift: Floats | float, weight: float) -> None:
        """Make the preconditioner from the Jacobian that `assemble` formed, which this uses up."""
        self._preconditioner.factor(
            self._jacobian, np.broadcast_to(shift, (self._shape[0], 1)), weight, self.row_weights
        )
        del self._jacobian
        self._preconditioner.attach(self._ksp, self._operator)
        # PETSc's subdomain solvers are made here, and read their own options.
        with _petsc_options(self._options):
            self._ksp.setUp()

    def multiply(self, vector: Floats, out: Floats) -> None:
        vector = vector.reshape(self._shape)
        product = self._action(self._halo.extend(vector))
        result = np.multiply(product, self._by_product, out=out.reshape(self._shape))
        result += self._by_vector * vector

    def _solve(self, at: Linearisation, single: bool) -> Solution:
        def exact(vector: Floats) -> Floats:
            return self._system.jacobian_action(at.state, at.time, vector[:, :, None])[:, :, 0]

        self._action = (single and self._system.single_precision_action(at.state, at.time)) or exact
        self._by_vector, self._by_product = at.shift * self.row_weights, -at.weight * self.row_weights
        with _petsc_options(self._options) if self._options else nullcontext():
            self._ksp.solve(self._right_side, self._update)
        self._single = self._action is not exact
        return Solution.of(self._ksp, self._right_side, self._update, self._shape)

    def solve(self, linearisation: Linearisation, residual: Floats, relative_tolerance: float) -> Solution:
        """The update that lowers the linearised `residual` to the `relative_tolerance`, or as far as GMRES gets.

        The products are in single precision while its rounding, which grows with the update and the fastest rates, is
        small against the residual that is to be left.
        """
        self._right_side.array[:] = (residual * -self.row_weights).ravel()
        self._ksp.setTolerances(rtol=relative_tolerance)
        solution = self._solve(linearisation, self._single_will_do)
        noise = norm(self._comm, solution.update * self.row_weights * (linearisation.weight * self._fastest))
        self._single_will_do = _SINGLE_NOISE * noise < relative_tolerance * self._right_side.norm()
        if self._single and not self._single_will_do:
            again = self._solve(linearisation, False)
            return again._replace(iterations=solution.iterations + again.iterations)
        return solution


def matrix_free_gmres(owner: Any, size: int, comm: Comm) -> tuple[Any, Any]:
    """PETSc's flexible GMRES, and the matrix of `size` local rows whose product is `owner.multiply(vector, out)`.

    Both last as long as the `owner`.
    """
    operator = PETSc.Mat().createPython(((size, None),) * 2, _Operator(owner), comm)
    operator.setUp()
    ksp = PETSc.KSP().create(comm)
    # Left to itself PETSc would free these after Python has shut down, and the shell matrix would then crash.
    weakref.finalize(owner, _destroy, ksp, operator)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(RESTART)
    ksp.setTolerances(atol=1e-300, max_it=MAX_ITERATIONS)
    return ksp, operator


def _destroy(*objects: Any) -> None:
    for each in objects:
        each.destroy()


class _Operator:
    """The context of PETSc's shell matrix. It holds its solver weakly: Python cannot see a cycle through PETSc."""

    def __init__(self, owner: Any) -> None:
        self._owner = weakref.proxy(owner)

    def mult(self, matrix: Any, vector: Any, out: Any) -> None:
        self._owner.multiply(vector.array_r, out.array)
