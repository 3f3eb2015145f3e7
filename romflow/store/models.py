"""A trained model: one file with all that its predictions need. That of a flow also holds its meshes."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from romflow.arrays import Ints
from romflow.errors import InputError
from romflow.mesh.probes import Probes
from romflow.mesh.submesh import Submesh
from romflow.rom.hyper.interface import Sample
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.steady.model import DWR
from romflow.rom.trial.atlas import Atlas
from romflow.store.bases import BasisArrays, read_basis, read_metadata, write_basis, write_metadata
from romflow.store.files import open_hdf5
from romflow.store.meshes import load_submesh, save_submesh
from romflow.store.steady import SteadyParts
from romflow.store.temporary import create_hdf5

_FLOW, _ODE = "hyper-reduced model", "model of an ODE"


class OutputMesh(NamedTuple):
    """Where a flow's outputs are measured."""

    mesh: Submesh
    probes: Probes


class ModelMeshes(NamedTuple):
    samples: Mapping[str, Submesh]  #: each method's sample nodes with their layers
    outputs: OutputMesh

    @property
    def nodes(self) -> Ints:
        return np.unique(np.concatenate([mesh.nodes for mesh in (self.outputs.mesh, *self.samples.values())]))


def save_model(
    path: Path,
    basis: ReducedBasis,
    metadata: BasisMetadata,
    samples: Mapping[str, Sample],
    description: Mapping[str, Any],
    meshes: ModelMeshes | None = None,
    steady: SteadyParts | None = None,
    own_bases: Mapping[str, tuple[ReducedBasis, BasisMetadata]] = {},
) -> None:
    """`basis` is at the nodes of the `meshes`. The model of an ODE has none, and holds all nodes.

    A tuned method has its `own_bases` instead.
    """
    with create_hdf5(path, _FLOW if meshes else _ODE) as file:
        file["description"], groups = json.dumps(description), file.create_group("samples")
        for method, sample in samples.items():
            group, arrays = groups.create_group(method), {"columns": sample.matrix, "weights": sample.weights}
            group.update((name, array) for name, array in arrays.items() if array is not None)
            if meshes:
                save_submesh(group, meshes.samples[method])
            else:
                group["nodes"] = sample.nodes
        if meshes:
            mesh, probes = meshes.outputs
            save_submesh(file.create_group("output_mesh"), mesh)
            file["probes/names"] = np.array(probes.names, dtype=h5py.string_dtype())
            file["probes/nodes"], file["probes/weights"] = probes.nodes, probes.weights
        if steady:
            steady.save(file.create_group(DWR))
        _write_space(file, basis, metadata)
        for method, own in own_bases.items():
            _write_space(groups[method], *own)


def _write_space(group: h5py.Group, basis: ReducedBasis, metadata: BasisMetadata) -> None:
    group["space/nodes"] = basis.nodes
    write_basis(group["space"], [BasisArrays.of(basis)], len(basis.nodes))
    write_metadata(group, metadata)


def replace_description(path: Path, description: Mapping[str, Any]) -> None:
    """Put a copy in the place of a flow's model. All else stays as it is, its format version too."""
    with create_hdf5(path, _FLOW) as file, open_hdf5(path, _FLOW) as old:
        file.attrs.update(old.attrs)
        file["description"] = json.dumps(description)
        for name in sorted(old.keys() - {"description"}):
            old.copy(name, file)


class ModelFile:
    """An open model's file."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self._path, self._file = path, file
        self.version = int(file.attrs["format_version"])
        self.methods = [DWR] * (DWR in file) + list(file["samples"])
        self.of_flow = file.attrs["format"].endswith(_FLOW)

    def description(self) -> dict[str, Any]:
        return json.loads(self._file["description"][()])

    def _home(self, method: str | None) -> h5py.Group:
        """The group with a method's basis."""
        return self._file["samples"][method] if f"samples/{method}/space" in self._file else self._file

    def metadata(self, method: str | None = None) -> BasisMetadata:
        return read_metadata(self._home(method))

    def basis(self, nodes: Ints | None = None, modes: int | None = None, method: str | None = None) -> ReducedBasis:
        """The leading `modes` at some of the model's nodes, or at all. Those of a tuned `method` are its unknowns."""
        space, tuned = self._home(method)["space"], self._home(method) != self._file
        basis = read_basis(space, space["nodes"][()] if nodes is None else nodes, None if tuned else modes)
        if tuned and modes and isinstance(basis.trial, Atlas):
            return dataclasses.replace(basis, trial=basis.trial.with_dimension(modes))
        return basis

    def require(self, method: str) -> h5py.Group:
        """The method's group, which must be there."""
        if method not in self.methods:
            trained = ", ".join(self.methods)
            remedy = "name it in rom.methods, and run `romflow train`"
            raise InputError(f"{self._path} was not trained for '{method}', but for {trained}: {remedy}")
        return self._file[DWR] if method == DWR else self._file["samples"][method]

    def steady(self) -> SteadyParts:
        return SteadyParts.load(self.require(DWR))

    def sample(self, method: str) -> Sample:
        group = self.require(method)
        nodes = group["nodes"][: group["layer_ends"][0] if self.of_flow else None]
        return Sample(nodes, *(group[name][()] if name in group else None for name in ("columns", "weights")))

    def sample_mesh(self, method: str) -> Submesh:
        return load_submesh(self.require(method))

    def output_mesh(self) -> OutputMesh:
        group = self._file["probes"]
        probes = Probes(tuple(group["names"].asstr()[()]), group["nodes"][()], group["weights"][()])
        return OutputMesh(load_submesh(self._file["output_mesh"]), probes)


@contextmanager
def open_model(path: Path) -> Iterator[ModelFile]:
    if not path.is_file():
        raise InputError(f"there is no trained model {path}: `romflow train` writes train/model/model.h5")
    with open_hdf5(path, _FLOW, _ODE) as file:
        yield ModelFile(path, file)
