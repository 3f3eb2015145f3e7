"""The Spalart-Allmaras RANS model in conservative form: SA-neg, without the trip and ft2 terms.

With n for nu_tilde, chi = n / nu, the vorticity Omega and the wall distance d:

    mu_t = rho n fv1,  fv1 = chi^3 / (chi^3 + cv1^3),  fv2 = 1 - chi / (1 + chi fv1)
    P = cb1 S_tilde n,  S_tilde = Omega + S_bar,  S_bar = n fv2 / (kappa d)^2
    D = cw1 fw (n / d)^2,  fw = g ((1 + cw3^6) / (g^6 + cw3^6))^(1/6)
    g = r + cw2 (r^6 - r),  r = n / (S_tilde (kappa d)^2)

Where n is negative, mu_t = 0, P = cb1 (1 - ct3) Omega n and D = -cw1 (n / d)^2. `Closure` has the transport equation.

Spalart and Allmaras (1994), "A one-equation turbulence model for aerodynamic flows", La Recherche Aerospatiale 1, 5-21.
Allmaras, Johnson and Spalart (2012), "Modifications and clarifications for the implementation of the Spalart-Allmaras
turbulence model", ICCFD7-1902.
"""

from romflow.physics.closure import Closure
from romflow.physics.wall_law import KAPPA
from romflow.simd.functions import Number, Vector, inverse_root, maximum, minimum, sqrt, where

SIGMA = 2.0 / 3.0
CB1, CB2 = 0.1355, 0.622
CW1, CW2, CW3 = CB1 / KAPPA**2 + (1.0 + CB2) / SIGMA, 0.3, 2.0
CV1, CV2, CV3 = 7.1, 0.7, 0.9
CT3, CN1 = 1.2, 16.0
# Keeps the magnitude of the vorticity differentiable at zero.
_VORTICITY_FLOOR = 1e-10


class SpalartAllmaras(Closure):
    free_stream_ratio = 3.0
    typical_ratio = 1000.0

    @staticmethod
    def eddy_viscosity(density_nu_tilde: Number, viscosity: Number) -> Number:
        """mu_t = rho nu_tilde fv1, and zero where nu_tilde is negative."""
        positive = maximum(density_nu_tilde, 0.0)
        return positive * _fv1(positive * (1.0 / viscosity))

    @staticmethod
    def diffusivity(density_nu_tilde: Number, viscosity: Number) -> Number:
        """(mu + rho nu_tilde fn) / sigma, where fn keeps it positive on the negative branch."""
        chi_cubed = _cube(minimum(density_nu_tilde, 0.0) * (1.0 / viscosity))
        return (viscosity + density_nu_tilde * ((CN1 + chi_cubed) / (CN1 - chi_cubed))) * (1.0 / SIGMA)

    @staticmethod
    def drift(density: Number, diffusivity: Number, density_slope: Vector, slope: Vector) -> Vector:
        """cb2 / sigma rho grad n - diffusivity / rho grad rho."""
        return slope * ((CB2 / SIGMA) * density) - density_slope * (diffusivity / density)

    @staticmethod
    def source(nu_tilde: Number, nu: Number, velocity_gradient: Vector, length: Number) -> Number:
        return _production_minus_destruction(nu_tilde, nu, _vorticity(velocity_gradient), length)

    @staticmethod
    def log_layer_value(friction_velocity: Number, distance: Number) -> Number:
        """kappa u_tau y, which solves the model all the way to the wall."""
        return KAPPA * friction_velocity * distance


def _cube(x: Number) -> Number:
    return x * x * x


def _fv1(chi: Number) -> Number:
    return _cube(chi) / (_cube(chi) + CV1**3)


def _vorticity(velocity_gradient: Vector) -> Number:
    """|curl u|."""
    parts = [velocity_gradient[i, j] - velocity_gradient[j, i] for i in range(len(velocity_gradient)) for j in range(i)]
    return sqrt(sum(part * part for part in parts) + _VORTICITY_FLOOR**2)


def _production_minus_destruction(nu_tilde: Number, nu: Number, vorticity: Number, distance: Number) -> Number:
    """P - D, per unit mass. `nu` is the molecular kinematic viscosity."""
    chi = nu_tilde / nu
    inverse_square = 1.0 / (distance * distance)
    rate = nu_tilde * (inverse_square * (1.0 / KAPPA**2))
    s_bar = rate * (1.0 - chi / (1.0 + chi * _fv1(chi)))
    # Where S_bar is strongly negative it is limited, so that S_tilde stays positive.
    limited = vorticity * (CV2**2 * vorticity + CV3 * s_bar) / ((CV3 - 2.0 * CV2) * vorticity - s_bar)
    s_tilde = vorticity + where(s_bar > -CV2 * vorticity, s_bar, limited)
    # The model caps r at 10, but fw is constant to rounding from 4 on, and this keeps g^6 within single precision.
    r = minimum(rate / s_tilde, 4.0)
    g = r + CW2 * (_cube(r * r) - r)
    fw = g * inverse_root((_cube(g * g) + CW3**6) * (1.0 / (1.0 + CW3**6)), 6)
    destruction = (CW1 * inverse_square) * nu_tilde * nu_tilde
    return where(
        nu_tilde > 0.0,
        CB1 * s_tilde * nu_tilde - fw * destruction,
        CB1 * (1.0 - CT3) * vorticity * nu_tilde + destruction,
    )
