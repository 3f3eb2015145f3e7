"""A trained model: one file with all that a hyper-reduced run needs."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from romflow.arrays import Floats, Ints, positions
from romflow.errors import InputError
from romflow.mesh.probes import Probes
from romflow.mesh.submesh import Submesh
from romflow.rom.space import TrialSpace
from romflow.store.drafts import create_hdf5
from romflow.store.files import open_hdf5
from romflow.store.meshes import load_submesh, save_submesh
from romflow.store.spaces import Pedigree, load_basis, load_pedigree, load_space, save_pedigree, save_space

MODEL = "hyper-reduced model"


class Sample(NamedTuple):
    """One method's sample mesh, with its weighting."""

    mesh: Submesh
    columns: Floats | None = None  #: GNAT's (sample nodes, variables, residual modes)
    weights: Floats | None = None  #: ECSW's (sample nodes,)


class Observer(NamedTuple):
    """Where the outputs are measured."""

    mesh: Submesh
    probes: Probes


def save_model(
    path: Path, basis: Path, samples: Mapping[str, Sample], observer: Observer, description: Mapping[str, Any]
) -> None:
    """The trial space is copied from the `basis` file at the nodes of the meshes."""
    nodes = np.unique(np.concatenate([observer.mesh.nodes, *(sample.mesh.nodes for sample in samples.values())]))
    space, pedigree = load_basis(basis, nodes), load_pedigree(basis)
    with create_hdf5(path, MODEL) as file:
        file["description"] = json.dumps(description)
        for method, sample in samples.items():
            save_submesh(group := file.create_group(f"samples/{method}"), sample.mesh)
            group.update(
                (name, array) for name, array in zip(sample._fields[1:], sample[1:], strict=True) if array is not None
            )
        save_submesh(file.create_group("output_mesh"), observer.mesh)
        file["probes/names"] = np.array(observer.probes.names, dtype=h5py.string_dtype())
        file["probes/nodes"], file["probes/weights"] = observer.probes.nodes, observer.probes.weights
        file["space/nodes"] = nodes
        save_space(file["space"], [space], len(nodes))
        save_pedigree(file, pedigree)


def load_description(path: Path) -> dict[str, Any]:
    """The `case` that was trained, the `inputs` of the training, and the `summary` of its outcome."""
    with open_hdf5(path, MODEL) as file:
        return json.loads(file["description"][()])


def load_sample(path: Path, method: str) -> Sample:
    with open_hdf5(path, MODEL) as file:
        if method not in file["samples"]:
            raise InputError(f"{path} was not trained for '{method}', but for {', '.join(file['samples'])}")
        group = file["samples"][method]
        return Sample(load_submesh(group), *(group[name][()] if name in group else None for name in Sample._fields[1:]))


def load_observer(path: Path) -> Observer:
    with open_hdf5(path, MODEL) as file:
        probes = Probes(tuple(file["probes/names"].asstr()[()]), file["probes/nodes"][()], file["probes/weights"][()])
        return Observer(load_submesh(file["output_mesh"]), probes)


def load_model_pedigree(path: Path) -> Pedigree:
    return load_pedigree(path, MODEL)


def load_model_space(path: Path, nodes: Ints, modes: int | None = None) -> TrialSpace:
    """The leading `modes` at some of the model's nodes."""
    with open_hdf5(path, MODEL) as file:
        return load_space(file["space"], positions(file["space/nodes"][()], nodes), modes)


def load_case_tables(path: Path) -> dict[str, Any]:
    """The case that was trained, without what names other files or methods that need the whole mesh."""
    if not path.is_file():
        raise InputError(f"there is no trained model {path}: `romflow train` writes train/model/model.h5")
    description = load_description(path)
    tables = {name: table for name, table in description["case"].items() if name not in ("sweep", "slurm")}
    rom = {key: value for key, value in tables.get("rom", {}).items() if key not in ("weighting", "conservative")}
    checked = description["inputs"]["hyper"]["checked"]
    methods = [method for method in rom.get("methods", ()) if method in checked] or checked
    return tables | {"rom": rom | ({"methods": methods} if methods else {})}
