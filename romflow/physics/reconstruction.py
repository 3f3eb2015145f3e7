"""MUSCL reconstruction: the state at an edge's midpoint, seen from one of its nodes.

    q_ij = q_i + ((1 - beta) central + beta upwind) / 2

On simplices beta = 1/3, the scheme with kappa = 1/3, which is third order on a uniform line. On any other mesh beta =
1/4, or kappa = 1/2: the parabola through the nodes' values, with a quarter less dissipation. All slopes are differences
over the length of the edge, in the direction from that node to the other. V6 adds differences over a wider stencil.

van Leer (1979), "Towards the ultimate conservative difference scheme. V. A second-order sequel to Godunov's method",
J. Comput. Phys. 32, 101-136.
van Albada, van Leer and Roberts (1982), "A comparative study of computational methods in cosmic gas dynamics",
Astron. Astrophys. 108, 76-84.
"""

from romflow.physics.equations import Scheme
from romflow.simd.functions import Number, Vector, maximum, smooth_step, vector, where

BETA, NATIVE_BETA = 1.0 / 3.0, 1.0 / 4.0
#: The limiter leaves differences alone that are small against this, in free-stream units.
LIMITER_THRESHOLD = 0.01


def blended_slope(central: Vector, upwind: Vector, native: bool = False) -> Vector:
    """(1 - beta) central + beta upwind."""
    beta = NATIVE_BETA if native else BETA
    return (1.0 - beta) * central + beta * upwind


def upwind_slope(central: Vector, nodal: Vector) -> Vector:
    """The slope behind a node, from the slope of the nodal gradient: their mean with the central one."""
    return 2.0 * nodal - central


def v6_correction(
    central: Vector, upwind: Vector, downwind: Vector, behind: Vector, own: Vector, other: Vector
) -> Vector:
    """What V6 adds to `blended_slope`. On a uniform line the midpoint value is then (2, -13, 47, 27, -3) / 60.

    Args:
        upwind, downwind: slopes in the cells that the edge's line enters behind this node and beyond the other.
        behind, own, other: slopes of the nodal gradient where the line leaves the first cell, and at the two nodes.
    """
    return (upwind - 2.0 * central + downwind) * (-1.0 / 30.0) - (behind - 2.0 * own + other) * (2.0 / 15.0)


def van_albada(slope: Number, central: Number, upwind: Number, native: bool = False) -> Number:
    """Limit `slope`: unchanged where the central and upwind slopes agree, van Albada's mean of them where they do not.

    With s = (2 c u + eps) / (c^2 + u^2 + eps) that mean is s (c + u) / 2. On simplices the rest of `slope` is weighted
    by max(s, 0)^2. On `native` cells the two are joined by a smooth step in s, which is flat at s = 1 and so leaves a
    smooth flow alone. Either has a continuous derivative, as Newton's method needs.
    """
    epsilon = LIMITER_THRESHOLD**2
    s = (2.0 * central * upwind + epsilon) / (central * central + upwind * upwind + epsilon)
    mean = 0.5 * (central + upwind)
    if native:
        return s * mean + smooth_step(s) * (slope - s * mean)
    weight = maximum(s, 0.0)
    return s * mean + weight * weight * (slope - mean)


def limited_slope(scheme: Scheme, slope: Vector, central: Vector, upwind: Vector) -> Vector:
    if not scheme.limited:
        return slope
    return vector(van_albada(*each, scheme.native) for each in zip(slope, central, upwind, strict=True))


def face_state(node: Vector, change: Vector, shock: Number = 0.0) -> Vector:
    """The gas state node + (1 - shock) change. Density and pressure stay the node's where they would be negative."""
    state = node + change * (1.0 - shock)
    for k in (0, -1):
        state[k] = where(state[k] > 0.0, state[k], node[k])
    return state
