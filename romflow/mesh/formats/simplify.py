"""From what a file holds to a `Mesh`: corners only, and two coordinates for a plane mesh."""

import logging
from dataclasses import replace

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.clean import check_nodes
from romflow.mesh.formats.raw import RawMesh
from romflow.mesh.mesh import Mesh
from romflow.mesh.native import mesh_of

_log = logging.getLogger("romflow")

# A coordinate is constant if it varies by less than this share of the smaller extent along the other two axes.
_PLANE = 1e-6


def simplify(raw: RawMesh, native: bool = False) -> Mesh:
    """Unless `native`, the cells are split into simplices."""
    if raw.higher_order:
        raw = _keep_corners(raw)
    points, plane = raw.points, None
    if raw.dimension < points.shape[1]:
        used = points[check_nodes(points, raw.cells, [])]
        axes = _plane_axes(used)
        points, constant = points[:, axes], 3 - sum(axes)
        plane = None if constant == 2 else (constant, float(used[0, constant]))
    return replace(mesh_of(points, raw.cells, raw.boundaries, native), file_plane=plane)


def unsplit(raw: RawMesh) -> tuple[Floats, list[Ints]]:
    """The corners of the cells, which are the first nodes that `simplify` gives, and the blocks of cells on them."""
    used = check_nodes(raw.points, raw.cells, [])
    points, numbers = raw.points[used], np.cumsum(used) - 1
    if raw.dimension < points.shape[1]:
        points = points[:, _plane_axes(points)]
    return points, [numbers[block] for block in raw.cells]


def _keep_corners(raw: RawMesh) -> RawMesh:
    kept = np.zeros(len(raw.points), bool)
    for blocks in (raw.cells, *raw.boundaries.values()):
        for block in blocks:
            kept[block] = True
    _log.warning(
        "reduced higher-order elements to their corners, which keeps %d of %d nodes", np.count_nonzero(kept), len(kept)
    )
    numbers = np.cumsum(kept) - 1
    return replace(
        raw,
        points=raw.points[kept],
        cells=[numbers[block] for block in raw.cells],
        boundaries={name: [numbers[block] for block in blocks] for name, blocks in raw.boundaries.items()},
    )


def _plane_axes(points: Floats) -> list[int]:
    """The two axes along which the (n, 3) points vary."""
    extents = np.ptp(points, axis=0)
    for constant in (2, 1, 0):
        axes = [axis for axis in range(3) if axis != constant]
        if extents[constant] <= _PLANE * extents[axes].min():
            if constant != 2:
                _log.warning("the mesh lies in the %s-%s plane, whose axes become x and y", *("xyz"[a] for a in axes))
            return axes
    raise InputError(
        "it has no volume cells, and its surface does not lie in a plane of constant x, y or z: mesh the volume "
        "(in Gmsh, put it in a physical group too), or turn a plane mesh into the x-y plane"
    )
