"""A case with its output folder: the mesh, each rank's part of it, and access to earlier stages."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from romflow.errors import InputError
from romflow.flow.boundaries import wall_distance
from romflow.flow.settings import Problem
from romflow.mesh.files import companion_files, read_mesh
from romflow.mesh.graph import partition, reorder
from romflow.mesh.mesh import Mesh
from romflow.mesh.probes import Probes, locate_probes
from romflow.mesh.submesh import Submesh
from romflow.parallel import Comm, deal, on_root, together
from romflow.store.files import create_hdf5, open_hdf5, read_json
from romflow.store.meshes import load_mesh, mesh_hash, save_mesh
from romflow.workflow.case import Case
from romflow.workflow.case_file import suggestion
from romflow.workflow.records import Inputs, claim, differences, settings_of, stored_inputs

log = logging.getLogger("romflow")

# Keys that change no stored number.
_HARMLESS = ("end", "max_iterations", "memory_mb")


class MeshFacts(NamedTuple):
    hash: str
    nodes: int
    dimension: int
    probes: Probes


class Workspace:
    """Every method and property is collective, but for those that say they run on rank 0."""

    def __init__(self, case: Case, source: Path, out: Path, comm: Comm) -> None:
        self.case, self.source, self.out, self.comm = case, source, out, comm

    def claim(self, folder: Path, inputs: Inputs) -> None:
        on_root(self.comm, lambda: claim(folder, self.out, inputs, self.case))

    def mesh_file_hash(self) -> str:
        """On rank 0."""
        path = self.case.mesh
        if not path.is_file():
            raise InputError(f"{self.source}: mesh: there is no file {path}")
        digests = []
        for part in [path, *companion_files(path)]:
            with part.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return "+".join(digests)

    def stored_mesh(self) -> Mesh:
        """On rank 0, once `mesh_facts` is known: the mesh in the order of all stored results."""
        with open_hdf5(self.out / "mesh" / "mesh.h5", "mesh") as file:
            return load_mesh(file)

    def _prepare_mesh(self) -> MeshFacts:
        folder, inputs = self.out / "mesh", {"mesh file": self.mesh_file_hash()}
        known = stored_inputs(folder) == inputs and (folder / "mesh.h5").exists()
        mesh = self.stored_mesh() if known else reorder(read_mesh(self.case.mesh))
        try:
            _check_against_mesh(self.case, mesh)
            probes = locate_probes(mesh, self.case.probes)
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None
        if not known:
            claim(folder, self.out, inputs, self.case)
            with create_hdf5(folder / "mesh.h5", "mesh") as file:
                save_mesh(file, mesh)
        return MeshFacts(mesh_hash(mesh), len(mesh.points), mesh.dimension, probes)

    @cached_property
    def mesh_facts(self) -> MeshFacts:
        """Reading them checks the case against the mesh, and stores the ordered mesh."""
        return on_root(self.comm, self._prepare_mesh)

    def problem(self, dimension: int | None = None) -> Problem:
        case = self.case
        return Problem(case.flow, case.space, case.boundaries, dimension or self.mesh_facts.dimension)

    def whole_mesh(self, problem: Problem) -> Submesh:
        """On rank 0."""
        mesh = self.stored_mesh()
        return Submesh.whole(mesh, wall_distance(problem, mesh), problem.layers)

    @cached_property
    def subdomain(self) -> Submesh:
        """This rank's part. Only rank 0 sees the whole mesh, and only here."""
        problem = self.problem()
        with together(self.comm):
            if self.comm.rank == 0:
                whole = self.whole_mesh(problem)
                owners = partition(whole.mesh, self.comm.size)
        return deal(self.comm, lambda rank: whole.extract(np.flatnonzero(owners == rank)))

    @property
    def probes(self) -> list[Any]:
        """The probes as a record holds them. Their order is that of the history's columns, so it counts."""
        return [[name, *point] for name, point in self.case.probes.items()]

    def physics(self, mesh: str | None = None) -> Inputs:
        """What f depends on. Results of different physics never mix."""
        case = self.case
        return {
            "mesh": mesh or self.mesh_facts.hash,
            "flow": settings_of(case.flow),
            "space": settings_of(case.space),
            "boundaries": {name: settings_of(boundary) for name, boundary in case.boundaries.items()},
        }

    def earlier(self, folder: Path, command: str, physics: Inputs | None) -> tuple[Inputs, dict[str, Any]]:
        """The inputs and the summary of a stage that this one builds on. It must be of the given physics."""
        inputs, summary = on_root(self.comm, lambda: (stored_inputs(folder), read_json(folder / "summary.json")))
        if inputs is None or summary is None:
            raise InputError(f"{folder} holds no results: run `romflow {command} {self.source}` first")
        if physics is not None:
            self.require(folder, command, {"physics": inputs["physics"]}, {"physics": physics})
        return inputs, summary

    def warn_of_other_settings(self, folder: Path, tables: Sequence[str]) -> None:
        """Say where the case differs, in `tables`, from the one that an earlier stage was made with."""
        record, case = on_root(self.comm, lambda: read_json(folder / "record.json")), self.case.model_dump(mode="json")
        assert record
        stored = {table: {k: v for k, v in record["case"][table].items() if k not in _HARMLESS} for table in tables}
        warn_of_differences(
            folder, stored, {table: {key: case[table][key] for key in stored[table]} for table in tables}
        )

    def require(self, folder: Path, command: str, stored: Inputs, wanted: Inputs) -> None:
        if changed := differences(stored, wanted):
            raise InputError(
                f"{folder} was made with another {', '.join(changed)}: run `romflow {command} {self.source}` again, "
                "or choose another --out"
            )


def warn_of_differences(folder: Path, stored: Inputs, wanted: Inputs) -> None:
    """For settings of an earlier stage that do not make its results unusable."""
    if changed := differences(stored, wanted):
        log.warning("using %s as it is, although it was made with another %s", folder, ", ".join(changed))


def _check_against_mesh(case: Case, mesh: Mesh) -> None:
    unset = [marker for marker in mesh.markers if marker not in case.boundaries]
    for name, boundary in case.boundaries.items():
        if name not in mesh.markers:
            raise InputError(
                f"boundaries.{name} is no marker of {case.mesh.name}: {suggestion(name, unset or mesh.markers)}"
            )
        if boundary.direction and mesh.dimension == 2 and any(boundary.direction[2:]):
            raise InputError(f"boundaries.{name}.direction leaves the plane of the two-dimensional mesh")
    if unset:
        names = ", ".join(f"'{marker}'" for marker in unset)
        raise InputError(f"[boundaries] gives no condition for {names} of {case.mesh.name}: add a line for each")
    if case.flow.lift_axis == "z" and mesh.dimension == 2:
        raise InputError("flow.lift_axis is 'z', but the mesh is two-dimensional: use 'y'")
