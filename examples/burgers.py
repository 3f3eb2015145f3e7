"""Viscous Burgers' equation on a periodic line, through POD, LSPG and GNAT."""

import numpy as np

import romflow

SIZE, VISCOSITY = 400, 0.01


class Burgers(romflow.System):
    def __init__(self, rows: np.ndarray) -> None:
        beside = (rows + np.array([[-1], [1]])) % SIZE
        self.nodes, self.rows, self.scales = np.append(rows, np.setdiff1d(beside, rows)), len(rows), np.ones(1)
        self.left, self.right = np.argmax(beside[:, :, None] == self.nodes, axis=2)

    def balance(self, flux: np.ndarray, u: np.ndarray) -> np.ndarray:
        curvature = (u[self.left] - 2 * u[: self.rows] + u[self.right]) * SIZE**2
        return (flux[self.left] - flux[self.right]) * SIZE / 2 + VISCOSITY * curvature

    def rhs(self, state: np.ndarray, time: float) -> np.ndarray:
        return self.balance(state**2 / 2, state)

    def jacobian_action(self, state: np.ndarray, time: float, vectors: np.ndarray) -> np.ndarray:
        return self.balance(state[:, :, None] * vectors, vectors)

    def restrict(self, rows: np.ndarray) -> "Burgers":
        return Burgers(self.nodes[rows])


system, start = Burgers(np.arange(SIZE)), 1 + 0.5 * np.sin(2 * np.pi * np.arange(SIZE) / SIZE)
full = romflow.solve(system, start, dt=0.002, end=1.0)
basis = romflow.pod(full, modes=20)
for name, method in {"LSPG": "lspg", "GNAT": romflow.train(system, basis, "gnat")}.items():
    reduced = romflow.solve_reduced(system, basis, method, dt=0.002, end=1.0)
    print(f"{name}: error {np.linalg.norm(reduced.states - full.states) / np.linalg.norm(full.states - start):.2e}")
