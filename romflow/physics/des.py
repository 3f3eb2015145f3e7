"""Detached-eddy simulation: a RANS model whose wall distance d becomes a length that the cells' size Delta limits.

    DES97:  min(d, C_DES Delta)
    delayed DES:  d - f_d max(0, d - C_DES Delta),  f_d = 1 - tanh((8 r_d)^3),  r_d = nu_tilde / (|grad u| (kappa d)^2)

The shielding function f_d vanishes in a boundary layer, which therefore stays RANS however fine the mesh is along it.

Spalart, Jou, Strelets and Allmaras (1997), "Comments on the feasibility of LES for wings, and on a hybrid RANS/LES
approach", Advances in DNS/LES.
Spalart, Deck, Shur, Squires, Strelets and Travin (2006), "A new version of detached-eddy simulation, resistant to
ambiguous grid densities", Theor. Comput. Fluid Dyn. 20, 181-195.
"""

import numpy as np

from romflow.arrays import Floats
from romflow.physics.spalart_allmaras import SpalartAllmaras
from romflow.physics.wall_law import KAPPA
from romflow.simd.functions import Number, Vector, exp, maximum, minimum, sqrt, where

C_DES = 0.65
_SHEAR_FLOOR = 1e-10


def des_length(wall_distance: Floats, cell_size: Floats) -> Floats:
    return np.minimum(wall_distance, C_DES * cell_size)


def both_lengths(wall_distance: Floats, cell_size: Floats) -> Floats:
    """(nodes, 2) those of DES97 and of RANS, between which the delayed model chooses."""
    return np.column_stack([des_length(wall_distance, cell_size), wall_distance])


def shielding(nu_tilde: Number, velocity_gradient: Vector, wall_distance: Number) -> Number:
    """1 - f_d."""
    shear = sqrt(sum(part * part for part in velocity_gradient.ravel()) + _SHEAR_FLOOR**2)
    # tanh(27) is 1 to rounding.
    root = minimum((8.0 / KAPPA**2) * maximum(nu_tilde, 0.0) / (shear * wall_distance * wall_distance), 3.0)
    cube = root * root * root
    return where(cube < 1e-5, cube, 1.0 - 2.0 / (1.0 + exp(2.0 * cube)))


class DelayedDes(SpalartAllmaras):
    @staticmethod
    def source(nu_tilde: Number, nu: Number, velocity_gradient: Vector, length: Vector) -> Number:
        des, rans = length
        delayed = des + shielding(nu_tilde, velocity_gradient, rans) * (rans - des)
        return SpalartAllmaras.source(nu_tilde, nu, velocity_gradient, delayed)
