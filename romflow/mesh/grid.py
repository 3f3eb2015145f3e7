"""Meshes from logically rectangular grids."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from romflow.arrays import Floats, Ints
from romflow.mesh.mesh import Mesh
from romflow.mesh.native import mesh_of

_CORNERS: dict[int, list[tuple[int, ...]]] = {
    1: [(0,), (1,)],
    2: [(0, 0), (1, 0), (1, 1), (0, 1)],
    3: [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)],
}


def _boxes(numbers: Ints) -> Ints:
    """The segments, quadrilaterals or hexahedra of a grid of node numbers."""
    corners = [numbers[tuple(slice(1, None) if k else slice(-1) for k in corner)] for corner in _CORNERS[numbers.ndim]]
    return np.stack(corners, axis=-1).reshape(-1, len(corners))


def grid_mesh(points: Floats, sides: Sequence[str | Sequence[str] | None], native: bool = False) -> Mesh:
    """The mesh of a grid of shape (ni, nj, 2) or (ni, nj, nk, 3). Unless `native`, it is split into simplices.

    Args:
        sides: the markers at the first i, the last i, the first j and so on: one name for a side, or one for each of
            its faces. With None for both ends of i the grid closes on itself, its last i being joined to its first.
    """
    dimension = points.shape[-1]
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    if sides[0] is None:
        numbers = np.concatenate([numbers, numbers[:1]])
    boundaries: dict[str, list[Ints]] = {}
    for side, given in enumerate(sides):
        if given is not None:
            faces = _boxes(np.moveaxis(numbers, side // 2, 0)[-(side % 2)])
            names = np.broadcast_to(np.array(given), len(faces))
            for name in dict.fromkeys(names.tolist()):
                boundaries.setdefault(name, []).append(faces[names == name])
    return mesh_of(points.reshape(-1, dimension), [_boxes(numbers)], boundaries, native)


def stretched(length: float, first: float, cells: int) -> Floats:
    """(cells + 1,) positions from 0 to `length` whose spacings grow geometrically from `first`, or else are equal."""
    if cells == 1 or first * cells >= length:
        return np.linspace(0.0, length, cells + 1)
    powers = np.arange(cells)
    ratio = brentq(lambda r: first * np.sum(r**powers) - length, 1.0, (length / first) ** (1.0 / (cells - 1)))
    positions = np.append(0.0, np.cumsum(ratio**powers))
    return positions * (length / positions[-1])
