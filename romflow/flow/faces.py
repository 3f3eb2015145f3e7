"""The boundary faces over which a condition's flux is integrated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints, unit_vectors
from romflow.flow.conditions.base import Term
from romflow.flow.loops import make_loop
from romflow.flow.settings import Problem
from romflow.mesh.elements import area_vectors, corner_area_vectors
from romflow.mesh.submesh import Submesh
from romflow.simd.loop import Loop


class Faces(NamedTuple):
    """The arguments of `face_quadrature`. Unless the mesh is simplicial, each corner's part is a face of its own.

    That takes its node's flux: a share of the neighbours' would drain the node ahead of a strong shock.
    """

    nodes: Ints
    normals: Floats
    areas: Floats

    @classmethod
    def of(cls, submesh: Submesh, chosen: np.ndarray) -> Faces:
        """Those of the `chosen` that touch a row."""
        mesh, faces = submesh.mesh, submesh.mesh.faces[chosen]
        if mesh.simplicial:
            vectors = area_vectors(mesh.points, faces)
        else:
            faces, vectors = faces.reshape(-1, 1), corner_area_vectors(mesh.points, faces).reshape(-1, mesh.dimension)
        wanted = (faces.min(axis=1) < submesh.rows) & vectors.any(axis=1)
        return cls(faces[wanted], *unit_vectors(vectors[wanted]))

    def loop(self, problem: Problem, term: Term) -> Loop:
        same = {name: np.full((len(self.nodes), *np.shape(value)), value) for name, value in term.arguments.items()}
        return make_loop(problem, term.formula, self.nodes, term.fields, normal=self.normals, area=self.areas, **same)
