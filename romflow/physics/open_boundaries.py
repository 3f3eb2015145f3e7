"""Gas states just outside an inlet or an outlet. Roe's flux between inside and outside then upwinds the boundary."""

from romflow.physics.gas import GAMMA, HEAT_CAPACITY, sound_speed
from romflow.simd.functions import Number, Vector, maximum, power, sqrt, vector, where

_RIEMANN = 2.0 / (GAMMA - 1.0)


def subsonic_inlet_state(
    inside: Vector, normal: Vector, total_pressure: Number, total_temperature: Number, direction: Vector
) -> Vector:
    """The state with the given totals and direction that shares the outgoing invariant u.n + 2 c / (gamma - 1)."""
    invariant = inside[1:-1] @ normal + _RIEMANN * sound_speed(inside)
    cosine = direction @ normal
    # With c = (invariant - speed cosine) / _RIEMANN, the total enthalpy gives a quadratic for the speed.
    a = cosine * cosine + _RIEMANN
    half_b = -cosine * invariant
    c = invariant * invariant - _RIEMANN**2 * GAMMA * total_temperature
    speed = maximum((sqrt(maximum(half_b * half_b - a * c, 1e-30)) - half_b) / a, 0.0)
    temperature = maximum(total_temperature - speed * speed * (0.5 / HEAT_CAPACITY), 0.1 * total_temperature)
    pressure = total_pressure * power(temperature / total_temperature, HEAT_CAPACITY)
    return vector([pressure / temperature, *(direction * speed), pressure])


def outlet_state(inside: Vector, normal: Vector, pressure: Number) -> Vector:
    """The state at `pressure` that differs from the inside by an incoming sound wave, unless outflow is supersonic."""
    sound = sound_speed(inside)
    jump = where(inside[1:-1] @ normal < sound, pressure - inside[-1], 0.0)
    density = inside[0] * power(1.0 + jump / inside[-1], 1.0 / GAMMA)
    return vector([density, *(inside[1:-1] - normal * (jump / (inside[0] * sound))), inside[-1] + jump])
