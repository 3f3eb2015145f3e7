"""Symmetry planes: the nodes and edges that lie in them, and their normals.

A node in a plane has half of the dual cell that it would have in the mesh with its mirror image. The two meshes give
the same solution if, at such nodes, every dual face and every gradient is replaced by its mean with its own image.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints, sum_by, unit_vectors
from romflow.mesh.elements import area_vectors, corner_area_vectors, corner_counts
from romflow.mesh.graph import edge_numbers

# Faces count as one plane while their normals scatter by less than about this many radians.
_PLANAR = 1e-4
# Two planes meet where the normal turns by more than 30 degrees.
_SHARP_COSINE = 0.866


class Mirrors(NamedTuple):
    """Some nodes or edges, in ascending order, with (n, k, d) orthonormal vectors across their planes, or zeros."""

    members: Ints
    normals: Floats

    def at(self, wanted: Ints) -> Floats:
        """(wanted, k, d) the `normals`, which are zero for any that is no member."""
        normals, inside = np.zeros((len(wanted), *self.normals.shape[1:])), np.isin(wanted, self.members)
        normals[inside] = self.normals[np.searchsorted(self.members, wanted[inside])]
        return normals

    def first(self, count: int) -> Mirrors:
        """Those of the first `count` nodes or edges."""
        end = np.searchsorted(self.members, count)
        return Mirrors(self.members[:end], self.normals[:end])


class InPlanes(NamedTuple):
    """The nodes whose mirror images a scheme takes in, and those of their edges that lie in their planes."""

    nodes: Mirrors
    edges: Mirrors

    @classmethod
    def none(cls, dimension: int) -> InPlanes:
        return cls(*[Mirrors(np.arange(0), np.zeros((0, 0, dimension)))] * 2)

    def between_nodes(self, ends: Ints) -> Mirrors:
        """Those of the first edges, with these (edges, 2) `ends`, that have both among the `nodes`."""
        members, normals = self.edges.first(len(ends))
        both = np.isin(ends[members], self.nodes.members).all(axis=1)
        return Mirrors(members[both], normals[both])


def tangential(vectors: Floats, normals: Floats) -> Floats:
    """The (n, d) vectors without their parts along the (n, k, d) orthonormal `normals`."""
    return vectors - np.einsum("nkd,nk->nd", normals, np.einsum("nkd,nd->nk", normals, vectors))


def _orthonormal(vectors: Floats) -> Floats:
    """Gram-Schmidt on each (k, d). What is nearly in the span of those before it becomes zero."""
    result = np.zeros_like(vectors)
    for k in range(vectors.shape[1]):
        directions, lengths = unit_vectors(tangential(unit_vectors(vectors[:, k])[0], result))
        result[:, k] = directions * (lengths > 10.0 * _PLANAR)[:, None]
    return result


class Planes:
    """Which of the first `count` nodes lie in planes of some faces. It is decided once, on the unmoved `points`.

    Args:
        most: the most planes that a node may lie in. They must enclose it, as in a quarter model or a wedge.
    """

    def __init__(self, points: Floats, faces: Ints, count: int, most: int) -> None:
        real = np.arange(faces.shape[1]) < corner_counts(faces)[:, None]
        face, corner = np.nonzero(real & (faces < count))
        nodes, owner = np.unique(faces[face, corner], return_inverse=True)
        vectors = corner_area_vectors(points, faces)[face, corner]
        (units, areas), plane = unit_vectors(vectors), np.full(len(face), most)
        offsets = unit_vectors((points[faces[face]] - points[nodes[owner], None]).sum(axis=1))[0]
        valid = np.ones(len(nodes), bool)
        for k in range(most):
            left = np.flatnonzero(plane == most)[::-1]
            leading = np.zeros((len(nodes), points.shape[1]))
            leading[owner[left]] = units[left]
            own = (plane == most) & (np.einsum("ed,ed->e", units, leading[owner]) > _SHARP_COSINE)
            plane[own] = k
            total, area = sum_by(owner[own], vectors[own], len(nodes)), sum_by(owner[own], areas[own], len(nodes))
            valid &= np.linalg.norm(total, axis=1) >= area * (1.0 - 0.5 * _PLANAR**2)
            valid[owner[(plane == most) & (np.einsum("ed,ed->e", offsets, leading[owner]) >= 0.0)]] = False
        valid[owner[plane == most]] = False
        kept = valid[owner]
        self._faces, self._face, self._corner = faces, face[kept], corner[kept]
        self._nodes, self._size = nodes[valid], int(plane[kept].max(initial=-1)) + 1
        self._slots = (np.cumsum(valid) - 1)[owner[kept]] * self._size + plane[kept]

    def at_nodes(self, points: Floats) -> Mirrors:
        vectors = corner_area_vectors(points, self._faces)[self._face, self._corner]
        sums = sum_by(self._slots, vectors, len(self._nodes) * self._size)
        return Mirrors(self._nodes, _orthonormal(sums.reshape(len(self._nodes), self._size, points.shape[1])))

    def at_edges(self, points: Floats, edges: Ints) -> Mirrors:
        """Those of the ascending `edges` that lie in a plane of one of their nodes."""
        starts, ends = self._faces, np.roll(self._faces, -1, axis=1)
        face, side = np.nonzero((np.isin(starts, self._nodes) | np.isin(ends, self._nodes)) & (starts != ends))
        members, owner = np.unique(edge_numbers(edges, starts[face, side], ends[face, side]), return_inverse=True)
        # An edge has at most two faces.
        normals = np.zeros((len(members), 2, points.shape[1]))
        vectors = unit_vectors(area_vectors(points, self._faces))[0][face]
        normals[owner, 0], normals[owner[::-1], 1] = vectors, vectors[::-1]
        flat = np.einsum("ed,ed->e", normals[:, 0], normals[:, 1]) > _SHARP_COSINE
        normals[flat] = normals[flat].sum(axis=1, keepdims=True) * [[1.0], [0.0]]
        return Mirrors(members, _orthonormal(normals))
