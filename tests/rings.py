"""Systems on a ring whose long runs are known: a front that circles for ever, and Lorenz's chaotic model of 1996."""

import numpy as np

import romflow
from romflow.system import System


class Ring(System):
    """u_i' = rate(u_(i-2), u_(i-1), u_i, u_(i+1)) on a ring, differentiated by complex steps."""

    autonomous = True

    def __init__(self, size, rate, rows=None):
        self.size, self.rate, self.scales = size, rate, np.ones(1)
        wanted = np.arange(size) if rows is None else rows
        stencil = (wanted + np.arange(-2, 2)[:, None]) % size
        self.nodes, self.rows = np.append(wanted, np.setdiff1d(stencil, wanted)), len(wanted)
        self.places = np.argmax(stencil[:, :, None] == self.nodes, axis=2)

    def rhs(self, state, time):
        return self.rate(*state[self.places])

    def jacobian_action(self, state, time, vectors):
        return self.rate(*(state[:, :, None] + 1e-20j * vectors.astype(float))[self.places]).imag * 1e20

    def restrict(self, rows):
        return Ring(self.size, self.rate, self.nodes[rows])


def wave(speed=1.0, size=160):
    """A plateau between two fronts, which diffusion and a bistable reaction hold sharp. It goes round in 1 / speed."""

    def rate(_, left, u, right):
        return speed * size * (left - right) / 2 + 2e-3 * size**2 * (left - 2 * u + right) + 6 * (u - u**3)

    return Ring(size, rate)


def plateau(size=160):
    """The fronts' exact profile in the continuum."""
    return np.tanh(np.sin(2 * np.pi * np.arange(size) / size) / (2 * np.pi * np.sqrt(2 * 2e-3 / 6)))[:, None]


def lorenz(size=20):
    return Ring(size, lambda far, left, u, right: (right - far) * left - u + 8)


def on_the_attractor(size=20):
    start = 8 + np.random.default_rng(0).standard_normal((size, 1))
    return romflow.solve(lorenz(size), start, dt=0.02, end=5, scheme="rk4").states[-1]
