"""Checking what the API is given."""

import math
import numbers
from collections.abc import Collection
from fractions import Fraction
from typing import Any

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError, suggestion
from romflow.rom.inner_product import InnerProduct
from romflow.system import System

# A snapshot's time may be off by this fraction of the spacing, on top of the rounding of single precision.
_UNEVENNESS = 0.01


def choice(name: str, word: Any, choices: Collection[str]) -> str:
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"{name} cannot be {word!r}: {suggestion(str(word), choices)}")
    return word


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0.0 < float(value) < below:
        raise InputError(f"{name} should be a positive number{f' below {below:g}' * (below < math.inf)}, not {value!r}")
    return float(value)


def whole(name: str, value: Any, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 1 <= int(value) <= most:
        raise InputError(
            f"{name} should be a whole number from 1{f' to {most}' if most < math.inf else ' up'}, not {value!r}"
        )
    return int(value)


def finite_array(name: str, values: Any) -> Floats:
    try:
        array = np.array(values, dtype=float) if not np.iscomplexobj(values) else np.array(np.nan)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} should be an array of finite real numbers")
    return array


def optional_whole(name: str, value: Any) -> int | None:
    return None if value is None else whole(name, value)


def even_times(values: Any, count: int) -> Floats:
    """The `count` equally spaced times from 0 that some times stand for, which may have been rounded."""
    times, steps = finite_array("the times", values), np.arange(count)
    uneven = InputError("a run should have two or more states, and as many equally spaced, rising times")
    if times.shape != (count,) or count < 2 or (np.diff(times) <= 0.0).any():
        raise uneven
    spacing = (times[-1] - times[0]) / (count - 1)
    miss = np.abs(times - times[0] - spacing * steps).max()
    if miss > _UNEVENNESS * spacing + np.finfo(np.float32).eps * abs(times[-1]):
        raise uneven
    if times[0] != 0.0:
        raise InputError("a reduced model starts at time 0, so the run must too: shift its times, and those of f")
    if miss <= 1e-12 * times[-1]:
        return times
    # The simplest fraction that fits about as well is the spacing that was meant.
    simple = (float(Fraction(spacing).limit_denominator(10**digits)) for digits in range(9))
    return steps * next((each for each in simple if np.abs(times - each * steps).max() <= 2.0 * miss), spacing)


def checked_product(product: Any, unknowns: int) -> InnerProduct:
    """An `InnerProduct` of arrays that fits a state of so many unknowns, or that of some scales."""
    product = product if isinstance(product, InnerProduct) else InnerProduct(product)
    scales = finite_array("scales", product.scales).ravel()
    if unknowns % len(scales) or scales.min() <= 0.0:
        raise InputError("scales should have one positive entry for each variable")
    if product.factors is None:
        return InnerProduct(scales)
    factors, diagonal = finite_array("factors", product.factors), (unknowns // len(scales), len(scales))
    if factors.shape not in (diagonal, (*diagonal, len(scales))):
        raise InputError(f"factors should have the shape {diagonal} or {(*diagonal, len(scales))}, not {factors.shape}")
    if not InnerProduct(scales, factors).invertible:
        raise InputError("factors should be invertible at every node")
    return InnerProduct(scales, factors)


def regrouped(product: InnerProduct, system: System) -> InnerProduct:
    """The same inner product, with the unknowns grouped by the system's nodes."""
    variables, shape = len(product.scales), (system.rows, system.variables)
    if variables == system.variables:
        return product
    if variables == 1 and product.factors is None:
        return InnerProduct(np.repeat(product.scales, system.variables))
    if product.blocks.ndim == 3:
        raise InputError(f"the inner product has matrices for {variables} variables, and the system has {shape[1]}")
    diagonal = np.broadcast_to(product.blocks, (math.prod(shape) // variables, variables))
    return InnerProduct(np.ones(system.variables), diagonal.reshape(shape))


def state_of(system: System, name: str, values: Any) -> Floats:
    """(nodes, variables), for a whole system."""
    if not isinstance(system, System) or not all(hasattr(system, key) for key in ("nodes", "rows", "scales")):
        raise InputError("the system should be a romflow.Ode, or a romflow.System that sets nodes, rows and scales")
    if not np.array_equal(system.nodes, np.arange(system.rows)):
        raise InputError("the system should be whole, with the nodes 0 to rows - 1 in that order")
    state = finite_array(name, values)
    if state.size != system.rows * system.variables:
        raise InputError(
            f"{name} has {state.size} values, but the system has {system.rows * system.variables} unknowns"
        )
    state = state.reshape(system.rows, system.variables)
    rate, again = (system.rhs(state.copy(), 0.0) for _ in range(2))
    if np.shape(rate) != state.shape:
        raise InputError(f"the system's rhs should have the shape {state.shape}, not {np.shape(rate)}")
    if np.shares_memory(rate, again):
        raise InputError("the system's rhs should return a new array each time, since past rates are kept")
    return state


def share(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0.0 <= float(value) <= 1.0:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)
