"""The stage that writes stored results as time series for ParaView."""

import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from romflow.errors import InputError, suggestion
from romflow.mesh.mesh import Mesh
from romflow.mesh.submesh import Submesh
from romflow.parallel import collective_errors, on_root
from romflow.pipeline.records import Record
from romflow.rom.hyper import DEFAULT_METHOD
from romflow.rom.steady.model import DWR
from romflow.stages.fields import Frames, StoredFields
from romflow.stages.model_file import load_description
from romflow.stages.records import BasisInputs, FullRunInputs, ModelInputs, ReducedRunInputs
from romflow.stages.rom import is_old_name
from romflow.stages.workspace import Workspace
from romflow.store.files import read_json
from romflow.store.models import open_model
from romflow.store.parts import writer_count
from romflow.store.xdmf import write_series

log = logging.getLogger("romflow")


def shown_sample(workspace: Workspace) -> tuple[str, Submesh]:
    """On rank 0: the case's first hyper-reduced method, and its sample mesh at the case's shape."""
    case, description = workspace.case, load_description(workspace.model_path)
    named = (*case.sweep.methods, *case.rom.methods, DEFAULT_METHOD, *description.inputs.hyper.checked)
    samples = [method for method in description.summary["methods"] if method != DWR]
    method = next(method for method in (*named, *samples) if method in samples)
    with open_model(workspace.model_path) as file:
        return method, file.sample_mesh(method).moved(case.shape_values)


class _Exporter:
    """Each rank writes its slab of a large mesh. A small one, and a sample mesh, is left to rank 0. Collective."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, domain = workspace, workspace.domain
        self._slab = domain.slab() if writer_count(workspace.comm, domain.facts.nodes) > 1 else None
        self._fields = StoredFields(workspace, self._slab.excerpt if self._slab else None)

    def _series(self, item: str, record: Record[Any], every: int) -> tuple[Mesh, Frames]:
        fields = self._fields
        if item == "sample-mesh":
            _, sample = shown_sample(self._workspace)
            return sample.mesh, iter([(0.0, {"layer": sample.layer_of_nodes()})])
        if item == "modes":
            return fields.mesh, fields.modes()
        series = fields.full_model if item == "fom" else fields.reduced_model
        return fields.mesh_of(record), series(self._workspace.out / item, record, slice(None, None, every))

    def _write_whole(self, path: Path, mesh: Mesh, frames: Frames) -> int:
        return write_series(path, mesh.points, mesh.cells, frames, MPI.COMM_SELF)

    def write(self, item: str, record: Record[Any], every: int) -> None:
        comm, slab = self._workspace.comm, self._slab
        # XDMF separates a file's name from a dataset's by a colon, and readers differ on what else they accept.
        path = self._workspace.out / "export" / f"{_portable(item.replace('/', '-'))}.xdmf"
        with collective_errors(comm):
            path.parent.mkdir(exist_ok=True)
        if slab is None or item == "sample-mesh":
            count = on_root(comm, lambda: self._write_whole(path, *self._series(item, record, every)))
        else:
            if item != "modes":
                self._fields.agree_on(self._workspace.out / item)
            with collective_errors(comm):
                mesh, frames = self._series(item, record, every)
            own = ((time, {name: values[slab.own] for name, values in fields.items()}) for time, fields in frames)
            count = write_series(path, mesh.points[slab.own], slab.own_cells(), own, comm)
        log.info("%s: %d frames", path, count)


def _portable(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.=-]", lambda match: "".join(f"+{byte:02x}" for byte in match[0].encode()), name)


def stored_items(workspace: Workspace, asked: Collection[str] = ()) -> dict[str, tuple[Path, Any]]:
    """Each item that can be exported, with its folder and its inputs' type. A run's old name must be `asked` for."""
    items: dict[str, tuple[Path, Any]] = {
        "fom": (workspace.out / "fom", FullRunInputs),
        "modes": (workspace.basis_path.parent, BasisInputs),
        "sample-mesh": (workspace.model_path.parent, ModelInputs),
    }
    items |= {f"rom/{folder.name}": (folder, ReducedRunInputs) for folder in sorted((workspace.out / "rom").glob("*"))}

    def is_stored(item: str, folder: Path) -> bool:
        if item == "sample-mesh":
            return bool((read_json(folder / "summary.json") or {}).get("methods", {}).keys() - {DWR})
        return (folder / "summary.json").exists() and (item in asked or not is_old_name(folder))

    stored = on_root(
        workspace.comm, lambda: {item: place for item, place in items.items() if is_stored(item, place[0])}
    )
    if not stored:
        raise InputError(f"{workspace.out} holds no results: run `romflow run {workspace.source}` first")
    return stored


def run_export(workspace: Workspace, wanted: Sequence[str], every: int) -> None:
    """Write the `wanted` items, or all that are stored, to `export/`."""
    stored = stored_items(workspace, [*wanted, *(f"rom/{item}" for item in wanted)])
    items = [f"rom/{item}" if item not in stored and f"rom/{item}" in stored else item for item in wanted or stored]
    for item in items:
        if item not in stored:
            raise InputError(f"{workspace.out} holds no '{item}' to export: {suggestion(item, stored)}")
    exporter, failures = _Exporter(workspace), []
    with workspace.output.writing(workspace.out / "export"):
        for item in items:
            try:
                record, _ = workspace.earlier(*stored[item])
                exporter.write(item, record, every)
            except InputError as error:
                failures.append(str(error))
    # One stale item does not hold back the others.
    if failures:
        raise InputError("; ".join(failures))
