"""Reading a case file with its overrides, and saying plainly what is wrong with it."""

import difflib
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from romflow.errors import InputError
from romflow.mesh.formats.text import plain_text
from romflow.workflow.case import Case, table_schemas

# Setting one of these keys withdraws the other.
_ALTERNATIVES = {("pod", "energy"): "modes", ("pod", "modes"): "energy"}


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices` to a misspelt word, or else all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    for near in difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean '{by_lower[near]}'?"
    return "choose from " + ", ".join(f"'{choice}'" for choice in by_lower.values())


def load_case(path: Path, overrides: Sequence[str] = ()) -> Case:
    """The case in a TOML file, with each `section.key=value` of `overrides` applied. Its mesh path is absolute."""
    try:
        tables = tomllib.loads(plain_text(path.read_bytes()).decode())
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except UnicodeError:
        raise InputError(f"{path} is not Unicode text: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    own_mesh = tables.get("mesh")
    for override in overrides:
        _apply(tables, override)
    try:
        case = Case.model_validate(tables)
    except ValidationError as error:
        raise InputError(f"{path}: " + "; ".join(_explain(details) for details in _causes(error))) from None
    mesh = path.parent / case.mesh.expanduser()
    # A path typed on the command line may also be meant from the working folder.
    if tables["mesh"] != own_mesh and not mesh.exists():
        mesh = case.mesh
    return case.model_copy(update={"mesh": mesh.resolve()})


def _apply(tables: dict[str, Any], override: str) -> None:
    name, equals, text = (part.strip() for part in override.partition("="))
    keys = [key.strip("\"' ") for key in name.split(".")]
    if not equals or not all(keys):
        raise InputError(f"--set {override}: write section.key=value, such as flow.mach=0.5")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = [word.strip() for word in text[1:-1].split(",")] if text[:1] + text[-1:] == "[]" else text
    table = tables
    for depth, key in enumerate(keys[:-1]):
        if depth == 1 and keys[0] == "boundaries" and isinstance(table.get(key), str):
            table[key] = {"kind": table[key]}
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {override}: '{key}' is not a table")
    table.pop(_ALTERNATIVES.get((keys[0], keys[-1]), ""), None)
    table[keys[-1]] = value


def _causes(error: ValidationError) -> list[ErrorDetails]:
    """Without errors that follow from another: a key missing beside a misspelt one, a list short of a bad item."""
    errors = error.errors()
    misspelt = {details["loc"][:-1] for details in errors if details["type"] == "extra_forbidden"}
    parents = {details["loc"][:-1] for details in errors}
    return [
        details
        for details in errors
        if not (details["type"] == "missing" and details["loc"][:-1] in misspelt)
        and not (details["loc"] and details["loc"] in parents)
    ]


def _explain(details: ErrorDetails) -> str:
    location, kind, given = details["loc"], details["type"], details["input"]
    key = ".".join(part for part in location if isinstance(part, str))
    if kind == "extra_forbidden":
        word, known = str(location[-1]), (table_schemas()[str(location[0])] if len(location) > 1 else Case).model_fields
        homes = [f"[{name}]" for name, table in table_schemas().items() if word in table.model_fields]
        homes += ["the lines before the first table"] if word in Case.model_fields else []
        return f"{key} is not a known key: " + (
            f"it belongs in {' or '.join(homes)}" if homes else suggestion(word, known)
        )
    if kind == "missing":
        return f"[{key}] is missing" if key in table_schemas() else f"{key} is missing"
    if kind == "literal_error":
        choices = details["ctx"]["expected"].split("'")[1::2]
        return f"{key} cannot be {given!r}: {suggestion(str(given), choices)}"
    if kind == "value_error":
        return f"{key}: {details['ctx']['error']}" if key else str(details["ctx"]["error"])
    if kind in ("model_type", "dict_type"):
        return f"{key} should be a table, not {given!r}"
    if kind in ("too_short", "too_long", "tuple_type"):
        return f"{key} should be a list{'' if key == 'rom.methods' else ' of two or three numbers'}, not {given!r}"
    return f"{key} {details['msg'].removeprefix('Input ')}, not {given!r}"
