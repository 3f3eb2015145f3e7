"""Reduced bases in HDF5, with their metadata."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from romflow.analysis.projection import Projection
from romflow.arrays import Ints, positions
from romflow.errors import InputError
from romflow.parallel import Comm, gather
from romflow.rom.inner_product import InnerProduct
from romflow.rom.parameters import Parameter, ParameterSamples
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.trial import TRIAL_MAPS
from romflow.store.files import open_hdf5
from romflow.store.parts import create_parted, writer_count
from romflow.store.slices import PIECE_BYTES, read_rows

_KIND = "basis"
_PROJECTION = ("snapshot_counts", "snapshot_times", "snapshot_coordinates", "increment_squares")
_LIFTING = "follows"


class BasisArrays(NamedTuple):
    """A basis at some nodes, by the names of its datasets. Unlike a user's class, it can always be sent to a rank."""

    trial_map: str
    nodal: dict[str, np.ndarray]
    shared: dict[str, np.ndarray]
    nodes: int

    @classmethod
    def of(cls, basis: ReducedBasis) -> "BasisArrays":
        """An affine map's arrays stand in the basis's group itself, and those of any other in `trial_map`."""
        names = [name for name, kind in TRIAL_MAPS.items() if kind is type(basis.trial)]
        if not names:
            raise InputError(f"the trial map {type(basis.trial).__name__} cannot be stored: register it")
        arrays = cls(names[0], {} if basis.lifting is None else {_LIFTING: basis.lifting}, {}, len(basis.nodes))
        for prefix, part in (
            ("" if names[0] == "affine" else "trial_map/", basis.trial),
            ("inner_product/", basis.product),
        ):
            for name, array in part.arrays().items():
                (arrays.nodal if name in part.nodal else arrays.shared)[prefix + name] = array
        return arrays


def write_basis(group: h5py.Group, parts: Iterable[BasisArrays], nodes: int) -> None:
    """The parts follow each other, and have so many `nodes` in all."""
    start = 0
    for part in parts:
        group.attrs["trial_map"] = part.trial_map
        group.update((name, array) for name, array in part.shared.items() if name not in group)
        for name, rows in part.nodal.items():
            group.require_dataset(name, (nodes, *rows.shape[1:]), rows.dtype)[start : start + part.nodes] = rows
        start += part.nodes


def _read_arrays(group: h5py.Group, nodal: Sequence[str], rows: Ints) -> dict[str, np.ndarray]:
    return {name: read_rows(array, rows) if name in nodal else array[()] for name, array in group.items()}


def read_basis(group: h5py.Group, nodes: Ints, modes: int | None = None) -> ReducedBasis:
    """The leading `modes` at some nodes. The group has all nodes in their order, unless it lists its `nodes`."""
    rows = positions(group["nodes"][()], nodes) if "nodes" in group else nodes
    name = group.attrs.get("trial_map", "affine")
    if name not in TRIAL_MAPS:
        raise InputError(f"{group.file.filename} holds the trial map '{name}': call romflow.register_trial_map first")
    kind = TRIAL_MAPS[name]
    if name == "affine":
        arrays = {"origin": read_rows(group["origin"], rows), "modes": read_rows(group["modes"], rows, modes)}
        arrays["scales"] = group["scales"][()]
    else:
        arrays = _read_arrays(group["trial_map"], kind.nodal, rows)
    if "inner_product" in group:
        product = InnerProduct(**_read_arrays(group["inner_product"], InnerProduct.nodal, rows))
    else:
        # Format 1 had no inner product but that of the scales.
        product = InnerProduct(arrays["scales"])
    trial, lifting = kind(**arrays), read_rows(group[_LIFTING], rows) if _LIFTING in group else None
    return ReducedBasis(nodes, trial.leading(modes or trial.size), product, lifting)


def write_metadata(file: h5py.Group, metadata: BasisMetadata) -> None:
    samples = metadata.samples
    file.update(zip(_PROJECTION, metadata.projection, strict=True))
    file["parameter_names"] = np.array(samples.names, dtype=h5py.string_dtype())
    file["parameter_logarithmic"] = np.array([parameter.logarithmic for parameter in samples.parameters], dtype=bool)
    file["parameter_points"], file["singular_values"] = samples.points, metadata.singular_values
    file["parameter_fill_box"] = samples.fill_box


def read_metadata(file: h5py.Group) -> BasisMetadata:
    names = file["parameter_names"].asstr()[()]
    # In format 1 the Reynolds number was the one logarithmic parameter.
    flags = file["parameter_logarithmic"][()] if "parameter_logarithmic" in file else [n == "reynolds" for n in names]
    samples = ParameterSamples(tuple(map(Parameter, names, map(bool, flags))), file["parameter_points"][()])
    samples = samples._replace(fill_box="parameter_fill_box" in file and bool(file["parameter_fill_box"][()]))
    return BasisMetadata(samples, Projection(*(file[name][()] for name in _PROJECTION)), file["singular_values"][()])


def save_basis(path: Path, basis: ReducedBasis, metadata: BasisMetadata, variables: Sequence[str], comm: Comm) -> None:
    """Each rank has the `basis` at its slab of the nodes. Collective."""
    own, nodes = BasisArrays.of(basis), comm.allreduce(len(basis.nodes))
    parted = writer_count(comm, nodes) > 1
    parts = [own._replace(nodal={})] if parted else list(gather(comm, own))
    with create_parted(path, _KIND, comm) as target:
        if parted:
            target.part().file.update(own.nodal)
        if comm.rank == 0:
            write_basis(file := target.main().file, parts, nodes)
            write_metadata(file, metadata)
            file.attrs["variables"] = list(variables)


def load_basis(path: Path, nodes: Ints, modes: int | None = None) -> ReducedBasis:
    """The leading `modes` at some nodes."""
    with open_hdf5(path, _KIND) as file:
        return read_basis(file, nodes, modes)


def load_metadata(path: Path) -> BasisMetadata:
    with open_hdf5(path, _KIND) as file:
        return read_metadata(file)


def basis_pieces(path: Path, nodes: Ints, modes: int | None = None) -> Iterator[ReducedBasis]:
    """The leading `modes` at some ascending `nodes`, a few of them at a time."""
    with open_hdf5(path, _KIND) as file:
        first = read_basis(file, nodes[:1], modes)
        size = len(nodes) * sum(each.nbytes for each in BasisArrays.of(first).nodal.values())
        for piece in np.array_split(nodes, max(-(-size // PIECE_BYTES), 1)):
            yield read_basis(file, piece, modes)
