"""A plane through a mesh, for pictures."""

import numpy as np
from scipy import sparse

from romflow.arrays import Ints
from romflow.mesh.elements import simplices
from romflow.mesh.mesh import Mesh

# For a cell whose first 1, 2 or 3 corners lie below the plane: its triangles, as the edges that their corners lie on.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def plane_section(mesh: Mesh, axis: int) -> tuple[sparse.csr_matrix, Ints]:
    """The matrix that interpolates nodal values to the section's points, and its triangles.

    The plane is normal to `axis`, at the nodes' mean. A plane mesh is its own section.
    """
    cells = simplices(mesh.cells, mesh.dimension)[0]
    if mesh.dimension == 2:
        return sparse.identity(len(mesh.points), format="csr"), cells
    heights = mesh.points[:, axis] - mesh.points[:, axis].mean()
    cells = np.take_along_axis(cells, np.argsort(heights[cells], axis=1), axis=1)
    below = (heights[cells] <= 0.0).sum(axis=1)
    crossed = np.concatenate([cells[below == count][:, shapes].reshape(-1, 2) for count, shapes in _TRIANGLES.items()])
    edges, corners = np.unique(crossed, axis=0, return_inverse=True)
    weights = np.abs(heights[edges[:, ::-1]]) / np.ptp(heights[edges], axis=1)[:, None]
    starts, shape = 2 * np.arange(len(edges) + 1), (len(edges), len(mesh.points))
    return sparse.csr_matrix((weights.ravel(), edges.ravel(), starts), shape), corners.reshape(-1, 3)
