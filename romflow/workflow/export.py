"""The stage that writes stored results as time series for ParaView."""

import functools
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from romflow.case.reduction import HYPER_REDUCED
from romflow.errors import InputError, suggestion
from romflow.parallel import on_root
from romflow.store.models import load_description, load_sample
from romflow.store.xdmf import write_series
from romflow.workflow.frames import StoredFields
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")


def sampled_method(space: Workspace) -> str:
    """The method whose sample mesh is shown: the case's first hyper-reduced one."""
    trained = load_description(space.model_path)["summary"]["methods"]
    named = (*space.case.sweep.methods, *space.case.rom.methods, *reversed(HYPER_REDUCED))
    return next(method for method in named if method in trained)


def _write(space: Workspace, fields: StoredFields, item: str, every: int) -> None:
    if item == "sample-mesh":
        sample = load_sample(space.model_path, sampled_method(space)).mesh
        mesh, frames = sample.mesh, iter([(0.0, {"layer": sample.layer_of_nodes()})])
    elif item == "modes":
        mesh, frames = fields.mesh, fields.modes()
    else:
        series = fields.full_model if item == "fom" else fields.reduced_model
        mesh, frames = fields.mesh, series(space.out / item, slice(None, None, every))
    # XDMF separates a file's name from a dataset's by a colon, and readers differ on what else they accept.
    path = space.out / "export" / f"{_portable(item.replace('/', '-'))}.xdmf"
    path.parent.mkdir(exist_ok=True)
    log.info("%s: %d frames", path, write_series(path, mesh, frames))


def _portable(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.=-]", lambda match: "".join(f"+{byte:02x}" for byte in match[0].encode()), name)


def stored_items(space: Workspace) -> dict[str, tuple[Path, str]]:
    """For each item that can be exported, its folder and the command that makes it."""
    items = {
        "fom": (space.out / "fom", "fom"),
        "modes": (space.basis_path.parent, "pod"),
        "sample-mesh": (space.model_path.parent, "train"),
    }
    items |= {f"rom/{folder.name}": (folder, "rom") for folder in sorted((space.out / "rom").glob("*"))}
    stored = on_root(
        space.comm, lambda: {item: place for item, place in items.items() if (place[0] / "summary.json").exists()}
    )
    if not stored:
        raise InputError(f"{space.out} holds no results: run `romflow run {space.source}` first")
    return stored


def run_export(space: Workspace, wanted: Sequence[str], every: int) -> None:
    """Write the `wanted` items, or all that are stored, to `export/`."""
    stored = stored_items(space)
    items = [f"rom/{item}" if item not in stored and f"rom/{item}" in stored else item for item in wanted or stored]
    for item in items:
        if item not in stored:
            raise InputError(f"{space.out} holds no '{item}' to export: {suggestion(item, stored)}")
    fields, failures = StoredFields(space), []
    with space.output.writing(space.out / "export"):
        for item in items:
            try:
                space.earlier(*stored[item])
                on_root(space.comm, functools.partial(_write, space, fields, item, every))
            except InputError as error:
                failures.append(str(error))
    # One stale item does not hold back the others.
    if failures:
        raise InputError("; ".join(failures))
