"""The one interface between the equations and everything that solves or reduces them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from romflow.arrays import Floats, Ints

# The default Jacobian is formed from products with this many unit vectors at a time.
_PROBE_COLUMNS = 256


class System(ABC):
    """Some rows of an ODE dx/dt = f(x, t) whose unknowns are grouped by node.

    A system never communicates. It computes f at its first `rows` nodes from the state at all its `nodes`, so one
    class serves a whole problem, a rank's part of it, and a sample of it. A subclass sets the first three attributes,
    and defines `rhs` and `jacobian_action`. Hyper-reduction saves time once it also defines `restrict`.

    Attributes:
        nodes: the global numbers of the nodes whose state is read, those where f is computed first.
        rows: at how many nodes f is computed.
        scales: (variables,) a typical size of each unknown at a node. Norms over all unknowns divide by it.
        autonomous: set it if f does not depend on the time, which saves one evaluation in each step.
    """

    nodes: Ints
    rows: int
    scales: Floats
    autonomous = False

    @property
    def variables(self) -> int:
        return len(self.scales)

    @abstractmethod
    def rhs(self, state: Floats, time: float) -> Floats:
        """The right-hand side f.

        Args:
            state: (nodes, variables).
            time: the time t.

        Returns:
            A new array (rows, variables), which holds NaN for a state that is not valid.
        """

    @abstractmethod
    def jacobian_action(self, state: Floats, time: float, vectors: Floats) -> Floats:
        """The products of the Jacobian df/dx with some vectors.

        Args:
            state: (nodes, variables), where the Jacobian is taken.
            time: the time t.
            vectors: (nodes, variables, k).

        Returns:
            A new array (rows, variables, k).
        """

    def jacobian_on(self, vectors: Floats) -> Callable[[Floats, float], Floats]:
        """`jacobian_action` on the same vectors at many states. A system may prepare them once.

        Args:
            vectors: (nodes, variables, k).

        Returns:
            A function of the state and the time, which gives the products (rows, variables, k).
        """
        return lambda state, time: self.jacobian_action(state, time, vectors)

    def single_precision_action(self, state: Floats, time: float) -> Callable[[Floats], Floats] | None:
        """A faster Jacobian's action for GMRES, which may err by the rounding of single precision.

        Args:
            state: (nodes, variables), where the Jacobian is taken.
            time: the time t.

        Returns:
            A function from a (nodes, variables) vector to its (rows, variables) product, which its next call may
            overwrite. The default is None, for which `jacobian_action` serves.
        """
        return None

    def transposed_action(self, state: Floats, time: float, vector: Floats) -> Floats:
        """The product of the transposed Jacobian with one vector, for adjoints.

        This default forms the Jacobian with a product for each unknown, which suits up to a few thousand.

        Args:
            state: (nodes, variables), where the Jacobian is taken.
            time: the time t.
            vector: (rows, variables).

        Returns:
            A new array (nodes, variables): these rows' share of the product, at the ghost nodes too.
        """
        return np.reshape(self._probed_jacobian(state, time).T @ vector.ravel(), state.shape)

    def with_sizes(self, sizes: Floats) -> System:
        """The same system, told how large each unknown is. Only one that takes finite differences needs to know.

        Args:
            sizes: (nodes, variables), zero where a size is not known.

        Returns:
            This system, or a copy whose differences take steps in proportion to the sizes.
        """
        return self

    def restrict(self, rows: Ints) -> System:
        """The system that computes f at fewer rows, as on a sample mesh.

        This default computes all rows and keeps those: it is right, but no faster.

        Args:
            rows: ascending positions among this system's rows.

        Returns:
            A system whose `nodes` start with the nodes of those rows, and go on with the others that it reads.
        """
        return _Masked(self, rows)

    def approximate_jacobian(self, state: Floats, time: float, precision: type) -> sparse.bsr_matrix:
        """A sparse matrix near df/dx, for preconditioning, as `block_matrix` makes it. The caller may overwrite it.

        This default takes a product for each unknown, which suits up to a few thousand.

        Args:
            state: (nodes, variables), where the Jacobian is taken.
            time: the time t.
            precision: the type of the entries, `numpy.float32` or `numpy.float64`.

        Returns:
            A matrix (rows * variables, nodes * variables).
        """
        return self.block_matrix(self._probed_jacobian(state, time), precision)

    def _probed_jacobian(self, state: Floats, time: float) -> Any:
        pieces = []
        for first in range(0, state.size, _PROBE_COLUMNS):
            units = np.eye(state.size, min(_PROBE_COLUMNS, state.size - first), -first)
            product = self.jacobian_action(state, time, units.reshape(*state.shape, -1))
            pieces.append(sparse.csr_matrix(product.reshape(-1, units.shape[1])))
        return sparse.hstack(pieces)

    def block_matrix(self, matrix: Any, precision: type) -> sparse.bsr_matrix:
        """A matrix in the form that `approximate_jacobian` must return.

        Args:
            matrix: dense or sparse, (rows * variables, nodes * variables), with a node's variables side by side.
            precision: the type of the result's entries.

        Returns:
            It with one block for each pair of nodes, in a symmetric pattern that holds the diagonal.
        """
        size, count = self.variables, len(self.nodes)
        entries = sparse.coo_matrix(matrix)
        rows, columns = entries.row.astype(np.int64) // size, entries.col.astype(np.int64) // size
        mirrored = (columns * count + rows)[columns < self.rows]
        keys = np.unique(np.concatenate([rows * count + columns, mirrored, np.arange(self.rows) * (count + 1)]))
        blocks: Floats = np.zeros((len(keys), size, size), precision)
        places = np.searchsorted(keys, rows * count + columns)
        np.add.at(blocks, (places, entries.row % size, entries.col % size), entries.data)
        starts = np.searchsorted(keys, np.arange(self.rows + 1) * count)
        return sparse.bsr_matrix((blocks, keys % count, starts), shape=entries.shape)

    def row_weights(self) -> Floats:
        """How much each equation counts in a reduced model: in every projection, Galerkin's too.

        Returns:
            (rows, variables) the factors of the residual's entries. The default is 1.
        """
        return np.ones((self.rows, self.variables))

    def balance_weights(self) -> Floats:
        """The cells' volumes, with which a conservative model adds up each variable's residual.

        Returns:
            (rows, variables), zero for a variable that obeys no conservation law. The default is 1.
        """
        return np.ones((self.rows, self.variables))

    def safe_fraction(self, state: Floats, update: Floats) -> float:
        """How much of a Newton update may be taken without risking an invalid state.

        Args:
            state: (rows, variables).
            update: (rows, variables), which is to be added to it.

        Returns:
            A fraction up to 1, which is the default.
        """
        return 1.0

    def updated(self, state: Floats, update: Floats) -> Floats:
        """The state after a steady solver's update, which a system may limit node by node to keep it valid.

        Args:
            state: (rows, variables).
            update: (rows, variables).

        Returns:
            A new array, which must be their sum to first order in the update. That sum is the default.
        """
        return state + update

    def defect(self, state: Floats) -> str | None:
        """What makes a state invalid, for messages.

        Args:
            state: (nodes, variables), or only the rows' part of it.

        Returns:
            Words such as "negative pressure at node 7", or None for a valid state.
        """
        bad = np.flatnonzero(~np.isfinite(state).all(axis=1))
        return f"a value that is not finite at {self.place(bad[0])}" if len(bad) else None

    def place(self, node: int) -> str:
        """Where a node lies, for messages.

        Args:
            node: a position among `nodes`.

        Returns:
            Words such as "node 7", or the node's coordinates.
        """
        return f"node {self.nodes[node]}"


class _Masked(System):
    """Some rows of a system that can only compute all. It reads all nodes, those of the kept rows first."""

    def __init__(self, whole: System, rows: Ints) -> None:
        self._order = np.append(rows, np.setdiff1d(np.arange(len(whole.nodes)), rows))
        self._whole, self._kept, self._back = whole, rows, np.argsort(self._order)
        self.nodes, self.rows, self.scales = whole.nodes[self._order], len(rows), whole.scales
        self.autonomous = whole.autonomous

    def rhs(self, state: Floats, time: float) -> Floats:
        return self._whole.rhs(state[self._back], time)[self._kept]

    def jacobian_action(self, state: Floats, time: float, vectors: Floats) -> Floats:
        return self._whole.jacobian_action(state[self._back], time, vectors[self._back])[self._kept]

    def row_weights(self) -> Floats:
        return self._whole.row_weights()[self._kept]

    def balance_weights(self) -> Floats:
        return self._whole.balance_weights()[self._kept]

    def defect(self, state: Floats) -> str | None:
        if len(state) < len(self.nodes):
            # The whole system would take the kept rows for its own first ones.
            return super().defect(state)
        return self._whole.defect(state[self._back])

    def place(self, node: int) -> str:
        return self._whole.place(int(self._order[node]))
