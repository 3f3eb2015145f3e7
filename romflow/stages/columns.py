"""The outputs that a case asks for. They are no inputs of a run: a stored one is restated for others."""

from collections.abc import Mapping, Sequence
from typing import Any

from romflow.analysis.histories import Table
from romflow.case.schema import Tables
from romflow.flow.coefficients import COEFFICIENTS, FIRST, REFERENCES, split_name
from romflow.store.histories import Column


def coefficient_column(name: str, flow: Mapping[str, Any]) -> Column:
    word, marker = split_name(name)
    quantity, unit = COEFFICIENTS[word].quantity + f" on {marker}" * (marker is not None), flow["reference_area"]
    if COEFFICIENTS[word].turn:
        return Column(name, f"{quantity} about {[*flow['moment_centre'], 0.0][:3]}", unit * flow["reference_length"])
    return Column(name, quantity, unit)


def references(flow: Mapping[str, Any]) -> dict[str, Any]:
    """The reference area and length in a case's `[flow]` or in a summary. One without a length means 1."""
    return {key: flow.get(key, 1.0) for key in REFERENCES}


def history_columns(settings: Tables) -> list[Column]:
    """In the order of the flow's `Outputs`."""
    probes = [Column(name, f"pressure at {point}") for name, point in settings["probes"].items()]
    return [
        *probes,
        *(coefficient_column(name, settings["flow"]) for name in (*FIRST, *settings["flow"]["coefficients"])),
    ]


def in_units(table: Table, columns: Sequence[Column], then: Sequence[Column] = ()) -> Table:
    """Figures of the outputs in the units of the `columns`, from those of the columns `then`, or from units of 1."""
    factors = {column.name: 1.0 / column.unit for column in columns}
    for column in then:
        factors[column.name] *= column.unit
    return {name: {key: x and x * factors[name] for key, x in row.items()} for name, row in table.items()}
