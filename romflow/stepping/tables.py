"""The named time integrators. A number in a name is the scheme's order.

BDF k is sum over j from 1 to k of nabla^j x^n / j = dt f(x^n), with the backward difference nabla. Adams-Bashforth k
integrates the polynomial through the last k rates. Gauss and Radau IIA are collocation schemes: with the Lagrange
polynomials l_j of the times c, a_ij is the integral of l_j from 0 to c_i, and b_j that from 0 to 1. For s stages, Gauss
takes c from the roots of the Legendre polynomial P_s on [0, 1], and Radau IIA from those of P_s - P_(s-1).

BDF: Curtiss and Hirschfelder (1952), "Integration of stiff equations", Proc. Natl. Acad. Sci. 38, 235-243.
Gauss: Butcher (1964), "Implicit Runge-Kutta processes", Math. Comp. 18, 50-64.
SDIRK: Alexander (1977), "Diagonally implicit Runge-Kutta methods for stiff ODE's", SIAM J. Numer. Anal. 14, 1006-1021.
Radau IIA: Hairer and Wanner (1996), "Solving Ordinary Differential Equations II", 2nd edition, Springer.
"""

import math

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.stepping.schemes import Multistep, RungeKutta, Scheme


def _collocation(c: Floats) -> RungeKutta:
    """The scheme whose stages integrate the polynomial through their velocities at the times c."""
    shapes = [Polynomial.fromroots(np.delete(c, j)) if len(c) > 1 else Polynomial([1.0]) for j in range(len(c))]
    integrals = [(shape / shape(node)).integ() for shape, node in zip(shapes, c, strict=True)]
    return RungeKutta([[p(node) for p in integrals] for node in c], [p(1.0) for p in integrals], list(c))


def _gauss(stages: int) -> RungeKutta:
    return _collocation(Legendre.basis(stages, [0, 1]).roots().real)


def _radau(stages: int) -> RungeKutta:
    """Radau IIA, whose last stage is the step's end."""
    roots = (Legendre.basis(stages, [0, 1]) - Legendre.basis(stages - 1, [0, 1])).roots().real
    return _collocation(np.append(roots[:-1], 1.0))


def _sdirk2() -> RungeKutta:
    """Alexander's L-stable scheme of two stages."""
    g = 1.0 - math.sqrt(0.5)
    return RungeKutta([[g, 0.0], [1.0 - g, g]], [1.0 - g, g])


def _sdirk3() -> RungeKutta:
    """Alexander's L-stable scheme of three stages. Its diagonal is the middle root of g^3 - 3 g^2 + 3 g / 2 - 1 / 6."""
    g = float(Polynomial([-1 / 6, 1.5, -3.0, 1.0]).roots()[1].real)
    b = [-(6 * g * g - 16 * g + 1) / 4, (6 * g * g - 20 * g + 5) / 4, g]
    return RungeKutta([[g, 0.0, 0.0], [(1.0 - g) / 2, g, 0.0], b], b)


SCHEMES: dict[str, Scheme] = {
    "bdf1": Multistep([1, -1], [1]),
    "bdf2": Multistep([3, -4, 1], [2]),
    "bdf3": Multistep([11, -18, 9, -2], [6]),
    "crank-nicolson": Multistep([2, -2], [1, 1]),
    "ab1": Multistep([1, -1], [0, 1]),
    "ab2": Multistep([2, -2], [0, 3, -1]),
    "ab3": Multistep([12, -12], [0, 23, -16, 5]),
    "rk2": RungeKutta([[0, 0], [1, 0]], [1 / 2, 1 / 2]),
    "rk3": RungeKutta([[0, 0, 0], [1, 0, 0], [1 / 4, 1 / 4, 0]], [1 / 6, 1 / 6, 2 / 3]),
    "rk4": RungeKutta([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    "sdirk2": _sdirk2(),
    "sdirk3": _sdirk3(),
    "gauss2": _gauss(1),
    "gauss4": _gauss(2),
    "radau3": _radau(2),
    "radau5": _radau(3),
}


def starter(scheme: Scheme) -> Scheme:
    """A one-step scheme of at least one order less, which is enough for a fixed number of steps."""
    if isinstance(scheme, RungeKutta) or scheme.levels == 1:
        return scheme
    names = ["rk2", "rk2", "rk3", "rk4"] if scheme.explicit else ["bdf1", "sdirk2", "sdirk3"]
    place = max(scheme.order - 2, 0)
    return SCHEMES[names[place]] if place < len(names) else _radau((scheme.order + 1) // 2)


def find_scheme(scheme: str | Scheme) -> Scheme:
    if not isinstance(scheme, Multistep | RungeKutta) and scheme not in list(SCHEMES):
        raise InputError(
            f"there is no scheme {scheme!r}: choose from {', '.join(SCHEMES)}, or give a Multistep or a RungeKutta"
        )
    return SCHEMES[scheme] if isinstance(scheme, str) else scheme
