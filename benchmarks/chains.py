"""Checks on the output folder of `small_chain.toml`: that it has lost nothing, and that it equals another."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from romflow.arrays import Floats
from romflow.store.bases import load_metadata
from romflow.store.files import read_json
from romflow.store.histories import read_history
from romflow.store.segments import Snapshots, last_step, read_checkpoint

CASE = Path(__file__).with_name("small_chain.toml")
#: Of an array's largest entry. The case's solvers stop at 1e-9.
TOLERANCE = 1e-6
#: For each run, a digest of every history row and of every snapshot that it has checkpointed.
Ledger = dict[str, dict[str, list[str]]]


class Loss(Exception):
    """A check has failed."""


def _runs(out: Path) -> list[str]:
    return sorted(
        path.parent.relative_to(out).as_posix() for path in out.rglob("segments") if last_step(path.parent) >= 0
    )


def _rows(run: Path) -> Floats:
    return np.transpose(list(read_history(run).values()))


def checked_ledger(out: Path, before: Ledger) -> Ledger:
    """What the runs in `out` hold. It must go on from what they held `before`, and reach as far as they have said."""
    ledger: Ledger = {}
    for name in _runs(out):
        arrays = {"history rows": _rows(out / name), "snapshots": Snapshots(out / name).whole()}
        ledger[name] = {kind: [hashlib.sha256(x.tobytes()).hexdigest()[:16] for x in arrays[kind]] for kind in arrays}
        step, checkpoint = last_step(out / name), read_checkpoint(out / name)
        if len(arrays["history rows"]) != step + 1:
            raise Loss(f"{name} ends at step {step}, and has {len(arrays['history rows'])} history rows")
        if not checkpoint or checkpoint.step != step or not all(np.isfinite(x).all() for x in checkpoint.past):
            raise Loss(f"{name} has no sound checkpoint at its last step, {step}")
    for path in out.rglob("summary.json"):
        if (steps := (read_json(path) or {}).get("steps", 0)) > max(last_step(path.parent), 0):
            raise Loss(f"{path} reports a checkpoint at step {steps}, but the run ends at {last_step(path.parent)}")
    for name, kinds in before.items():
        for kind, digests in kinds.items():
            if ledger.get(name, {}).get(kind, [])[: len(digests)] != digests:
                raise Loss(f"{name} has lost or changed some of the {len(digests)} {kind} that it had checkpointed")
    if (out / "superseded").exists():
        raise Loss(f"results were set aside in {out / 'superseded'}")
    return ledger


def _exported(series: Path) -> Floats:
    """All fields of all frames."""
    arrays = []
    for item in ElementTree.parse(series).iterfind(".//Attribute/DataItem"):
        name, dataset = (item.text or "").split(":")
        with h5py.File(series.with_name(name)) as file:
            arrays.append(file[dataset][()].ravel())
    return np.concatenate(arrays)


def _results(out: Path) -> Iterator[tuple[str, Floats]]:
    for name in _runs(out):
        yield f"{name}: history", _rows(out / name)
        yield f"{name}: snapshots", Snapshots(out / name).whole()
    if (basis := out / "pod" / "basis.h5").exists():
        metadata = load_metadata(basis)
        yield "pod: singular values", metadata.singular_values
        yield "pod: coordinates", metadata.projection.coordinates
    for series in sorted(out.glob("export/*.xdmf")):
        yield f"export: {series.stem}", _exported(series)


def largest_difference(out: Path, reference: Path) -> float:
    """Between the results in two folders, each over its largest entry. It must be within the `TOLERANCE`."""
    ours, theirs, largest = dict(_results(out)), dict(_results(reference)), 0.0
    if not theirs or ours.keys() != theirs.keys():
        raise Loss(f"{out} and {reference} do not both hold {sorted(ours.keys() ^ theirs.keys()) or 'results'}")
    for name, true in theirs.items():
        if ours[name].shape != true.shape or (np.isnan(ours[name]) != np.isnan(true)).any():
            raise Loss(f"{name}: the shape {ours[name].shape} is not {true.shape}, or other entries are NaN")
        miss, size = (np.nanmax(np.abs(each), initial=0.0) for each in (ours[name] - true, true))
        if miss > TOLERANCE * size:
            raise Loss(f"{name}: differs by {miss / size:.1e} from that in {reference}")
        largest = max(largest, miss / (size or 1.0))
    if left := [*out.rglob("checkpoint")]:
        raise Loss(f"a finished stage has left {left[0]}")
    return largest
