"""A sensor of strong shocks, at which Roe's flux alone gives carbuncles and the limiter alone negative pressures.

It is the relative change of the pressure over the edge's length in any direction, h |grad p| / p, so it also finds the
edges that lie along a shock. Those are the ones that need more dissipation.

Quirk (1994), "A contribution to the great Riemann solver debate", Int. J. Numer. Meth. Fluids 18, 555-574.
"""

from romflow.simd.functions import Number, Vector, smooth_step

_WEAK, _STRONG = 0.2, 1.0


def shock_sensor(pressures: Vector, gradients: Vector, edge: Vector) -> Number:
    """From 0 to 1, as the rms of h |grad p| / p at the edge's two nodes goes from `_WEAK` to `_STRONG`."""
    squares = ((gradient @ gradient) / (p * p) for p, gradient in zip(pressures, gradients, strict=True))
    return smooth_step((0.5 * sum(squares) * (edge @ edge) - _WEAK**2) * (1.0 / (_STRONG**2 - _WEAK**2)))
