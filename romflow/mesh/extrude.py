"""A slab from a plane mesh."""

import numpy as np

from romflow.arrays import Ints
from romflow.errors import InputError
from romflow.mesh.elements import by_shape
from romflow.mesh.mesh import Mesh, check_generated_size
from romflow.mesh.native import mesh_of


def extrude(mesh: Mesh, thickness: float, layers: int = 1, native: bool = False) -> Mesh:
    """Sweep a plane mesh from z = 0 to `thickness` in equal layers. Unless `native`, the solids become tetrahedra.

    Node i of the n plane nodes becomes node i + k n on level k. The markers keep their names, and are followed by
    "front" (z = 0) and "back".
    """
    if mesh.dimension != 2:
        raise InputError("only a two-dimensional mesh can be extruded, and this one has three dimensions")
    if not 0.0 < thickness < np.inf:
        raise InputError(f"the thickness must be positive and finite, not {thickness:g}")
    if layers < 1:
        raise InputError(f"the number of layers must be at least 1, not {layers}")
    for name in ("front", "back"):
        if name in mesh.markers:
            raise InputError(f"extrusion adds a marker {name!r}, and the mesh has one already: rename that marker")
    nodes = len(mesh.points)
    check_generated_size(nodes * (layers + 1))

    def sweep(below: Ints, above: Ints) -> Ints:
        first_layer = np.hstack([below, above + nodes]).astype(np.int64)
        return np.concatenate([first_layer + layer * nodes for layer in range(layers)])

    heights = np.linspace(0.0, thickness, layers + 1)
    points = np.column_stack([np.tile(mesh.points, (layers + 1, 1)), np.repeat(heights, nodes)])
    boundaries = {}
    for index, name in enumerate(mesh.markers):
        segments = mesh.faces[mesh.face_markers == index]
        boundaries[name] = [sweep(segments, segments[:, ::-1])]
    blocks = [block for _, _, block in by_shape(mesh.cells, 2)]
    boundaries |= {"front": blocks, "back": [block + layers * nodes for block in blocks]}
    return mesh_of(points, [sweep(block, block) for block in blocks], boundaries, native)
