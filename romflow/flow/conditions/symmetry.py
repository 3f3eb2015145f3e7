"""The symmetry plane, imposed strongly: d(m.n)/dt = -rate m.n for the momentum m, whose other components are free.

Dual faces and gradients in the plane take in their images: see `mesh.mirrors`. A curved marker acts as a slip wall.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.flow.conditions.base import StrongCondition
from romflow.flow.patch import Patch
from romflow.mesh.mirrors import tangential
from romflow.mesh.submesh import Submesh
from romflow.physics.equations import Equations
from romflow.simd.functions import Number, Vector

if TYPE_CHECKING:
    from romflow.flow.settings import Problem


class Symmetry(StrongCondition):
    sliding = True
    mirror = True

    @classmethod
    def pressure_faces(cls, patch: Patch, submesh: Submesh) -> Ints:
        """Only those with a row that is not held: on the others the pressure would act on replaced rows alone."""
        free = patch.nodes[~patch.mirrors.any(axis=(1, 2))]
        return patch.faces[np.isin(submesh.mesh.faces[patch.faces], free).any(axis=1)]

    @classmethod
    def initialise(cls, problem: Problem, patch: Patch, primitive: Floats) -> None:
        velocity = patch.nodes, problem.equations.velocity
        primitive[velocity] = tangential(primitive[velocity], patch.mirrors)

    @classmethod
    def weigh_balances(cls, problem: Problem, patch: Patch, weights: Floats) -> None:
        """Momentum across the plane is held, not balanced."""
        weights[patch.nodes, problem.equations.velocity] *= (patch.mirrors**2).sum(axis=1) < 1.0 - 2e-9


def keep_in_plane(equations: Equations, change: Vector, node: Vector, mirrors: Vector, rate: Number) -> Vector:
    """Hold the momentum along the `mirrors`, orthonormal vectors across symmetry planes or zeros, at zero."""
    velocity = equations.velocity
    for mirror in mirrors:
        change[velocity] -= mirror * (mirror @ change[velocity] + (rate * node[0]) * (mirror @ node[velocity]))
    return change
