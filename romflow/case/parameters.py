"""The keys of a case that can be parameters of its reduced model, and the table that gives their ranges."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from romflow.flow.conditions import CONDITIONS
from romflow.section import Count, OneOf, Range, Real, Section, Whole

#: A key's place in the tables, such as ("boundaries", "wall", "delta").
Key = tuple[str, ...]


class Varies(NamedTuple):
    """The key whose value a parameter is."""

    key: Key
    logarithmic: bool = False


def boundary_parameter(marker: str, option: str) -> str:
    """The name of a boundary value."""
    return f"{marker}_{option}"


def _named_values(point: Any) -> Any:
    """A point under its parameters' names. A boundary value may come under its key's path."""
    if not isinstance(point, dict):
        return point
    named: dict[str, Any] = {}
    for name, value in point.items():
        if name == "boundaries" and isinstance(value, dict) and all(isinstance(v, dict) for v in value.values()):
            named |= {boundary_parameter(marker, key): v for marker, keys in value.items() for key, v in keys.items()}
            continue
        with contextlib.suppress(ValueError):
            name = OneOf(FLOW_PARAMETERS)(name)
        named[name] = value
    return named


class Parameters(Section):
    """The flows that one model is trained on. Give ranges, or `points`, or both. Shapes have theirs in `[shapes]`."""

    mach: Annotated[Range | None, Varies(("flow", "mach"))] = None
    """The lowest and the highest value."""
    reynolds: Annotated[Range | None, Varies(("flow", "reynolds"), logarithmic=True)] = None
    """The same. Points are spread evenly in its logarithm."""
    angle_of_attack: Annotated[Range | None, Varies(("flow", "angle_of_attack"))] = None
    """The same."""
    sideslip: Annotated[Range | None, Varies(("flow", "sideslip"))] = None
    """The same."""
    boundaries: dict[str, dict[str, Range]] = Field(default_factory=dict)
    """The same for any number of a condition, as in `boundaries.outlet.pressure_ratio = [0.8, 0.95]`. That parameter's
    name is `outlet_pressure_ratio`."""
    samples: Annotated[Count, Field(le=1000)] | None = None
    """How many points are spread over all ranges. By default a grid with three values of each, and beyond three ranges
    four points for each and one more."""
    points: tuple[Annotated[dict[str, Real], BeforeValidator(_named_values)], ...] = ()
    """The points to use instead, such as `[{ mach = 0.5 }, { mach = 0.6 }]`, with any parameters by their names."""
    greedy: Annotated[Whole, Field(le=100)] = 0
    """How many more points are added, one at a time, where the error is expected to be worst. With a steady
    `rom.accuracy` it is the most that are added, by default as many as are stated."""


#: The keys of `[flow]` that can vary.
FLOW_PARAMETERS = {
    name: mark for name, field in Parameters.model_fields.items() for mark in field.metadata if isinstance(mark, Varies)
}


@functools.cache
def numeric_options(kind: str) -> list[str]:
    """Those of a boundary condition that are one real number."""
    options = CONDITIONS[kind].model_json_schema()["properties"].items()
    return [name for name, option in options if any(each.get("type") == "number" for each in option["anyOf"])]


def boundary_keys(kinds: Mapping[str, str]) -> list[tuple[str, Varies]]:
    """The name and key of each boundary value, from the kind of each marker."""
    return [
        (boundary_parameter(marker, option), Varies(("boundaries", marker, option)))
        for marker, kind in kinds.items()
        for option in numeric_options(kind)
    ]


def parameter_keys(kinds: Mapping[str, str], shapes: Iterable[str]) -> dict[str, Varies]:
    """All that can vary in a case, by name."""
    return FLOW_PARAMETERS | dict(boundary_keys(kinds)) | {name: Varies(("shapes", name, "value")) for name in shapes}


def recorded_keys(tables: Mapping[str, Any]) -> dict[str, Varies]:
    """The `parameter_keys` of a stored case."""
    return parameter_keys({name: keys["kind"] for name, keys in tables["boundaries"].items()}, tables.get("shapes", ()))


def recorded_values(tables: Mapping[str, Any], names: Iterable[str]) -> dict[str, float]:
    """Of those of the named parameters that have a value in the tables of a stored case."""
    keys = recorded_keys(tables)
    values: dict[str, Any] = {
        name: functools.reduce(lambda table, key: table[key], keys[name].key, tables) for name in names if name in keys
    }
    return {name: value for name, value in values.items() if value is not None}
