"""Boundary faces, shared out among the rows at their corners."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints, sum_by, unit_vectors
from romflow.mesh.elements import corner_area_vectors
from romflow.mesh.mirrors import Mirrors
from romflow.mesh.submesh import Submesh


class Patch(NamedTuple):
    """The rows that lie on some boundary faces, with their shares of those faces."""

    faces: Ints  #: the positions of those faces in the mesh
    nodes: Ints  #: (n,)
    area_vectors: Floats  #: (n, d), out of the domain
    areas: Floats  #: (n,)
    values: Floats  #: (n, k) the means by area of quantities given on the faces
    normals: Floats  #: (n, d) of unit length
    mirrors: Floats  #: (n, k, d) the normals of the symmetry planes at each node, or zeros

    def only(self, kept: np.ndarray) -> Patch:
        """With the nodes at which the (n,) booleans are true."""
        return Patch(self.faces, *(array[kept] for array in self[1:]))


def make_patch(submesh: Submesh, faces: Ints, values: Floats | None = None, mirrors: Mirrors | None = None) -> Patch:
    """Share out the chosen faces, and (faces, k) quantities on them, among their corners."""
    corners, dimension = submesh.mesh.faces[faces], submesh.mesh.dimension
    vectors = corner_area_vectors(submesh.mesh.points, corners).reshape(-1, dimension)
    areas = np.linalg.norm(vectors, axis=1)[:, None]
    values = np.repeat(np.zeros((len(faces), 0)) if values is None else values, corners.shape[1], axis=0)
    nodes = np.flatnonzero(np.bincount(corners.ravel())[: submesh.rows])
    sums = sum_by(np.searchsorted(nodes, corners.ravel()), np.hstack([vectors, areas, values * areas]), len(nodes))
    vectors, areas, values = (
        sums[:, :dimension],
        sums[:, dimension],
        sums[:, dimension + 1 :] / sums[:, dimension, None],
    )
    planes = mirrors.at(nodes) if mirrors else np.zeros((len(nodes), 0, dimension))
    return Patch(faces, nodes, vectors, areas, values, unit_vectors(vectors)[0], planes)
