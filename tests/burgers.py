"""Viscous Burgers on a periodic line: a `System` that owes nothing to the flow solver."""

import numpy as np

from romflow.system import System


class Burgers(System):
    def __init__(self, size, rows=None, viscosity=0.02):
        self.size, self.viscosity = size, viscosity
        wanted = np.arange(size) if rows is None else rows
        neighbours = (wanted[:, None] + [-1, 1]) % size
        self.nodes, self.rows = np.append(wanted, np.setdiff1d(neighbours, wanted)), len(wanted)
        self.scales = np.ones(1)
        self.left, self.right = np.argmax(neighbours.T[:, :, None] == self.nodes, axis=2)

    def _flux_balance(self, flux, diffused):
        curvature = diffused[self.left] - 2 * diffused[: self.rows] + diffused[self.right]
        return 0.5 * self.size * (flux[self.left] - flux[self.right]) + self.viscosity * self.size**2 * curvature

    def rhs(self, state, time):
        return self._flux_balance(0.5 * state**2, state)

    def jacobian_action(self, state, time, vectors):
        return self._flux_balance(state[:, :, None] * vectors, vectors)

    def restrict(self, rows):
        return Burgers(self.size, self.nodes[rows], self.viscosity)

    def start(self):
        return 1.0 + 0.5 * np.sin(2 * np.pi * np.arange(self.size)[:, None] / self.size)
