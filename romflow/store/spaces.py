"""Trial spaces in HDF5, with what they were trained on."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from romflow.analysis.projection import Projection
from romflow.arrays import Floats, Ints
from romflow.rom.parameters import Family
from romflow.rom.space import TrialSpace
from romflow.store.drafts import create_hdf5
from romflow.store.files import PIECE_BYTES, open_hdf5, read_rows

_PROJECTION = ("snapshot_counts", "snapshot_times", "snapshot_coordinates", "increment_squares")


class Pedigree(NamedTuple):
    """What a basis was made from."""

    family: Family
    projection: Projection
    singular_values: Floats


def save_space(group: h5py.Group, parts: Iterable[TrialSpace], nodes: int) -> None:
    """The parts are consecutive ranges of nodes."""
    start = 0
    for part in parts:
        if "scales" not in group:
            group["scales"] = part.scales
        for name in ("origin", "modes", "follows"):
            if (rows := getattr(part, name)) is not None:
                group.require_dataset(name, (nodes, *rows.shape[1:]), "f8")[start : start + len(rows)] = rows
        start += len(part.origin)


def load_space(group: h5py.Group, rows: Ints, modes: int | None) -> TrialSpace:
    origin, follows = (read_rows(group[name], rows) if name in group else None for name in ("origin", "follows"))
    assert origin is not None
    return TrialSpace(origin, read_rows(group["modes"], rows, modes), group["scales"][()], follows)


def save_pedigree(file: h5py.Group, pedigree: Pedigree) -> None:
    file.update(zip(_PROJECTION, pedigree.projection, strict=True))
    file["parameter_names"] = np.array(pedigree.family.names, dtype=h5py.string_dtype())
    file["parameter_points"], file["singular_values"] = pedigree.family.points, pedigree.singular_values


def load_pedigree(path: Path, kind: str = "basis") -> Pedigree:
    with open_hdf5(path, kind) as file:
        family = Family(tuple(file["parameter_names"].asstr()[()]), file["parameter_points"][()])
        return Pedigree(family, Projection(*(file[name][()] for name in _PROJECTION)), file["singular_values"][()])


def save_basis(path: Path, parts: Iterable[TrialSpace], nodes: int, pedigree: Pedigree, names: Sequence[str]) -> None:
    with create_hdf5(path, "basis") as file:
        save_space(file, parts, nodes)
        save_pedigree(file, pedigree)
        file.attrs["variables"] = list(names)


def load_basis(path: Path, nodes: Ints, modes: int | None = None) -> TrialSpace:
    """The leading `modes` at some nodes."""
    with open_hdf5(path, "basis") as file:
        return load_space(file, nodes, modes)


def trial_space_pieces(path: Path, modes: int | None = None) -> Iterator[TrialSpace]:
    """The leading `modes` at all nodes, in consecutive ranges of nodes."""
    with open_hdf5(path, "basis") as file:
        nodes = len(file["modes"])
        for piece in np.array_split(np.arange(nodes), -(-file["modes"].nbytes // PIECE_BYTES)):
            yield load_space(file, piece, modes)
