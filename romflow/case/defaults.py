"""Keeping stored runs apart from changes of defaults.

A record holds every key of its case. One that it lacks is younger than the record, and has its value in `BASELINE`.
Where a default has changed since a run was stored, the run keeps its own.
"""

import copy
from collections.abc import Collection, Iterator
from typing import Any

from pydantic import ValidationError

from romflow.case.parameters import Key
from romflow.case.schema import Case, Tables
from romflow.errors import InputError

#: The defaults of format 1, and for each later key the value that describes what was done before it existed. Add a line
#: for a new key, and never change one. `boundaries` is that of each marker.
BASELINE: dict[str, dict[str, Any]] = {
    "flow": {
        "reynolds": None,
        "angle_of_attack": 0.0,
        "lift_axis": "y",
        "reference_area": 1.0,
        "viscosity": "constant",
        "temperature_kelvin": 288.15,
        "reynolds_length": 1.0,
        "sideslip": 0.0,
        "reference_length": 1.0,
        "moment_centre": [0.25, 0.0, 0.0],
        "coefficients": [],
        "target_cl": None,
        "body_force": None,
    },
    "boundaries": {
        "delta": None,
        "temperature_ratio": None,
        "total_pressure_ratio": None,
        "total_temperature_ratio": None,
        "direction": None,
        "mach": None,
        "pressure_ratio": None,
        "partner": None,
    },
    "space": {
        "reconstruction": "linear",
        "limiter": "none",
        "dissipation": 1.0,
        "revision": 1,
        "low_mach": None,
        "split": False,
    },
    "time": {
        "scheme": "bdf2",
        "dt": None,
        "end": None,
        "tolerance": None,
        "max_iterations": None,
        "force_tolerance": None,
    },
    "startup": {"steady_iterations": 0, "cfl": 100.0, "transient": 0.0, "dt": None, "solution": None},
    "solver": {"petsc_options": "", "gradients": []},
    "snapshots": {"every": 1, "precision": "double", "tolerance": None, "modes": None},
    "pod": {
        "energy": None,
        "modes": None,
        "end": None,
        "scaling": "variable",
        "trial_map": "affine",
        "dimension": None,
        "clusters": None,
        "backend": "tsqr",
        "memory_mb": 2000.0,
    },
    "rom": {
        "methods": ["ecsw"],
        "accuracy": None,
        "baselines": None,
        "scheme": None,
        "dt": None,
        "end": None,
        "modes": None,
        "tolerance": 1e-3,
        "jacobian_steps": None,
        "conservative": False,
        "weighting": None,
    },
    "hyper": {
        "training": "projection",
        "dt": None,
        "residual_modes": None,
        "sample_nodes": None,
        "sampling": "greedy",
        "tolerance": None,
        "attempts": 3,
        "spare_methods": ["collocation", "gnat", "ecsw"],
    },
}

#: Keys that change no stored state. A target lift does, as an input of its own run.
HARMLESS: frozenset[Key] = frozenset(
    {
        ("flow", "reference_area"),
        ("flow", "reference_length"),
        ("flow", "moment_centre"),
        ("flow", "coefficients"),
        ("flow", "target_cl"),
        ("time", "force_tolerance"),
        ("time", "end"),
        ("time", "max_iterations"),
        ("pod", "memory_mb"),
        ("hyper", "attempts"),
        ("hyper", "spare_methods"),
    }
)


def completed(tables: Tables, names: Collection[str] = BASELINE) -> Tables:
    """A copy in which the named tables have every key of the `BASELINE`."""
    tables = copy.deepcopy(tables)
    for name in names:
        if name == "boundaries":
            tables[name] = {marker: BASELINE[name] | keys for marker, keys in tables[name].items()}
        else:
            tables[name] = copy.deepcopy(BASELINE[name]) | tables.get(name, {})
    return tables


def _items(value: Any, key: Key) -> Iterator[tuple[Key, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _items(inner, (*key, name))
    else:
        yield key, value


def flattened(tables: Tables, names: Collection[str]) -> dict[Key, Any]:
    return dict(item for name in names for item in _items(tables.get(name, {}), (name,)))


def changed_defaults(
    case: Case, stored: Tables, given: Tables, names: Collection[str], ignored: Collection[Key]
) -> dict[Key, tuple[Any, Any]] | None:
    """The stored and today's value of each key whose default has changed since a run was stored.

    Args:
        stored, given: all keys of that run's case, and those that its user had set.
        names: the tables that are compared.

    Returns:
        None if the case asks for another run in a key that a user has set, then or now.
    """
    then, now = flattened(stored, names), flattened(case.settings(), names)
    chosen = flattened(given, names).keys() | flattened(case.given(), names).keys()
    differing = [key for key in now if key not in HARMLESS and key not in ignored and then.get(key) != now[key]]
    if any(key in chosen or key not in then for key in differing):
        return None
    return {key: (then[key], now[key]) for key in differing}


def with_default(case: Case, key: Key, value: Any) -> Case:
    """The case as if the default of one key were `value`."""
    table, *marker, name = key
    try:
        if marker:
            boundary = case.boundaries[marker[0]].replaced({name: value}, as_given=False)
            new = case.boundaries | {marker[0]: boundary}
        else:
            new = getattr(case, table).replaced({name: value}, as_given=False)
    except ValidationError:
        raise InputError(f"{'.'.join(key)} = {value!r} is unknown to this release: upgrade romflow") from None
    return Case.model_construct(case.model_fields_set, **dict(case) | {table: new})
