"""Tangents and discrete adjoints of a steady state, where f(x; mu) = 0 and the outputs are F(x; mu).

    J t = -df/dmu       the tangent t = dx/dmu: one linear solve for each parameter
    J^T z = -dF/dx      the adjoint z: one for each output

The total derivative is dF/dmu + (dF/dx) t = dF/dmu + z . df/dmu. The partial derivatives in mu are central differences,
which cost two residuals and no solve. They are taken along the part of t that is known, the change of the reference
state: at a low Mach number that is nearly all of the energy's, and the solves' errors would be in proportion to it.

Giles and Pierce (2000), "An introduction to the adjoint approach to design", Flow Turbul. Combust. 65, 393-415.
"""

import time
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from romflow.arrays import Floats, positions
from romflow.parallel import allreduce, reduce_and_broadcast
from romflow.rom.parameters import Values
from romflow.rom.problem import DifferentiableOutputs, ParametricSystem
from romflow.solvers.halo import Halo
from romflow.solvers.steady_jacobian import SteadyJacobian

#: A difference's step, as a share of the parameter's range.
STEP = 1e-5
_TOLERANCE = 1e-6


class Solves(NamedTuple):
    """The solutions of some linear systems with one matrix."""

    vectors: Floats  #: (systems, rows, variables)
    solved: int  #: the others combine these
    iterations: int
    residual_reduction: float  #: the worst
    seconds: float


def _independent(gram: Floats) -> tuple[list[int], Floats]:
    """From some vectors' products: the first and those that earlier ones do not span, and (all, those) the factors."""
    kept, factors = [0], np.eye(len(gram))
    for k in range(1, len(gram)):
        fit = np.linalg.lstsq(gram[np.ix_(kept, kept)], gram[kept, k], rcond=None)[0]
        if gram[k, k] - fit @ gram[kept, k] <= _TOLERANCE**2 * gram[k, k]:
            factors[k, k], factors[k, kept] = 0.0, fit
        else:
            kept.append(k)
    return kept, factors[:, kept]


class Sensitivities:
    """Those of one steady `state` (rows, variables), for the parameters that have `steps`. Everything is collective.

    The ranks' rows must cover all nodes, and the outputs may read only nodes of the rank's system.

    Args:
        lifted: (variables,) bool: those that move with the reference state at all nodes.

    Attributes:
        outputs: (outputs,) their values.
    """

    def __init__(
        self, problem: ParametricSystem, values: Values, steps: Mapping[str, float], state: Floats, lifted: np.ndarray
    ) -> None:
        self._comm, self._system = problem.comm, problem.at(values)
        functionals = cast(DifferentiableOutputs, problem.outputs(values))
        self._halo = Halo(self._system, self._comm)
        self._state = state = self._halo.extend(state).copy()
        read, reference = positions(self._system.nodes, functionals.nodes), problem.reference_state(values)
        self.outputs = allreduce(self._comm, functionals.measure(state[read]))
        self._by_state = np.zeros((len(self.outputs), *state.shape))
        self._by_state[:, read] = functionals.gradients(state[read])

        def at(end: Values) -> tuple[Floats, Floats, Floats]:
            shift = lifted * (problem.reference_state(end) - reference)
            return shift, problem.at(end).rhs(state + shift, 0.0), problem.outputs(end).measure(state[read] + shift)

        differences = []
        for name, step in steps.items():
            ends = zip(*(at(values | {name: values[name] + change}) for change in (step, -step)), strict=True)
            differences.append([(ahead - behind) / (2.0 * step) for ahead, behind in ends])
        self._shifts, self._rates, self._direct = map(np.array, zip(*differences, strict=True))

    def _solve(self, right_sides: Floats, transposed: bool) -> Solves:
        start = time.perf_counter()
        jacobian = SteadyJacobian(self._system, self._halo, self._comm, self._state, transposed)
        vectors, iterations, reductions = zip(*(jacobian.solve(-each, _TOLERANCE) for each in right_sides), strict=True)
        seconds = time.perf_counter() - start
        return Solves(np.array(vectors), len(vectors), sum(iterations), float(np.max(reductions)), seconds)

    def tangents(self) -> Solves:
        solves = self._solve(self._rates, False)
        return solves._replace(vectors=solves.vectors + self._shifts[:, None])

    def adjoints(self) -> Solves:
        """An output that combines earlier ones, as friction drag is drag less pressure drag, needs no solve."""
        sides = np.array([self._halo.collect(each) for each in self._by_state])
        flat = sides.reshape(len(sides), -1)
        solved, factors = _independent(reduce_and_broadcast(self._comm, flat @ flat.T))
        solves = self._solve(sides[solved], True)
        return solves._replace(vectors=np.tensordot(factors, solves.vectors, 1))

    def gradients(self, adjoints: Floats) -> Floats:
        """(parameters, outputs) the total derivatives."""
        return allreduce(self._comm, self._direct + np.einsum("pnv,onv->po", self._rates, adjoints))
