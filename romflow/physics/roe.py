"""Roe's approximate Riemann solver, with Harten's entropy fix."""

from romflow.physics.gas import GAMMA, total_energy
from romflow.simd.functions import Number, Vector, smooth_abs, sqrt, vector, where

# Wave speeds are rounded off within these fractions of the speed of sound. The shear and entropy waves need no entropy
# fix, and a wide one would thicken boundary layers: theirs only keeps the flux differentiable.
ACOUSTIC_FIX = 0.1
CONVECTIVE_FIX = 1e-3


def roe_flux(left: Vector, right: Vector, normal: Vector, dissipation: Number) -> Vector:
    """The flux of mass, momentum and energy between two gas states, through unit area with the unit `normal`.

    F = (F(left) + F(right)) / 2 - dissipation * |A| (U(right) - U(left)) / 2, with A the Jacobian at Roe's average.
    """
    u_left, u_right = left[1:-1], right[1:-1]
    un_left, un_right = u_left @ normal, u_right @ normal
    h_left, h_right = total_energy(left) + left[-1], total_energy(right) + right[-1]
    mass_left, mass_right = left[0] * un_left, right[0] * un_right

    density = sqrt(left[0] * right[0])
    share_left, share_right = 1.0 / (left[0] + density), 1.0 / (right[0] + density)
    velocity_jump = u_right - u_left
    velocity = u_left + velocity_jump * (right[0] * share_right)
    enthalpy = h_left * share_left + h_right * share_right
    kinetic = 0.5 * (velocity @ velocity)
    sound = sqrt((GAMMA - 1.0) * (enthalpy - kinetic))
    slowness = 1.0 / sound
    un = velocity @ normal

    backward = smooth_abs(un - sound, ACOUSTIC_FIX * sound)
    forward = smooth_abs(un + sound, ACOUSTIC_FIX * sound)
    convective = smooth_abs(un, CONVECTIVE_FIX * sound) * dissipation
    # |A| dU = convective * dU + the acoustic waves' excess, which acts as a source of mass and of normal momentum.
    excess = (forward + backward) * (0.5 * dissipation) - convective
    skew = (forward - backward) * (0.5 * dissipation)
    pressure_wave, velocity_wave = (right[-1] - left[-1]) * slowness, density * (un_right - un_left)
    mass = (excess * pressure_wave + skew * velocity_wave) * slowness
    push = excess * velocity_wave + skew * pressure_wave

    carried_left, carried_right = mass_left + convective * left[0], mass_right - convective * right[0]
    energy_jump = (h_right - right[-1]) - (h_left - left[-1])
    return 0.5 * vector(
        [
            carried_left + carried_right - mass,
            *(
                u_left * carried_left
                + u_right * carried_right
                - velocity * mass
                + normal * (left[-1] + right[-1] - push)
            ),
            h_left * un_left + h_right * un_right - convective * energy_jump - enthalpy * mass - un * push,
        ]
    )


def with_passive_scalar(flux: Vector, left: Number, right: Number) -> Vector:
    """Append the first-order upwind flux of a quantity that the mass flux carries along."""
    return vector([*flux, flux[0] * where(flux[0] > 0.0, left, right)])
