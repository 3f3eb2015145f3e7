"""Keeping the density and the pressure positive through a Newton update."""

import numpy as np

from romflow.arrays import Floats
from romflow.flow.settings import Problem
from romflow.physics.equations import Equations
from romflow.physics.gas import GAMMA, conserved_state, pressure

# One update may lower the density or the pressure by at most this fraction, and a limited one raise them by the second.
_LARGEST_FALL, _LARGEST_RISE = 0.5, 2.0
# A limited update takes neither below this share of the free stream's.
_FLOOR = 1e-6


def density_and_pressure(equations: Equations, state: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.stack([state[:, 0], pressure(state[:, : equations.gas].T)], axis=1)


def safe_fraction(equations: Equations, state: Floats, update: Floats) -> float:
    """Pressure is concave in the state, so a part of the update lowers it by no more than that part of its fall."""
    before = density_and_pressure(equations, state)
    fraction = _LARGEST_FALL / max(_LARGEST_FALL, (-update[:, 0] / state[:, 0]).max(initial=0.0))
    fall = (1.0 - density_and_pressure(equations, state + fraction * update)[:, 1] / before[:, 1]).max(initial=0.0)
    return float(fraction * _LARGEST_FALL / max(_LARGEST_FALL, fall))


def limited_update(problem: Problem, state: Floats, update: Floats) -> Floats:
    """Add the linearised changes of density, velocity and pressure, with bounds on the first and the last.

    At a high Mach number the pressure is a small difference of conserved quantities, which their update would spoil.
    """
    equations, result = problem.equations, state + update
    density, momentum, energy = state[:, 0], state[:, equations.velocity].T, state[:, equations.pressure]
    velocity, by_density, by_momentum = momentum / density, update[:, 0], update[:, equations.velocity].T
    kinetic = 0.5 * (velocity * velocity).sum(axis=0)
    old = (GAMMA - 1.0) * (energy - density * kinetic)
    by_pressure = (GAMMA - 1.0) * (
        update[:, equations.pressure] - (velocity * by_momentum).sum(axis=0) + kinetic * by_density
    )
    gas = np.vstack(
        [density + by_density, velocity + (by_momentum - velocity * by_density) / density, old + by_pressure]
    )
    for k, before in ((0, density), (-1, old)):
        least = np.maximum((1.0 - _LARGEST_FALL) * before, np.minimum(_FLOOR * problem.free_stream[k], before))
        gas[k] = np.clip(gas[k], least, (1.0 + _LARGEST_RISE) * before)
    result[:, : equations.gas] = conserved_state(gas).T
    return result
