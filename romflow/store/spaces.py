"""Trial spaces and hyper-reduced models in HDF5."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from romflow.arrays import Floats, Ints, positions
from romflow.mesh.probes import Probes
from romflow.mesh.submesh import Submesh
from romflow.rom.space import TrialSpace
from romflow.store.files import PIECE_BYTES, create_hdf5, open_hdf5, read_rows
from romflow.store.meshes import load_submesh, save_submesh


def _save_space(group: h5py.Group, parts: Iterable[TrialSpace], nodes: int) -> None:
    start = 0
    for part in parts:
        if "modes" not in group:
            group["scales"] = part.scales
            group.create_dataset("origin", (nodes, *part.origin.shape[1:]), "f8")
            group.create_dataset("modes", (nodes, *part.modes.shape[1:]), "f8")
        rows = slice(start, start + len(part.origin))
        group["origin"][rows], group["modes"][rows] = part.origin, part.modes
        start = rows.stop


def _load_space(group: h5py.Group, rows: Ints, modes: int | None) -> TrialSpace:
    return TrialSpace(read_rows(group["origin"], rows), read_rows(group["modes"], rows, modes), group["scales"][()])


def save_basis(
    path: Path,
    parts: Iterable[TrialSpace],
    nodes: int,
    singular_values: Floats,
    projection: tuple[Floats, Floats],
    variables: Sequence[str],
) -> None:
    """Store a trial space that comes in consecutive ranges of nodes, with the snapshots' times and coordinates."""
    with create_hdf5(path, "basis") as file:
        _save_space(file, parts, nodes)
        file["singular_values"] = singular_values
        file["snapshot_times"], file["snapshot_coordinates"] = projection
        file.attrs["variables"] = list(variables)


def load_projection(path: Path) -> tuple[Floats, Floats]:
    """The snapshots' times, and (snapshots, modes) their coordinates in the basis."""
    with open_hdf5(path, "basis") as file:
        return file["snapshot_times"][()], file["snapshot_coordinates"][()]


def load_basis(path: Path, nodes: Ints, modes: int | None = None) -> TrialSpace:
    """The leading `modes` at some nodes."""
    with open_hdf5(path, "basis") as file:
        return _load_space(file, nodes, modes)


def trial_space_pieces(path: Path, modes: int | None = None) -> Iterator[TrialSpace]:
    """The leading `modes` at all nodes, in consecutive ranges of nodes."""
    with open_hdf5(path, "basis") as file:
        nodes = len(file["modes"])
        for piece in np.array_split(np.arange(nodes), -(-file["modes"].nbytes // PIECE_BYTES)):
            yield _load_space(file, piece, modes)


class HyperModel(NamedTuple):
    """All that an online run needs besides its rows of the trial space."""

    sample_mesh: Submesh
    output_mesh: Submesh
    probes: Probes
    gappy_columns: Floats  #: (sample nodes, variables, residual modes)

    @property
    def nodes(self) -> Ints:
        """The nodes at which the trial space is stored."""
        return np.union1d(self.sample_mesh.nodes, self.output_mesh.nodes)


_MODEL = "hyper-reduced model"


def save_hyper_model(path: Path, model: HyperModel, space: TrialSpace) -> None:
    """`space` is given at `model.nodes`."""
    with create_hdf5(path, _MODEL) as file:
        save_submesh(file.create_group("sample_mesh"), model.sample_mesh)
        save_submesh(file.create_group("output_mesh"), model.output_mesh)
        file["probes/names"] = np.array(model.probes.names, dtype=h5py.string_dtype())
        file["probes/nodes"], file["probes/weights"] = model.probes.nodes, model.probes.weights
        file["gappy_columns"], file["space/nodes"] = model.gappy_columns, model.nodes
        _save_space(file["space"], [space], len(space.origin))


def load_hyper_model(path: Path) -> HyperModel:
    with open_hdf5(path, _MODEL) as file:
        probes = Probes(tuple(file["probes/names"].asstr()[()]), file["probes/nodes"][()], file["probes/weights"][()])
        meshes = load_submesh(file["sample_mesh"]), load_submesh(file["output_mesh"])
        return HyperModel(*meshes, probes, file["gappy_columns"][()])


def load_hyper_space(path: Path, nodes: Ints, modes: int | None = None) -> TrialSpace:
    """The leading `modes` at some of the model's nodes."""
    with open_hdf5(path, _MODEL) as file:
        return _load_space(file["space"], positions(file["space/nodes"][()], nodes), modes)
