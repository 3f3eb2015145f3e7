"""The one interface between the equations and everything that solves or reduces them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.sparse import bsr_matrix

from romflow.arrays import Floats, Ints


class System(ABC):
    """Some rows of an ODE dx/dt = f(x, t) whose unknowns are grouped by node.

    A system never communicates. It computes f at its first `rows` nodes from the state at all its `nodes`, so one
    class serves a whole problem, a rank's part of it, and a sample of it.

    Attributes:
        nodes: the global numbers of the nodes whose state is read, those where f is computed first.
        rows: at how many nodes f is computed.
        scales: (variables,) a typical size of each unknown at a node. Newton's method divides residuals by it.
    """

    nodes: Ints
    rows: int
    scales: Floats

    @property
    def variables(self) -> int:
        return len(self.scales)

    @abstractmethod
    def rhs(self, state: Floats, time: float) -> Floats:
        """f, of shape (rows, variables), for a state of shape (nodes, variables). NaN for a state that is not valid."""

    @abstractmethod
    def jacobian_action(self, state: Floats, time: float, vectors: Floats) -> Floats:
        """df/dx times `vectors`: from (nodes, variables, k) to (rows, variables, k)."""

    def jacobian_on(self, vectors: Floats) -> Callable[[Floats, float], Floats]:
        """`jacobian_action` on the same vectors at many states. A system may prepare them once."""
        return lambda state, time: self.jacobian_action(state, time, vectors)

    @abstractmethod
    def restrict(self, rows: Ints) -> System:
        """The system that computes f only at the given positions among this one's rows."""

    def approximate_jacobian(self, state: Floats, time: float, precision: type) -> bsr_matrix:
        """A sparse matrix near df/dx, for preconditioning: one block of the dtype `precision` per pair of nodes.

        Its pattern is symmetric and the same at each call, and the caller may overwrite it. This default forms df/dx
        densely, which suits small systems only.
        """
        size = state.size
        dense = self.jacobian_action(state, time, np.eye(size).reshape(*state.shape, size))
        blocks = dense.reshape(self.rows, self.variables, *state.shape).swapaxes(1, 2)
        columns = np.tile(np.arange(len(state)), self.rows)
        starts = np.arange(self.rows + 1) * len(state)
        return bsr_matrix(
            (blocks.reshape(-1, self.variables, self.variables).astype(precision), columns, starts),
            shape=(self.rows * self.variables, size),
        )

    def row_weights(self) -> Floats:
        """(rows, variables) how much each equation counts where a reduced model minimises the residual."""
        return np.ones((self.rows, self.variables))

    def safe_fraction(self, state: Floats, update: Floats) -> float:
        """How much of a Newton `update` to the rows' `state` may be taken without risking an invalid state."""
        return 1.0

    def defect(self, state: Floats) -> str | None:
        """What makes a state invalid and where, or None if nothing does."""
        bad = np.flatnonzero(~np.isfinite(state).all(axis=1))
        return f"a value that is not finite at {self.place(bad[0])}" if len(bad) else None

    def place(self, node: int) -> str:
        """Where the node at this position among `nodes` lies, for messages."""
        return f"node {self.nodes[node]}"
