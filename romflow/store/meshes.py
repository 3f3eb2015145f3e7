"""Meshes and submeshes in HDF5."""

import hashlib
from dataclasses import replace

import h5py
import numpy as np

from romflow.mesh.excerpts import pieces
from romflow.mesh.mesh import Mesh
from romflow.mesh.motion import Motion, MovingPart, MovingPoints
from romflow.mesh.submesh import Images, Submesh

_ARRAYS = ("points", "cells", "faces", "face_markers")
_PARTS = ("walls", "at_risk")


def mesh_hash(mesh: Mesh) -> str:
    """Identifies the nodes, their order, the cells and the markers."""
    digest = hashlib.sha256("\0".join(mesh.markers).encode())
    for name in _ARRAYS:
        for piece in pieces(len(table := getattr(mesh, name))):
            digest.update(np.ascontiguousarray(table[piece], dtype="<f8").tobytes())
    return digest.hexdigest()


def save_mesh(group: h5py.Group, mesh: Mesh) -> None:
    for name in _ARRAYS:
        group[name] = getattr(mesh, name)
    group["markers"] = np.array(mesh.markers, dtype=h5py.string_dtype())
    if mesh.file_plane:
        group["file_plane"] = mesh.file_plane


def unread_mesh(group: h5py.Group) -> Mesh:
    """With datasets for its tables, which serve `romflow.mesh.excerpts` while the file is open."""
    points, cells, faces, face_markers = (group[name] for name in _ARRAYS)
    plane = (int(group["file_plane"][0]), float(group["file_plane"][1])) if "file_plane" in group else None
    return Mesh(points, cells, faces, face_markers, tuple(group["markers"].asstr()[()]), plane)


def load_mesh(group: h5py.Group) -> Mesh:
    return replace(unread_mesh(group), **{name: group[name][()] for name in _ARRAYS})


def _save_motion(group: h5py.Group, motion: Motion) -> None:
    group["shapes"] = np.array(motion.points.names, dtype=h5py.string_dtype())
    group["unmoved"], group["displacements"] = motion.points.unmoved, motion.points.displacements
    for name in _PARTS:
        if part := getattr(motion, name):
            group[f"{name}/unmoved"], group[f"{name}/displacements"] = part.points.unmoved, part.points.displacements
            group[f"{name}/elements"] = part.elements
            if part.markers is not None:
                group[f"{name}/markers"] = part.markers


def _load_motion(group: h5py.Group) -> Motion:
    shapes = tuple(group["shapes"].asstr()[()])

    def points(home: h5py.Group) -> MovingPoints:
        return MovingPoints(shapes, home["unmoved"][()], home["displacements"][()])

    def part(home: h5py.Group) -> MovingPart:
        return MovingPart(points(home), home["elements"][()], home["markers"][()] if "markers" in home else None)

    return Motion(points(group), **{name: part(group[name]) for name in _PARTS if name in group})


def save_submesh(group: h5py.Group, submesh: Submesh) -> None:
    save_mesh(group, submesh.mesh)
    group["nodes"], group["layer_ends"] = submesh.nodes, submesh.layer_ends
    group["wall_distance"] = submesh.wall_distance
    if submesh.motion:
        _save_motion(group.create_group("motion"), submesh.motion)
    if submesh.images:
        group.create_group("images").update(submesh.images._asdict())


def load_submesh(group: h5py.Group) -> Submesh:
    ends = tuple(group["layer_ends"][()].tolist())
    motion = _load_motion(group["motion"]) if "motion" in group else None
    images = Images(*(group["images"][name][()] for name in Images._fields)) if "images" in group else None
    return Submesh(load_mesh(group), group["nodes"][()], ends, group["wall_distance"][()], motion, images)
