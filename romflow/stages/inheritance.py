"""A stored run keeps the defaults of its day, the revision of its discretisation among them."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from romflow.case.defaults import changed_defaults, with_default
from romflow.case.parameters import Key
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.pipeline.records import Provenance, read_record
from romflow.rom.hyper import DEFAULT_METHOD
from romflow.rom.steady.model import DWR
from romflow.stages.migration import PHYSICS_TABLES
from romflow.stages.records import BasisInputs, FullRunInputs, ModelInputs, StageInputs

log = logging.getLogger("romflow")

_Places = Sequence[tuple[str, type[StageInputs]]]
_MODEL: _Places = [("train/model", ModelInputs)]
_BASIS: _Places = [("pod", BasisInputs), *_MODEL]
_RUNS: _Places = [
    *((f"{point}{run}", FullRunInputs) for run in ("fom", "startup/*") for point in ("", "points/*/")),
    *_BASIS,
]
# Each group of tables is taken from the first of its records that the case agrees with, in it and in those before it.
_GROUPS = [(PHYSICS_TABLES, _RUNS), (("time", "startup", "snapshots"), _RUNS), (("pod",), _BASIS), (("hyper",), _MODEL)]


def _records(out: Path, places: _Places) -> Iterator[tuple[Path, Provenance]]:
    for pattern, kind in places:
        for folder in sorted(out.glob(pattern)):
            # A stage that needs a damaged record says so itself.
            with contextlib.suppress(InputError, OSError):
                if record := read_record(folder, kind):
                    yield folder, record.provenance


def _inherit(case: Case, folder: Path, key: Key, then: object, now: object) -> Case:
    try:
        case = with_default(case, key, then)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
    log.warning(
        "%s was made when the default of %s was %r, and keeps that. A new run would differ: it takes %r. "
        "For that, set the key or choose another --out",
        *(folder, ".".join(key), then, now),
    )
    return case


def _without_coefficients(case: Case) -> Case:
    """For results from before that key: a run without snapshots would be repeated for the new columns."""
    if "coefficients" in case.flow.model_fields_set or case.has_sideslip:
        return case
    return with_default(case, ("flow", "coefficients"), [])


def _with_stored_method(case: Case, out: Path) -> Case:
    """A steady case that names no method keeps the old default where it was trained without the DWR model."""
    if case.rom.methods != (DWR,) or "methods" in case.rom.model_fields_set or case.rom.accuracy:
        return case
    for folder in (out / "train" / "model", out / "greedy" / "1" / "train" / "model"):
        with contextlib.suppress(InputError, OSError):
            if record := read_record(folder, ModelInputs):
                old = not record.inputs.sensitivities and record.inputs.parameters
                return _inherit(case, folder, ("rom", "methods"), [DEFAULT_METHOD], [DWR]) if old else case
    return case


def with_stored_defaults(case: Case, out: Path) -> Case:
    """On rank 0: the case with the defaults of the results in `out`, where it asks for those same results."""
    varied = [case.parameter_keys[name].key for name in case.design.ranges]
    tables: list[str] = []
    for group, places in _GROUPS:
        tables += group
        for folder, (stored, given) in _records(out, places):
            if (changes := changed_defaults(case, stored, given, tables, varied)) is not None:
                for key, (then, now) in changes.items():
                    case = _inherit(case, folder, key, then, now) if key[0] in group else case
                if (
                    "flow" in group
                    and not stored["flow"]["coefficients"]
                    and "coefficients" not in given.get("flow", ())
                ):
                    case = _without_coefficients(case)
                break
    return _with_stored_method(case, out)
