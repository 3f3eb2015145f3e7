"""Points at which a field is interpolated linearly within their cell."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.dual import shape_gradients
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import format_point

# A point on a curved wall may miss the mesh's flat faces. It is accepted up to this fraction of a face's size.
_REACH = 0.05


class Probes(NamedTuple):
    names: tuple[str, ...]
    nodes: Ints  #: (probes, d + 1) global node numbers
    weights: Floats  #: (probes, d + 1)


def locate_probes(mesh: Mesh, probes: Mapping[str, Sequence[float]]) -> Probes:
    """Find each probe's cell. On a triangle mesh a third coordinate is ignored."""
    nodes = np.zeros((len(probes), mesh.dimension + 1), dtype=np.int64)
    weights = np.zeros(nodes.shape)
    corners = mesh.points[mesh.cells if probes else mesh.cells[:0]]
    low, high = corners.min(axis=1), corners.max(axis=1)
    reach = _REACH * (high - low).max(axis=1)
    for index, (name, given) in enumerate(probes.items()):
        if len(given) < mesh.dimension:
            raise InputError(f"probes.{name} has two coordinates, but the mesh is three-dimensional: give x, y and z")
        point = np.array(given[: mesh.dimension])
        near = np.flatnonzero(np.maximum(low - point, point - high).max(axis=1) <= reach)
        coordinates = np.einsum("ckd,cd->ck", shape_gradients(mesh.points, mesh.cells[near]), point - corners[near, 0])
        coordinates[:, 0] += 1.0
        coordinates = np.maximum(coordinates, 0.0)
        coordinates /= coordinates.sum(axis=1, keepdims=True)
        miss = np.linalg.norm(np.einsum("ck,ckd->cd", coordinates, corners[near]) - point, axis=1)
        if len(near) == 0 or miss.min() > reach[near[miss.argmin()]]:
            nearest = mesh.points[np.linalg.norm(mesh.points - point, axis=1).argmin()]
            raise InputError(
                f"probes.{name} at {format_point(point)} lies outside the mesh; the nearest node is at "
                f"{format_point(nearest)}"
            )
        nodes[index], weights[index] = mesh.cells[near[miss.argmin()]], coordinates[miss.argmin()]
    return Probes(tuple(probes), nodes, weights)
