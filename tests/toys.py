"""Small ODEs whose answers and Lipschitz constants are known."""

import numpy as np
from scipy.integrate import solve_ivp

import romflow

SIZE = 12
_RNG = np.random.default_rng(7)
MATRIX = _RNG.standard_normal((SIZE, SIZE)) / np.sqrt(SIZE) - 0.5 * np.eye(SIZE)
FORCE, START = _RNG.standard_normal((2, SIZE))
MODES = np.linalg.qr(_RNG.standard_normal((SIZE, SIZE)))[0]
WEIGHTING = _RNG.standard_normal((SIZE - 2, SIZE))
#: The sine's slope is at most one.
LIPSCHITZ = np.linalg.norm(MATRIX, 2) + 0.5

IMPLICIT = ("bdf1", "bdf2", "bdf3", "crank-nicolson", "sdirk2", "sdirk3", "gauss2", "gauss4", "radau3", "radau5")
EXPLICIT = ("ab1", "ab2", "ab3", "rk2", "rk3", "rk4")


def rhs(x, t):
    return MATRIX @ x + 0.5 * np.sin(x) + FORCE * np.cos(3 * t)


def jacobian(x, t):
    return MATRIX + 0.5 * np.diag(np.cos(x))


def nonlinear():
    return romflow.Ode(rhs, SIZE, jacobian)


def linear(matrix=MATRIX):
    return romflow.Ode(lambda x, t: matrix @ x + FORCE * np.cos(3 * t), SIZE, lambda x, t: matrix)


def basis(size=4):
    return romflow.Basis(START, MODES[:, :size])


def exact_end(rate, start, end):
    return solve_ivp(rate, (0, end), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def reduced(system, trial, method, **options):
    return romflow.solve_reduced(system, trial, method, **{"dt": 0.1, "end": 0.6, "tolerance": 1e-11} | options)
