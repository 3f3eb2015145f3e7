"""A case's mesh on its way into the output folder: reading it, checking the case against it, and storing it."""

import contextlib
import hashlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from romflow.arrays import Floats
from romflow.case.schema import Case
from romflow.errors import InputError, suggestion
from romflow.flow.outline import periods_of
from romflow.mesh.files import companion_files, read_mesh
from romflow.mesh.graph import reorder
from romflow.mesh.mesh import Mesh
from romflow.mesh.probes import locate_probes
from romflow.pipeline.folder import OutputFolder
from romflow.pipeline.records import Provenance, fingerprint, read_record
from romflow.stages.records import MeshInputs
from romflow.stages.shapes import displacements, shape_digest, sliding_markers
from romflow.store.files import open_hdf5
from romflow.store.meshes import load_mesh, mesh_hash, save_mesh, unread_mesh
from romflow.store.temporary import create_hdf5

# Jobs that start together wait this long for the one that stores the mesh.
_PATIENCE_SECONDS = 600.0


class StoredMesh:
    """On rank 0, which holds the whole mesh while it stores that or a new shape. Any rank may call `opened`."""

    def __init__(self, case: Case, source: Path, output: OutputFolder) -> None:
        self._case, self._source, self._output = case, source, output
        self._folder = output.root / "mesh"
        self.path = self._folder / "mesh.h5"

    @contextlib.contextmanager
    def blaming_the_case(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._source}: {error}") from None

    def _files(self) -> list[Path]:
        path = self._case.mesh
        if isinstance(path, Path) and not path.is_file():
            raise InputError(f"{self._source}: mesh: there is no file {path}")
        return [path, *companion_files(path)] if isinstance(path, Path) else []

    def file_hash(self) -> str:
        """For a generated mesh it is the generator's settings."""
        if not isinstance(self._case.mesh, Path):
            return repr(sorted(self._case.mesh))
        digests = []
        for part in self._files():
            with part.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return "+".join(digests)

    def file_stamp(self) -> list[list[int]]:
        """While it stays the same and is not empty, so does `file_hash`."""
        return [[status.st_size, status.st_mtime_ns, status.st_ino] for status in map(Path.stat, self._files())]

    @contextlib.contextmanager
    def opened(self) -> Iterator[Mesh]:
        """The `unread_mesh` in the order of all stored results."""
        with open_hdf5(self.path, "mesh") as file:
            yield unread_mesh(file)

    def load(self) -> Mesh:
        with open_hdf5(self.path, "mesh") as file:
            return load_mesh(file)

    def _holds(self, inputs: MeshInputs) -> bool:
        record = read_record(self._folder, MeshInputs)
        return record is not None and record.inputs == inputs and self.path.exists()

    def check(self, mesh: Mesh) -> dict[str, str]:
        """Check the case against a mesh, but for its probes. Returns the digest of each shape's displacement."""
        with self.blaming_the_case():
            _check_against_mesh(self._case, mesh)
            periods_of(self._case.problem(mesh.dimension), mesh)
            return {name: shape_digest(name, shape) for name, shape in self._case.shapes.items()}

    def examine(self) -> Mesh:
        """The ordered mesh from the case's file or generator, checked against the case. It writes nothing."""
        source, native = self._case.mesh, self._case.space.native
        if isinstance(source, Path):
            mesh = reorder(read_mesh(source, self._case.boundaries, native))
        else:
            with self.blaming_the_case():
                mesh = reorder(source.generate(native))
        self.check(mesh)
        with self.blaming_the_case():
            locate_probes(mesh, self._case.probes)
        return mesh

    def _is_same(self, mesh: Mesh) -> bool:
        with self.opened() as stored:
            return mesh_hash(stored) == mesh_hash(mesh)

    def ensure(self) -> None:
        """Store the mesh, unless it is. No other job can replace it from now on."""
        output, case = self._output, self._case
        inputs = MeshInputs(mesh_file=self.file_hash(), markers=sorted(case.boundaries), native=case.space.native)
        if self._holds(inputs):
            output.locks.use(self._folder)
            if self._holds(inputs):
                return
        mesh = self.examine()
        # A mesh of simplices is the same whether its cells are kept or split.
        if self._holds(other := inputs.model_copy(update={"native": not inputs.native})) and self._is_same(mesh):
            output.locks.use(self._folder)
            if self._holds(other):
                return
        with output.locks.writing(self._folder, _PATIENCE_SECONDS):
            output.claim(self._folder, inputs, Provenance(case.settings(), case.given()))
            if not self._holds(inputs):
                with create_hdf5(self.path, "mesh") as file:
                    save_mesh(file, mesh)

    def displacements(self, mesh: Mesh, names: Collection[str]) -> dict[str, Floats]:
        with self.blaming_the_case():
            return displacements(self._case, mesh, names)

    def shape_files(self, mesh: str, shapes: Mapping[str, str]) -> dict[str, Path]:
        """Each displacement is computed once, into a file of `shapes/` that is named by its digest and the `mesh`'s."""
        folder, keys = self._output.root / "shapes", {"mesh": mesh, "sliding": sliding_markers(self._case)}
        paths = {name: folder / f"{fingerprint(keys | {'shape': own})}.h5" for name, own in shapes.items()}
        if not all(map(Path.exists, paths.values())):
            with self._output.locks.writing(folder, _PATIENCE_SECONDS):
                for name, array in self.displacements(self.load(), [n for n in paths if not paths[n].exists()]).items():
                    folder.mkdir(exist_ok=True)
                    with create_hdf5(paths[name], "shape") as file:
                        file["displacement"] = array
        return paths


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
