"""A case's mesh: reading it, checking the case against it, and giving each rank its part."""

import hashlib
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats
from romflow.case.schema import Case
from romflow.errors import InputError, suggestion
from romflow.flow.boundaries import periods_of, whole_submesh
from romflow.mesh.files import companion_files, read_mesh
from romflow.mesh.graph import partition, reorder
from romflow.mesh.mesh import Mesh
from romflow.mesh.motion import MovingPoints
from romflow.mesh.probes import Probes, locate_probes
from romflow.mesh.submesh import Submesh
from romflow.parallel import collective_errors, on_root, scatter
from romflow.pipeline.folder import OutputFolder
from romflow.pipeline.records import Provenance, fingerprint, read_record
from romflow.stages.records import MeshInputs
from romflow.stages.shapes import displacements, shape_digest, sliding_markers
from romflow.store.files import open_hdf5
from romflow.store.meshes import load_mesh, mesh_hash, save_mesh
from romflow.store.temporary import create_hdf5

# Jobs that start together wait this long for the one that stores the mesh.
_PATIENCE_SECONDS = 600.0


class MeshFacts(NamedTuple):
    hash: str
    nodes: int
    dimension: int
    probes: Probes
    shapes: dict[str, str]  #: the digest of each one's displacement


class Domain:
    """Every method and property is collective, but for those that say they run on rank 0."""

    def __init__(self, case: Case, source: Path, output: OutputFolder) -> None:
        self._case, self._source, self._output = case, source, output
        self._folder = output.root / "mesh"

    def _files(self) -> list[Path]:
        path = self._case.mesh
        if isinstance(path, Path) and not path.is_file():
            raise InputError(f"{self._source}: mesh: there is no file {path}")
        return [path, *companion_files(path)] if isinstance(path, Path) else []

    def file_hash(self) -> str:
        """On rank 0. For a generated mesh it is the generator's settings."""
        if not isinstance(self._case.mesh, Path):
            return repr(sorted(self._case.mesh))
        digests = []
        for part in self._files():
            with part.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return "+".join(digests)

    def file_stamp(self) -> list[list[int]]:
        """On rank 0. While it stays the same and is not empty, so does `file_hash`."""
        return [[status.st_size, status.st_mtime_ns, status.st_ino] for status in map(Path.stat, self._files())]

    def stored_mesh(self) -> Mesh:
        """On rank 0, once `facts` is known: the mesh in the order of all stored results."""
        with open_hdf5(self._folder / "mesh.h5", "mesh") as file:
            return load_mesh(file)

    def _is_stored(self, inputs: MeshInputs) -> bool:
        record = read_record(self._folder, MeshInputs)
        return record is not None and record.inputs == inputs and (self._folder / "mesh.h5").exists()

    def examine(self, stored: bool = False) -> tuple[Mesh, MeshFacts]:
        """On rank 0: the ordered mesh, checked against the case. It writes nothing."""
        source = self._case.mesh
        if stored:
            mesh = self.stored_mesh()
        elif isinstance(source, Path):
            mesh = reorder(read_mesh(source, self._case.boundaries, self._case.space.native))
        try:
            if not stored and not isinstance(source, Path):
                mesh = reorder(source.generate(self._case.space.native))
            _check_against_mesh(self._case, mesh)
            periods_of(self._case.problem(mesh.dimension), mesh)
            probes = locate_probes(mesh, self._case.probes)
            shapes = {name: shape_digest(name, shape) for name, shape in self._case.shapes.items()}
        except InputError as error:
            raise InputError(f"{self._source}: {error}") from None
        return mesh, MeshFacts(mesh_hash(mesh), len(mesh.points), mesh.dimension, probes, shapes)

    def _prepare(self) -> MeshFacts:
        output, case = self._output, self._case
        inputs = MeshInputs(mesh_file=self.file_hash(), markers=sorted(case.boundaries), native=case.space.native)
        if stored := self._is_stored(inputs):
            output.locks.use(self._folder)
        mesh, facts = self.examine(stored and self._is_stored(inputs))
        # A mesh of simplices is the same whether its cells are kept or split.
        other = inputs.model_copy(update={"native": not inputs.native})
        if not stored and self._is_stored(other) and mesh_hash(self.stored_mesh()) == facts.hash:
            output.locks.use(self._folder)
            inputs = other
        if not self._is_stored(inputs):
            with output.locks.writing(self._folder, _PATIENCE_SECONDS):
                output.claim(self._folder, inputs, Provenance(case.settings(), case.given()))
                if not self._is_stored(inputs):
                    with create_hdf5(self._folder / "mesh.h5", "mesh") as file:
                        save_mesh(file, mesh)
        return facts

    @cached_property
    def facts(self) -> MeshFacts:
        """Reading them checks the case against the mesh, and stores the ordered mesh."""
        return on_root(self._output.comm, self._prepare)

    def _displacements(self, mesh: Mesh, names: Collection[str]) -> dict[str, Floats]:
        try:
            return displacements(self._case, mesh, names)
        except InputError as error:
            raise InputError(f"{self._source}: {error}") from None

    def _stored_displacements(self, mesh: Mesh) -> dict[str, Floats]:
        """Each is computed once, into a file of `shapes/` that is named by all that it depends on."""
        folder, found = self._output.root / "shapes", {}
        keys = {"mesh": self.facts.hash, "sliding": sliding_markers(self._case)}
        paths = {name: folder / f"{fingerprint(keys | {'shape': own})}.h5" for name, own in self.facts.shapes.items()}
        if not all(map(Path.exists, paths.values())):
            with self._output.locks.writing(folder, _PATIENCE_SECONDS):
                for name, array in self._displacements(mesh, [n for n in paths if not paths[n].exists()]).items():
                    folder.mkdir(exist_ok=True)
                    with create_hdf5(paths[name], "shape") as file:
                        file["displacement"] = array
        for name, path in paths.items():
            with open_hdf5(path, "shape") as file:
                found[name] = file["displacement"][()]
        return found

    def moving_points(self, mesh: Mesh, stored: bool = True) -> MovingPoints:
        """On rank 0: the ordered mesh's nodes with all shapes. If `stored`, `facts` must be known."""
        names = tuple(self._case.shapes)
        found = self._stored_displacements(mesh) if stored and names else self._displacements(mesh, names)
        return MovingPoints(names, mesh.points, np.reshape([found[name] for name in names], (-1, *mesh.points.shape)))

    def whole(self) -> Submesh:
        """On rank 0, once `facts` is known. It is unmoved, and has a motion if a shape or a wall's offset needs one."""
        case, mesh = self._case, self.stored_mesh()
        differentiated = {name: (x, 0.5 * x) for name, x in case.parameter_values(case.gradient_parameters).items()}
        offsets = {
            case.at({name: end}).problem(mesh.dimension).wall_offsets(mesh.markers)
            for name, ends in (*case.design.ranges.items(), *differentiated.items())
            for end in ends
        }
        points = self.moving_points(mesh) if case.shapes or len(offsets) > 1 else None
        return whole_submesh(case.problem(mesh.dimension), mesh, points)

    @cached_property
    def subdomain(self) -> Submesh:
        """This rank's part. Only rank 0 sees the whole mesh, and only here."""
        comm, _ = self._output.comm, self.facts
        with collective_errors(comm):
            if comm.rank == 0:
                whole = self.whole()
                owners = partition(whole.without_images(), comm.size)
        return scatter(comm, lambda rank: whole.extract(np.flatnonzero(owners == rank)))


def _check_against_mesh(case: Case, mesh: Mesh) -> None:
    unset = [marker for marker in mesh.markers if marker not in case.boundaries]
    for name, boundary in case.boundaries.items():
        if name not in mesh.markers:
            key = f"boundaries.{name}" + f", the partner of '{boundary.partner}'," * bool(boundary.partner)
            raise InputError(f"{key} is no marker of {case.mesh.name}: {suggestion(name, unset or mesh.markers)}")
        if boundary.direction and mesh.dimension == 2 and any(boundary.direction[2:]):
            raise InputError(f"boundaries.{name}.direction leaves the plane of the two-dimensional mesh")
    if unset:
        names = ", ".join(f"'{marker}'" for marker in unset)
        raise InputError(f"[boundaries] gives no condition for {names} of {case.mesh.name}: add a line for each")
    if case.flow.lift_axis == "z" and mesh.dimension == 2:
        raise InputError("flow.lift_axis is 'z', but the mesh is two-dimensional: use 'y'")
    if mesh.dimension == 2 and (
        case.flow.sideslip or "sideslip" in {*case.design.ranges, *case.gradient_parameters} - case.shapes.keys()
    ):
        raise InputError("flow.sideslip needs a three-dimensional mesh")
    if mesh.dimension == 2 and any((case.flow.body_force or ())[2:]):
        raise InputError("flow.body_force leaves the plane of the two-dimensional mesh")
