"""The state at an edge's midpoint, seen from one of its nodes.

All slopes are differences over the length of the edge, in the direction from that node to the other.
"""

from romflow.simd.functions import Number, Vector, maximum, vector, where

UPWIND_WEIGHT = 1.0 / 3.0
#: The limiter leaves differences alone that are small against this, in free-stream units.
LIMITER_THRESHOLD = 0.01


def blended_slope(central: Vector, upwind: Vector) -> Vector:
    """(1 - b) c + b u with b = 1/3, which is third order on a uniform line."""
    return (1.0 - UPWIND_WEIGHT) * central + UPWIND_WEIGHT * upwind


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


def van_albada(slope: Number, central: Number, upwind: Number) -> Number:
    """Limit `slope`: unchanged where the central and upwind slopes agree, van Albada's mean of them where they do not.

    With s = (2 c u + e) / (c^2 + u^2 + e) that mean is s (c + u) / 2. The rest of `slope` is weighted by max(s, 0)^2,
    so the result has a continuous derivative, as Newton's method needs.
    """
    floor = LIMITER_THRESHOLD**2
    agreement = (2.0 * central * upwind + floor) / (central * central + upwind * upwind + floor)
    mean = 0.5 * (central + upwind)
    trust = maximum(agreement, 0.0)
    return agreement * mean + trust * trust * (slope - mean)


def midpoint_state(node: Vector, slope: Vector, central: Vector, upwind: Vector, limited: bool) -> Vector:
    """The gas state node + slope / 2. Density and pressure stay at the node's where they would not be positive."""
    if limited:
        slope = vector(map(van_albada, slope, central, upwind))
    state = node + 0.5 * slope
    for k in (0, -1):
        state[k] = where(state[k] > 0.0, state[k], node[k])
    return state
