"""Elementary functions for every number type: floats, `Lanes`, and `Dual` numbers of either."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from romflow.simd import tape
from romflow.simd.dual import Dual, tangent_of, value_of
from romflow.simd.lanes import Lanes

Number: TypeAlias = Any
#: A small array of numbers. NumPy's slicing, broadcasting and `@` work on arrays of any number type.
Vector: TypeAlias = Any


def vector(numbers: Iterable[Number]) -> Vector:
    return np.array(list(numbers), dtype=object)


def sqrt(x: Number) -> Number:
    if isinstance(x, Dual):
        root = sqrt(x.value)
        return Dual(root, x.tangent * (0.5 / root))
    return x.call("sqrt") if isinstance(x, Lanes) else math.sqrt(x)


def exp(x: Number) -> Number:
    if isinstance(x, Dual):
        result = exp(x.value)
        return Dual(result, x.tangent * result)
    return x.call("exp") if isinstance(x, Lanes) else math.exp(x)


def log(x: Number) -> Number:
    if isinstance(x, Dual):
        return Dual(log(x.value), x.tangent * (1.0 / x.value))
    return x.call("log") if isinstance(x, Lanes) else math.log(x)


def power(x: Number, exponent: float) -> Number:
    """x to a constant power, for x > 0."""
    if isinstance(x, Dual):
        result = power(x.value, exponent)
        return Dual(result, x.tangent * (exponent * result / x.value))
    return x.call("pow", exponent) if isinstance(x, Lanes) else math.pow(x, exponent)


def inverse_root(x: Number, degree: int) -> Number:
    """x^(-1 / degree), for x > 0."""
    if isinstance(x, Dual):
        result = inverse_root(x.value, degree)
        return Dual(result, x.tangent * (result / (-degree * x.value)))
    return x.inverse_root(degree) if isinstance(x, Lanes) else math.pow(x, -1.0 / degree)


def where(condition: Any, chosen: Number, otherwise: Number) -> Number:
    """Choose without branching. Both sides are evaluated, and a NaN on the other side does no harm."""
    if isinstance(chosen, np.ndarray):
        return vector(where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True))
    if isinstance(chosen, Dual) or isinstance(otherwise, Dual):
        return Dual(
            where(condition, value_of(chosen), value_of(otherwise)),
            where(condition, tangent_of(chosen), tangent_of(otherwise)),
        )
    if isinstance(condition, Lanes):
        if isinstance(chosen, tape.Recorded) or isinstance(otherwise, tape.Recorded):
            return tape.select(condition, chosen, otherwise)
        return condition.select(chosen, otherwise)
    return chosen if condition else otherwise


def minimum(a: Number, b: Number) -> Number:
    return where(a < b, a, b)


def maximum(a: Number, b: Number) -> Number:
    return where(a > b, a, b)


def smooth_step(x: Number) -> Number:
    """0 below x = 0 and 1 above x = 1, joined by 3 x^2 - 2 x^3."""
    x = minimum(maximum(x, 0.0), 1.0)
    return x * x * (3.0 - 2.0 * x)


def smooth_abs(x: Number, width: Number) -> Number:
    """|x|, rounded off by a parabola where |x| < width so that its slope is continuous."""
    size = value_of(x).call("fabs") if isinstance(value_of(x), Lanes) else abs(value_of(x))
    inverse = 1.0 / value_of(width)
    rounded = size < value_of(width)
    result = where(rounded, 0.5 * (size * size * inverse + value_of(width)), size)
    if not isinstance(x, Dual) and not isinstance(width, Dual):
        return result
    slope = minimum(maximum(value_of(x) * inverse, -1.0), 1.0)
    return Dual(result, tangent_of(x) * slope + tangent_of(width) * (0.5 - 0.5 * slope * slope))
