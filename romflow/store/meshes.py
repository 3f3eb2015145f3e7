"""Meshes and submeshes in HDF5."""

import hashlib

import h5py
import numpy as np

from romflow.mesh.mesh import Mesh
from romflow.mesh.submesh import Submesh

_ARRAYS = ("points", "cells", "faces", "face_markers")


def mesh_hash(mesh: Mesh) -> str:
    """Identifies the nodes, their order, the cells and the markers."""
    digest = hashlib.sha256("\0".join(mesh.markers).encode())
    for name in _ARRAYS:
        digest.update(np.ascontiguousarray(getattr(mesh, name), dtype="<f8").tobytes())
    return digest.hexdigest()


def save_mesh(group: h5py.Group, mesh: Mesh) -> None:
    for name in _ARRAYS:
        group[name] = getattr(mesh, name)
    group["markers"] = np.array(mesh.markers, dtype=h5py.string_dtype())


def load_mesh(group: h5py.Group) -> Mesh:
    points, cells, faces, face_markers = (group[name][()] for name in _ARRAYS)
    return Mesh(points, cells, faces, face_markers, tuple(group["markers"].asstr()[()]))


def save_submesh(group: h5py.Group, submesh: Submesh) -> None:
    save_mesh(group, submesh.mesh)
    group["nodes"], group["layer_ends"], group["wall_distance"] = (
        submesh.nodes,
        submesh.layer_ends,
        submesh.wall_distance,
    )


def load_submesh(group: h5py.Group) -> Submesh:
    ends = tuple(group["layer_ends"][()].tolist())
    return Submesh(load_mesh(group), group["nodes"][()], ends, group["wall_distance"][()])
