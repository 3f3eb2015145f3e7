"""The Jacobian of the residual without reconstruction, which couples only neighbours: the preconditioner's matrix."""

import numpy as np
from scipy.sparse import bsr_matrix

from romflow.arrays import Floats, Ints
from romflow.flow.loops import Loops
from romflow.simd.blocks import multiply_rows
from romflow.simd.loop import Loop


class FirstOrderJacobian:
    """Assembles df/dx from the same formulas as f, with the nodal gradients held fixed or left out."""

    def __init__(self, loops: Loops, first_order_edges: Loop, rows: int, nodes: int) -> None:
        self._loops, self._rows, self._nodes = loops, rows, nodes
        edges, own = first_order_edges.nodes.astype(np.int64), np.arange(rows)
        keys = np.concatenate([edges @ [nodes, 1], edges @ [1, nodes], own * (nodes + 1)])
        keys = np.sort(keys[keys < rows * nodes])
        self._starts = np.searchsorted(keys, np.arange(rows + 1) * nodes).astype(np.int32)
        self._columns = (keys % max(nodes, 1)).astype(np.int32)
        self._diagonal = np.searchsorted(keys, own * (nodes + 1))

        def positions(entities: Ints) -> Ints:
            # The rows of ghost nodes sort past the end, to a spare block.
            pairs = entities[:, :, None].astype(np.int64) * nodes + entities[:, None, :]
            return np.searchsorted(keys, pairs).astype(np.int32)

        self._fluxes = [(loop, positions(loop.nodes)) for loop in [first_order_edges, *loops.compact]]

    def assemble(self, values: dict[str, Floats], panels: dict[str, Floats]) -> bsr_matrix:
        """The matrix at the fields `values`. The `panels` are zeros of its precision, with a lane for each unknown."""
        size, seeds = values["state"].shape[1], panels["primitive"]
        # By the chain rule, a row's blocks are d(rate)/d(net) d(net)/dx, plus the rate's direct dependence on its node.
        panels["net"][:] = np.eye(size)
        by_net = self._rate_derivative(values, panels)
        panels["net"].fill(0.0)
        panels["state"][:] = np.eye(size)
        self._loops.primitives.differentiate(values, panels, seeds)
        by_state = self._rate_derivative(values, panels)

        blocks: Floats = np.zeros((len(self._columns) + 1, size, size), seeds.dtype)
        for loop, positions in self._fluxes:
            loop.assemble(values, panels, positions, blocks)
        multiply_rows(by_net, self._starts, blocks)
        blocks[self._diagonal] += by_state
        return bsr_matrix((blocks[:-1], self._columns, self._starts), shape=(self._rows * size, self._nodes * size))

    def _rate_derivative(self, values: dict[str, Floats], panels: dict[str, Floats]) -> Floats:
        result = np.empty_like(panels["state"][: self._rows])
        for loop in self._loops.rates:
            loop.differentiate(values, panels, result)
        return result
