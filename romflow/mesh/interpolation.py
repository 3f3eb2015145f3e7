"""Interpolation from scattered points to the nodes of a mesh, by a weighted linear fit to the nearest points.

Two meshes of one curved wall lie further apart than their first cells are high. So the logarithm of the wall distance,
which each has from its own wall, is one more coordinate. A boundary layer's profile then goes to the same distances.
"""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import cKDTree

from romflow.arrays import Floats

_BATCH = 1 << 14
# A point is the node itself if it is nearer than this share of the next one's distance.
_SAME = 1e-4
_RIDGE = 1e-9
# The wall distance grows by a factor of e over about so many cells.
_CELLS_PER_E = 5.0


def with_wall_distance(points: Floats, distance: Floats, spacing: float, first_height: float) -> Floats:
    """(n, d + 1) coordinates in which a boundary layer's cells are about as high as the wall's `spacing`."""
    return np.column_stack([points, _CELLS_PER_E * spacing * np.log(distance + first_height)])


def _neighbour_count(sources: Floats) -> int:
    return min(4 * sources.shape[1], len(sources))


def needed_sources(pieces: Iterable[tuple[Floats, Floats]], targets: Floats) -> tuple[Floats, Floats]:
    """Those sources, with their values, that `interpolated` would use for the `targets` if it had all `pieces`."""
    kept: tuple[Floats, ...] = ()
    for piece in pieces:
        if kept:
            tree, count = cKDTree(kept[0]), _neighbour_count(kept[0])
            used = np.zeros(len(kept[0]), bool)
            for start in range(0, len(targets), _BATCH):
                used[tree.query(targets[start : start + _BATCH], count)[1]] = True
            kept = tuple(np.concatenate([old[used], new]) for old, new in zip(kept, piece, strict=True))
        kept = kept or piece
    return kept[0], kept[1]


def interpolated(sources: Floats, values: Floats, targets: Floats) -> Floats:
    """The (sources, k) `values` at the `targets`. It is exact for a linear field, but adds no new extreme."""
    tree, count = cKDTree(sources), _neighbour_count(sources)
    result = np.empty((len(targets), values.shape[1]))
    for start in range(0, len(targets), _BATCH):
        batch = targets[start : start + _BATCH]
        distances, near = tree.query(batch, count)
        scaled = (sources[near] - batch[:, None]) / distances[:, -1:, None]
        terms = np.concatenate([np.ones((*near.shape, 1)), scaled], axis=2)
        weighted = terms / ((scaled**2).sum(axis=2, keepdims=True) + _SAME**2)
        normal = weighted.swapaxes(1, 2) @ terms + _RIDGE * np.diag([0.0, *[1.0] * sources.shape[1]])
        fit = np.linalg.solve(normal, weighted.swapaxes(1, 2) @ values[near])[:, 0]
        fit = np.clip(fit, values[near].min(axis=1), values[near].max(axis=1))
        result[start : start + _BATCH] = np.where(distances[:, :1] < _SAME * distances[:, 1:2], values[near[:, 0]], fit)
    return result
