"""Chu's disturbance energy of a small departure from a mean flow, as a sum of squares at each node.

    E = rho |u'|^2 + p'^2 / (gamma p) + p s'^2 / (gamma (gamma - 1)),    s' = p' / p - gamma rho' / rho

The linearised Euler equations about a uniform flow conserve its integral, and viscosity only lowers it. A projection
in this inner product inherits that, which one in scaled variables does not.

Chu (1965), "On the energy transfer to small disturbances in fluid flow (Part I)", Acta Mech. 1, 215-234.
"""

import numpy as np

from romflow.arrays import Floats
from romflow.physics.gas import GAMMA
from romflow.physics.gas import pressure as pressure_of


def energy_factors(mean: Floats) -> Floats:
    """(nodes, gas, gas) the matrices W with E = |W x'|^2, about the (nodes, gas) conservative state `mean`.

    The rows are those of the entropy, the velocities and the pressure.
    """
    density, velocity, pressure = mean[:, 0], mean.T[1:-1] / mean[:, 0], pressure_of(mean.T)
    factors, root = np.zeros((*mean.shape, mean.shape[1])), np.sqrt(density)
    kinetic = 0.5 * np.square(velocity).sum(axis=0)
    by_state = (GAMMA - 1.0) * np.column_stack([kinetic, *(-velocity), np.ones(len(mean))])
    factors[:, -1] = by_state / np.sqrt(GAMMA * pressure)[:, None]
    factors[:, 0] = by_state / pressure[:, None]
    factors[:, 0, 0] -= GAMMA / density
    factors[:, 0] *= np.sqrt(pressure / (GAMMA * (GAMMA - 1.0)))[:, None]
    for axis, component in enumerate(velocity, 1):
        factors[:, axis, 0], factors[:, axis, axis] = -component / root, 1.0 / root
    return factors
