"""The flow on a submesh with periodic markers.

With E for the `Unrolling` and g for the flow on the unrolled points, f(x) = g(E x). A node on the second marker of a
pair stays an unknown, so that a state has all nodes of the mesh. Its row has the further term rate * (E x - x), with
which it follows its master exactly, and nothing depends on it.

A closed domain has a steady flow for any total mass, so its Jacobian is singular. There one node, the anchor, has the
source of mass rate * (1 - density). No other mass enters, so in a steady state that source vanishes.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import bsr_matrix

from romflow.arrays import Floats, Ints
from romflow.flow.discretisation import Discretisation
from romflow.flow.settings import Problem
from romflow.flow.system import FlowSystem
from romflow.flow.unrolling import Unrolling
from romflow.mesh.submesh import Submesh
from romflow.physics.gas import sound_speed


def flow_system(problem: Problem, submesh: Submesh, discretisation: Discretisation | None = None) -> FlowSystem:
    return (PeriodicFlowSystem if submesh.images else FlowSystem)(problem, submesh, discretisation)


class PeriodicFlowSystem(FlowSystem):
    def __init__(self, problem: Problem, submesh: Submesh, discretisation: Discretisation | None = None) -> None:
        super().__init__(problem, submesh, discretisation)
        self._unrolling = Unrolling(submesh)
        self._copies = self._unrolling.copies
        assert submesh.images
        anchored = problem.steady and problem.closed
        self._anchor = np.flatnonzero((self.nodes[: self.rows] == submesh.images.middle) & anchored)
        rates = sound_speed(problem.free_stream) / self.geometry.crossing_lengths
        self._rates, self._anchor_rate = rates[self._copies], rates[self._anchor].sum()

    def rhs(self, state: Floats, time: float) -> Floats:
        rates = super().rhs(state, time)
        rates[self._anchor, 0] += self._anchor_rate
        return rates

    def _at_points(self, values: Floats) -> Floats:
        return self._unrolling.expand(values)

    def _tied(self, result: Floats, values: Floats, at_points: Floats) -> Floats:
        lag = (at_points[self._copies] - values[self._copies]).T
        result[self._copies] += (lag * self._rates).T
        result[self._anchor, 0] -= self._anchor_rate * values[self._anchor, 0]
        return result

    def _at_nodes(self, by_points: Floats, vector: Floats) -> Floats:
        by_points[self._copies] += (pull := vector[self._copies] * self._rates[:, None])
        result = self._unrolling.collect(by_points)
        result[self._copies] -= pull
        result[self._anchor, 0] -= self._anchor_rate * vector[self._anchor, 0]
        return result

    def approximate_jacobian(self, state: Floats, time: float, precision: type) -> bsr_matrix:
        matrix = super().approximate_jacobian(state, time, precision)
        pull = self._rates[:, None, None] * np.eye(self.variables)
        matrix.data[self._diagonal(matrix)[self._copies]] += pull
        matrix = self._unrolling.folded(matrix)
        diagonal = self._diagonal(matrix)
        matrix.data[diagonal[self._copies]] -= pull
        matrix.data[diagonal[self._anchor], 0, 0] -= self._anchor_rate
        return matrix

    def _diagonal(self, matrix: bsr_matrix) -> Ints:
        """The positions of the diagonal blocks."""
        return np.flatnonzero(matrix.indices == np.repeat(np.arange(self.rows), np.diff(matrix.indptr)))

    def balance_weights(self) -> Floats:
        """Nor is momentum conserved across the axis of a turn."""
        assert self.submesh.images
        weights, rotations = super().balance_weights(), self.submesh.images.rotations
        weights[self._copies] = 0.0
        weights[:, self._equations.velocity] *= (np.diagonal(rotations, axis1=1, axis2=2) > 1.0 - 1e-12).all(axis=0)
        return weights

    def free_stream_state(self) -> Floats:
        return self._unrolling.turned(super().free_stream_state())

    def place(self, node: int) -> str:
        return super().place(node if node < self.rows else int(np.argmax(self._unrolling.sources == node)))
