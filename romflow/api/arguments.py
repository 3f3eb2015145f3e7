"""Checking what the API is given."""

import math
import numbers
from typing import Any

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.system import System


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


def scales_of(system: System, scales: Any) -> Floats:
    scales = finite_array("scales", scales).ravel()
    if len(scales) not in (1, system.variables) or scales.min() <= 0.0:
        raise InputError(f"scales should have one positive entry, or one for each of {system.variables} variables")
    return scales * np.ones(system.variables)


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
