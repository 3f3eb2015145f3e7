"""Nodal gradients of the primitives. In a symmetry plane each is the mean of itself and its mirror image."""

from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, sum_by
from romflow.flow.patch import Patch
from romflow.mesh.dual import DualMetrics
from romflow.mesh.general_gradients import exact_weights
from romflow.mesh.gradients import Neighbours, gradient_weights
from romflow.mesh.mesh import Mesh
from romflow.mesh.mirrors import InPlanes, Mirrors
from romflow.simd.functions import Vector
from romflow.simd.stencil import RowMap, Stencil


def mirrored_gradient(gradient: Vector, normals: Vector) -> Vector:
    """Of (d, primitives): a scalar loses its slope across each plane, and the velocity its shear there."""
    velocity = slice(1, len(gradient) + 1)
    for normal in normals:
        across = normal @ gradient
        stretching = across[velocity] @ normal
        turning = gradient[:, velocity] @ normal - normal * (2.0 * stretching)
        gradient = gradient - np.outer(normal, across)
        gradient[:, velocity] -= np.outer(turning, normal)
    return gradient


class Gradient(NamedTuple):
    """A linear operator with the methods of a `Stencil`."""

    stencil: Stencil
    mirroring: RowMap

    @classmethod
    def of(cls, stencil: Stencil, mirrors: Mirrors) -> "Gradient":
        return cls(stencil, RowMap(mirrored_gradient, *mirrors.first(len(stencil.starts) - 1)))

    @classmethod
    def at_rows(cls, mesh: Mesh, metrics: DualMetrics, neighbours: Neighbours, images: InPlanes) -> "Gradient":
        """The one that is exact for linear fields, at the nodes that have `neighbours`."""
        stencil = Stencil(*gradient_weights(metrics, len(neighbours.starts) - 1, neighbours))
        if not mesh.simplicial:
            stencil = stencil._replace(weights=exact_weights(mesh.points, neighbours, stencil.weights, images)[0])
        return cls.of(stencil, images.nodes)

    def off_wall(self, patch: Patch, values: Floats) -> tuple[Floats, Floats]:
        """At a wall's nodes, the height of the first cells, and the slope of some nodal `values` into the flow."""
        starts, neighbours, weights = self.stencil
        nodes, inward = np.repeat(np.arange(self.rows), np.diff(starts)), np.zeros((self.rows, weights.shape[1]))
        inward[patch.nodes] = -patch.normals
        factors = np.einsum("ed,ed->e", weights, inward[nodes])
        terms = np.column_stack([np.maximum(factors, 0.0), factors * (values[neighbours] - values[nodes])])
        inverse_heights, slopes = sum_by(nodes, terms, self.rows)[patch.nodes].T
        return 1.0 / np.where(inverse_heights > 0.0, inverse_heights, np.inf), slopes

    @property
    def rows(self) -> int:
        return len(self.stencil.starts) - 1

    def apply(self, field: Floats, out: Floats) -> None:
        self.stencil.apply(field, out)
        self.mirroring.apply(out)

    def transpose(self, field: Floats, results: Floats) -> None:
        """It overwrites the `results`. The mean with a mirror image is its own transpose."""
        self.mirroring.apply(results)
        self.stencil.transpose(field, results)
