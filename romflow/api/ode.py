"""A `System` from plain functions of a vector."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from romflow.api.arguments import whole
from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.system import System

# The step of a central difference, relative to the state: about the cube root of the machine's precision.
_DIFFERENCE_STEP = 6e-6


class Ode(System):
    """dx/dt = rhs(x, t) for a vector x of `size` unknowns.

    `jacobian(x, t)` gives df/dx as a dense or a sparse matrix. Without it, central differences serve. A hyper-reduced
    model of an `Ode` is right but not fast, since `rhs` computes every row: for speed, subclass `System`.
    Errors are measured in one norm over all unknowns, so choose units in which they are of similar size.
    """

    def __init__(
        self, rhs: Callable[[Floats, float], Any], size: int, jacobian: Callable[[Floats, float], Any] | None = None
    ) -> None:
        self._rhs, self._jacobian = rhs, jacobian
        self.nodes, self.rows, self.scales = np.arange(whole("size", size)), int(size), np.ones(1)
        self._last: tuple[Floats, float, Any] | None = None

    def rhs(self, state: Floats, time: float) -> Floats:
        rate = np.array(self._rhs(state.flatten(), time))
        if rate.dtype.kind not in "fiu":
            raise InputError("rhs should return real numbers: split complex ones into their two parts")
        if rate.size != self.rows:
            raise InputError(f"rhs returned {rate.size} values for {self.rows} unknowns")
        return rate.astype(float, copy=False).reshape(-1, 1)

    def _matrix(self, state: Floats, time: float) -> Any:
        assert self._jacobian
        if self._last is None or self._last[1] != time or not np.array_equal(self._last[0], state):
            matrix = self._jacobian(state.flatten(), time)
            matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix))
            if matrix.shape != (self.rows, self.rows):
                raise InputError(f"jacobian returned the shape {matrix.shape} for {self.rows} unknowns")
            self._last = state.copy(), time, matrix.astype(float, copy=False)
        return self._last[2]

    def jacobian_action(self, state: Floats, time: float, vectors: Floats) -> Floats:
        if self._jacobian:
            return (self._matrix(state, time) @ vectors[:, 0])[:, None]
        # Each unknown moves by a small part of its own size, where a size is at least 1 unless all are smaller.
        products, sizes = np.zeros(vectors.shape), np.abs(state) + (min(np.abs(state).max(), 1.0) or 1.0)
        for k, vector in enumerate(np.moveaxis(vectors.astype(float), 2, 0)):
            step = _DIFFERENCE_STEP / (np.abs(vector / sizes).max() or 1.0)
            products[:, :, k] = (self.rhs(state + step * vector, time) - self.rhs(state - step * vector, time)) / (
                2 * step
            )
        return products

    def approximate_jacobian(self, state: Floats, time: float, precision: type) -> sparse.bsr_matrix:
        if self._jacobian:
            return self.block_matrix(self._matrix(state, time), precision)
        return super().approximate_jacobian(state, time, precision)
