"""An edge's upwind and downwind cells, which its line enters beyond its two ends, for the V6 reconstruction."""

import numpy as np

from romflow.arrays import Floats, Ints, unit_vectors
from romflow.mesh.mesh import Mesh
from romflow.mesh.mirrors import Mirrors
from romflow.simd.cache import compiled

# A line that runs along a face enters the cell. This allows for rounding in the coordinates of a mesh file.
_TOLERANCE = 1e-6


@compiled
def _search(
    nodes: Ints, rays: Floats, starts: Ints, corners: Ints, gradients: Floats, best_corner: Ints, best_margin: Floats
) -> None:
    _, size, dimension = gradients.shape
    for ray in range(len(nodes)):
        for entry in range(starts[nodes[ray]], starts[nodes[ray] + 1]):
            cell, corner = divmod(corners[entry], size)
            least, scale = np.inf, 0.0
            for other in range(size):
                if other != corner:
                    weight = 0.0
                    for axis in range(dimension):
                        weight += gradients[cell, other, axis] * rays[ray, axis]
                    least, scale = min(least, weight), scale + abs(weight)
            if least / scale > best_margin[ray]:
                best_corner[ray], best_margin[ray] = corners[entry], least / scale


def reflections(points: Floats, edges: Ints, mirrors: Mirrors) -> Floats:
    """(edges, 2, d, d) the matrices that turn an edge's line back into the domain, if it ends in a symmetry plane."""
    rays = unit_vectors(points[edges.ravel()] - points[edges[:, ::-1].ravel()])[0]
    normals = mirrors.at(edges.ravel())
    normals *= (np.einsum("rkd,rd->rk", normals, rays) > _TOLERANCE)[:, :, None]
    matrices = np.eye(points.shape[1]) - 2.0 * np.einsum("rki,rkj->rij", normals, normals)
    return matrices.reshape(len(edges), 2, *matrices.shape[1:])


def upwind_cells(
    mesh: Mesh, shape_gradients: Floats, edges: Ints, turns: Floats | None = None
) -> tuple[Ints, Floats, Floats]:
    """For each end of each edge, the cell that the line enters when it is continued past that end.

    With `turns`, which are its `reflections`, the cell may stand for its own mirror image.

    Returns:
        nodes: (edges, 2, d) the cell's other nodes.
        weights: (edges, 2, d) such that the continuation by one edge length is sum(weights * (their points - the end)).
        found: (edges,) 1 where both cells exist, and 0 where the line leaves the domain.
    """
    size = mesh.dimension + 1
    ends = edges.ravel().astype(np.int64)
    rays = mesh.points[ends] - mesh.points[edges[:, ::-1].ravel()]
    if turns is not None:
        rays = np.einsum("rij,rj->ri", turns.reshape(-1, size - 1, size - 1), rays)
    corners = np.argsort(mesh.cells.ravel(), kind="stable")
    starts = np.searchsorted(mesh.cells.ravel()[corners], np.arange(len(mesh.points) + 1))
    best, margin = np.zeros(len(ends), np.int64), np.full(len(ends), -np.inf)
    _search(ends, rays, starts, corners, np.ascontiguousarray(shape_gradients), best, margin)

    cell, others = best[:, None] // size, (best[:, None] + np.arange(1, size)) % size
    weights = np.einsum("rkd,rd->rk", shape_gradients[cell, others], rays)
    inside = margin > -_TOLERANCE
    weights[~inside] = 1.0
    shape = (len(edges), 2, size - 1)
    found = np.where(inside[::2] & inside[1::2], 1.0, 0.0)
    return mesh.cells[cell, others].reshape(shape), weights.reshape(shape), found
