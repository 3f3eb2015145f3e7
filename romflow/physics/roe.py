"""Roe's approximate Riemann solver, with Harten's entropy fix and two forms for low Mach numbers.

    F = (F(U_L) + F(U_R)) / 2 - |A| (U_R - U_L) / 2

A is the flux's Jacobian at Roe's average, with the eigenvalues u_n - c, u_n and u_n + c. Written out,

    |A| dU = |u_n| dU + delta_1 (1, u, H) + delta_2 (0, n, u_n)
    delta_1 = a_p dp / c^2 + M* rho du_n
    delta_2 = a_u rho du_n + M* dp

with c* = (|u_n + c| + |u_n - c|) / 2, M* = (|u_n + c| - |u_n - c|) / (2 c) and a_p = a_u = c* - |u_n|. The entropy fix
replaces |lambda| by (lambda^2 + eps^2) / (2 eps) where it is below eps.

As the Mach number falls, a_u ~ c makes errors in the pressure of the order of rho c u, not rho u^2. Both remedies take
a reference Mach number z <= 1, and are Roe's flux where that is 1:

- Rieper's multiplies a_u by z. Sound keeps its speed and explicit schemes their step, but odd-even pressure modes are
  damped less and less.
- Weiss and Smith's takes the eigenvalues u_n (1 - alpha) +- c' of the preconditioned equations, with alpha = (1 - z^2)
  / 2 and c'^2 = (alpha u_n)^2 + (z c)^2. Then a_u = c* - |u_n| + alpha u_n M* and a_p = (c* - alpha u_n M*) / z^2 -
  |u_n|. A steady flow no longer depends on the Mach number, but sound is damped 1 / z times as much.

Roe (1981), "Approximate Riemann solvers, parameter vectors, and difference schemes", J. Comput. Phys. 43, 357-372.
Harten (1983), "High resolution schemes for hyperbolic conservation laws", J. Comput. Phys. 49, 357-393.
Rieper (2011), "A low-Mach number fix for Roe's approximate Riemann solver", J. Comput. Phys. 230, 5263-5287.
Weiss and Smith (1995), "Preconditioning applied to variable and constant density flows", AIAA J. 33, 2050-2057.
"""

from romflow.physics.equations import LowMach
from romflow.physics.gas import GAMMA, total_energy
from romflow.simd.functions import Number, Vector, minimum, smooth_abs, smooth_step, sqrt, vector, where

# Wave speeds are rounded off within these fractions of the speed of sound. The shear and entropy waves need no entropy
# fix, and a wide one would thicken boundary layers: theirs only keeps the flux differentiable, except in a strong
# shock.
ACOUSTIC_FIX = 0.1
CONVECTIVE_FIX = 1e-3
SHOCK_FIX = 1.0
# z^2 is at least twice the free stream's M^2, which keeps stagnation points stable.
_CUTOFF = 2.0**0.5
# Between these Mach numbers of the free stream the low-Mach forms fade into Roe's own.
_LOW_MACH, _HIGH_MACH = 0.25, 0.5


def mach_cutoff(mach: float) -> float:
    """The least reference Mach number z in a flow whose free stream has this one."""
    return 1.0 - (1.0 - _CUTOFF * mach) * (1.0 - float(smooth_step((mach - _LOW_MACH) / (_HIGH_MACH - _LOW_MACH))))


def roe_flux(
    left: Vector,
    right: Vector,
    normal: Vector,
    dissipation: Number,
    low_mach: LowMach = "none",
    cutoff: Number = 1.0,
    shock: Number = 0.0,
) -> Vector:
    """The flux of mass, momentum and energy between two gas states, through unit area with the unit `normal`.

    Args:
        dissipation: a factor on |A|.
        cutoff: the reference Mach number at rest. In motion z^2 = min(cutoff^2 + (1 - cutoff^2) M^2, 1).
        shock: from 0 to 1, how far the shear and entropy waves are damped as sound is.
    """
    u_left, u_right = left[1:-1], right[1:-1]
    un_left, un_right = u_left @ normal, u_right @ normal
    rho_h_left, rho_h_right = total_energy(left) + left[-1], total_energy(right) + right[-1]
    mass_left, mass_right = left[0] * un_left, right[0] * un_right

    # Roe's average weights each side by the root of its density: by rho_L / (rho_L + rho) on the left.
    rho = sqrt(left[0] * right[0])
    weight_left, weight_right = 1.0 / (left[0] + rho), 1.0 / (right[0] + rho)
    du = u_right - u_left
    u = u_left + du * (right[0] * weight_right)
    h = rho_h_left * weight_left + rho_h_right * weight_right
    speed_squared = u @ u
    c_squared = (GAMMA - 1.0) * (h - 0.5 * speed_squared)
    un = u @ normal

    if low_mach == "none":
        z_squared = 1.0
    else:
        z_squared = minimum(cutoff * cutoff + (1.0 - cutoff * cutoff) * speed_squared / c_squared, 1.0)
    preconditioned = low_mach == "weiss-smith"
    lag = un * (0.5 - 0.5 * z_squared) if preconditioned else 0.0
    c = sqrt(lag * lag + z_squared * c_squared if preconditioned else c_squared)
    inverse_c, z = 1.0 / c, sqrt(z_squared) if low_mach == "rieper" else 1.0

    lambda_minus = smooth_abs(un - lag - c, ACOUSTIC_FIX * c)
    lambda_plus = smooth_abs(un - lag + c, ACOUSTIC_FIX * c)
    lambda_0 = smooth_abs(un, (CONVECTIVE_FIX * z + SHOCK_FIX * shock) * c) * dissipation
    c_star = (lambda_plus + lambda_minus) * (0.5 * dissipation)
    mach_star = (lambda_plus - lambda_minus) * (0.5 * dissipation) * inverse_c
    a_u = c_star - lambda_0 + lag * mach_star
    if preconditioned:
        by_pressure = (c_star - lag * mach_star - lambda_0 * z_squared) / (z_squared * c_squared)
    else:
        by_pressure = a_u * (inverse_c * inverse_c)
    dp, rho_dun = right[-1] - left[-1], rho * (un_right - un_left)
    delta_1 = by_pressure * dp + mach_star * rho_dun
    delta_2 = a_u * z * rho_dun + mach_star * dp

    upwind_left, upwind_right = mass_left + lambda_0 * left[0], mass_right - lambda_0 * right[0]
    d_energy = (rho_h_right - right[-1]) - (rho_h_left - left[-1])
    mass = upwind_left + upwind_right - delta_1
    momentum = u_left * upwind_left + u_right * upwind_right - u * delta_1 + normal * (left[-1] + right[-1] - delta_2)
    energy = rho_h_left * un_left + rho_h_right * un_right - lambda_0 * d_energy - h * delta_1 - un * delta_2
    return 0.5 * vector([mass, *momentum, energy])


def with_passive_scalar(flux: Vector, left: Number, right: Number) -> Vector:
    """Append the flux of a passive scalar: the mass flux times the scalar on its upwind side.

    Larrouturou (1991), "How to preserve the mass fractions positivity when computing compressible multi-component
    flows", J. Comput. Phys. 95, 59-84.
    """
    return vector([*flux, flux[0] * where(flux[0] > 0.0, left, right)])
