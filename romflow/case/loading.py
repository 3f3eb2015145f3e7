"""Reading a case file with its overrides, and saying plainly what is wrong with it."""

import json
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from romflow.case.parameters import FLOW_PARAMETERS
from romflow.case.schema import Case, table_schemas
from romflow.errors import InputError, suggestion
from romflow.mesh.formats.text import plain_text

# Setting one of these keys withdraws the other.
_ALTERNATIVES = {("pod", "energy"): "modes", ("pod", "modes"): "energy"}
_PATHS = (("mesh",), ("startup", "solution"), ("rom", "weighting"), ("slurm", "script"))
_LARGEST_FILE = 1 << 20
# What people write and TOML does not take, in the order of looking for it.
_SLIPS = (
    ("[\u201c\u201d\u2018\u2019]", "use straight quotes"),
    ("[\u00a0\u2212\u2013]", "retype the space or the minus sign, which is a typographic one"),
    (r'"[^"]*\\', "write a path with / or in 'single quotes'"),
    (r"[=\[,]\s*[-+]?[\d.]+[dD][-+]?\d", "write a Fortran exponent with e, as in 2.97e6"),
    (r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", "a decimal point needs a digit on both sides, as in 0.5"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a comma"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[A-Za-z./]", 'put a word or a path in "quotes"'),
    (r"^\s*[^=\"'#]*([^\s=] +[^\s=]|[^\x00-\x7f])[^=]*=", 'put a key with a space or an accent in "quotes"'),
)


def case_text(case: Case) -> str:
    """The case as JSON, which `load_case` reads too. Its paths are absolute."""
    return case.model_dump_json(exclude_unset=True, indent=2) + "\n"


def _toml_mistake(text: str, error: tomllib.TOMLDecodeError) -> str:
    number, lines = re.search(r"at line (\d+)", str(error)), text.split("\n")
    line = lines[int(number[1]) - 1].strip() if number else lines[-1].strip()
    remedies = [] if str(error).startswith("Cannot") else [fix for slip, fix in _SLIPS if re.search(slip, line)]
    return f"{error}, in {line[:100]!r}" + (f": {remedies[0]}" if remedies else "")


def _read_tables(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError("it is larger than the 1 MB that a case file may be: is it the mesh?")
        text = plain_text(content).decode()
        tables = json.loads(text) if path.suffix == ".json" else tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except UnicodeError:
        raise InputError(f"{path} is not Unicode text: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {_toml_mistake(text, error)}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as a case: {str(error)[:100]}") from None
    if not isinstance(tables, dict):
        raise InputError(f"{path} holds no tables")
    return tables


def load_case(
    path: Path, overrides: Sequence[str | tuple[str, Any]] = (), tables: dict[str, Any] | None = None
) -> Case:
    """The case in a TOML file, or else in `tables`, with each `section.key=value` of `overrides` applied.

    An override may also be a pair of the key and its value. The case's paths are absolute.
    """
    tables = _read_tables(path) if tables is None else tables
    _resolve(tables, path.parent)
    for override in overrides:
        _apply(tables, *(_parsed(override) if isinstance(override, str) else override))
    _resolve(tables, path.parent, Path.cwd())
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        raise InputError(f"{path}: " + "; ".join(_explain(details) for details in _causes(error))) from None


def _resolve(tables: dict[str, Any], *folders: Path) -> None:
    """Make the paths absolute. One typed on the command line may also be meant from the working folder."""
    shapes = tables["shapes"] if isinstance(tables.get("shapes"), dict) else {}
    for *home, key in [*_PATHS, *(("shapes", shape, "mesh") for shape in shapes)]:
        table: Any = tables
        for part in home:
            table = table.get(part)
        if isinstance(table, dict) and isinstance(name := table.get(key), str):
            if "\0" in name:
                raise InputError(f"{'.'.join([*home, key])}: a path cannot hold a zero byte")
            spellings = [os.path.expanduser(spelling) for spelling in (name, name.replace("\\", "/"))]
            places = [os.path.realpath(folder / spelling) for folder in folders for spelling in spellings]
            table[key] = next(filter(os.path.exists, places), places[0])


def _keys(name: str) -> list[str]:
    return [key.strip("\"' ") for key in name.split(".")]


def _parsed(override: str) -> tuple[str, Any]:
    name, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not all(_keys(name)):
        raise InputError(f"--set {override}: write section.key=value, such as flow.mach=0.5")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = [word.strip() for word in text[1:-1].split(",")] if text[:1] + text[-1:] == "[]" else text
    return name, value


def _apply(tables: dict[str, Any], name: str, value: Any) -> None:
    table, keys = tables, _keys(name)
    for depth, key in enumerate(keys[:-1]):
        if depth == 1 and keys[0] == "boundaries" and isinstance(table.get(key), str):
            table[key] = {"kind": table[key]}
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {name}: '{key}' is not a table")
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
    key = ".".join(part for part in location if isinstance(part, str) and part != "[key]")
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
        lengths = {"probes": " of two or three numbers", "schemes": " of at most 32 numbers"}
        is_range = key.endswith((*FLOW_PARAMETERS, ".range")) or key.startswith("parameters.boundaries.")
        table = "probes" if key in ("flow.moment_centre", "flow.body_force") else str(location[0])
        length = " of two numbers" if is_range else lengths.get(table, "")
        return f"{key} should be a list{length}, not {given!r}"
    if kind == "path_type":
        return f"{key} should be a file's name in quotes, not {given!r}"
    return f"{key} {details['msg'].removeprefix('Input ')}, not {given!r}"
