"""Quadrilaterals, pyramids, prisms and hexahedra as conforming simplices.

Each quadrilateral gets its diagonal from its own four corners, so the two cells beside it, and a marker that lists
it, agree. A solid is then the cone from one point over its triangulated surface. Every choice follows a rank of the
nodes that comes from their coordinates, so the numbering of nodes and cells has no effect on the simplices.

The diagonal from the corner of lowest rank is the rule of Dompierre, Labbe, Vallet and Camarero (1999), "How to
subdivide pyramids, prisms and hexahedra into tetrahedra", 8th International Meshing Roundtable.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.clean import check_nodes, clean_mesh
from romflow.mesh.elements import SIDES, Shape
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import cell_volumes, face_normals, locate

# For each direction of a hexahedron, its two opposite faces, with the corners that an edge joins in the same place.
_OPPOSITES = np.array([[[0, 1, 2, 3], [4, 5, 6, 7]], [[0, 1, 5, 4], [3, 2, 6, 7]], [[0, 3, 7, 4], [1, 2, 6, 5]]])
# A hexahedron is a warped plate if it is thinner than these multiples of its shortest side and of its warp.
_PLATE_SIDES, _PLATE_WARPS = 0.45, 4.0
_HALVES = np.array([[0, 1, 2], [0, 2, 3]])
# A split whose smallest piece has less than this share of the whole gives way to a better one.
_SLIVER = 1e-3
# Shares of the mesh's size below which two coordinates count as equal, from the first comparison to the last.
_NOISE_LEVELS = (3e-7, 3e-10, 3e-13)
# Solids are split this many at a time, which bounds the temporary arrays.
_BATCH = 1 << 15


def split_mesh(points: Floats, cells: Sequence[Ints], boundaries: Mapping[str, Sequence[Ints]]) -> Mesh:
    """Split mixed elements into simplices, then clean the mesh.

    Args:
        points: (n, d) coordinates.
        cells: (m, k) blocks of one shape each: k = 3 or 4 in the plane; k = 4, 5, 6 or 8 in space. The base comes
            first, in cyclic order, then the apex or the corners above those of the base. A corner may be repeated.
        boundaries: each marker's (b, k) blocks of segments, triangles or quadrilaterals.
    """
    dimension = points.shape[1]
    used = check_nodes(points, cells, (block for blocks in boundaries.values() for block in blocks))
    rank: Ints = np.full(len(points), -1)
    if any(block.shape[1] > dimension + 1 for block in cells):
        rank[used] = _coordinate_rank(points[used])
        rank = _rank_by_column(points, rank, [block for block in cells if block.shape[1] == 8])
    simplices = []
    for block in cells:
        if block.shape[1] == dimension + 1:
            simplices.append(block)
        elif dimension == 2:
            simplices.append(_split_plane_cells(points, rank, block))
        else:
            for start in range(0, len(block), _BATCH):
                points, tetrahedra = _split_solids(points, rank, block[start : start + _BATCH])
                simplices.append(tetrahedra)
    faces = {name: _split_faces(points, rank, blocks) for name, blocks in boundaries.items()}
    return clean_mesh(points, np.concatenate(simplices), faces)


def _coordinate_rank(points: Floats) -> Ints:
    """(n,) places of the (n, d) points in the order by x, then y, then z, where rounding noise decides nothing."""
    size = np.ptp(points, axis=0).max()
    orders = np.argsort(points, axis=0).T
    keys = []
    for noise in _NOISE_LEVELS:
        for values, order in zip(points.T, orders, strict=True):
            # Levels end at gaps. Rounding to a grid would part two close values that lie astride a grid line.
            levels = np.zeros(len(points))
            levels[order[1:]] = np.cumsum(np.diff(values[order]) > noise * size)
            keys.append(levels)
    return np.argsort(np.lexsort([*keys, *points.T][::-1]))


def _rank_by_column(points: Floats, rank: Ints, hexahedra: Sequence[Ints]) -> Ints:
    """A (n,) rank in which the nodes above each other in a stack of warped plates follow each other.

    In a boundary layer on a twisted wall, a cell's top and bottom cut through each other unless their diagonals are
    parallel. They are parallel if the corners of lowest rank lie in one column.
    """
    links: list[Ints] = [np.empty((2, 0), np.int64)]
    for block in hexahedra:
        for start in range(0, len(block), _BATCH):
            ends = block[start : start + _BATCH][:, _OPPOSITES]
            lengths = np.linalg.norm(points[ends[:, :, 1]] - points[ends[:, :, 0]], axis=3)
            second_shortest = np.sort(lengths.min(axis=2), axis=1)[:, 1:2]
            thin = lengths.max(axis=2) < _PLATE_SIDES * second_shortest
            a, b, c, d = np.moveaxis(points[ends[thin]], 2, 0)
            normals = np.cross(c - a, d - b)
            # The warp is the distance between a face's diagonals. Both sides carry the length of the normal.
            warps = 0.5 * np.abs(np.sum((a + c - b - d) * normals, axis=2))
            heights = lengths[thin].min(axis=1, keepdims=True) * np.linalg.norm(normals, axis=2)
            plates = ends[thin][(heights < _PLATE_WARPS * warps).any(axis=1)]
            links.append(plates.swapaxes(0, 1).reshape(2, -1))
    below, above = np.hstack(links)
    graph = coo_matrix((np.ones(len(below), bool), (below, above)), shape=(len(points), len(points)))
    count, column = connected_components(graph, directed=False)
    lowest = np.full(count, len(points))
    np.minimum.at(lowest, column, rank)
    return np.argsort(np.lexsort([rank, lowest[column]]))


def _collapsed(simplices: Ints) -> np.ndarray:
    """Whether each simplex along the last axis has a node twice."""
    return np.logical_or.reduce([a == b for a, b in combinations(np.moveaxis(simplices, -1, 0), 2)])


def _smaller_half(points: Floats, quads: Ints) -> Floats:
    """(q,) share of each quadrilateral in the smaller triangle beside the diagonal 0-2; negative if that folds."""
    measure = cell_volumes if points.shape[1] == 2 else face_normals
    first, second = (measure(points, quads[:, half]).reshape(len(quads), -1) for half in _HALVES)
    whole = first + second
    parts = np.stack([np.sum(first * whole, axis=1), np.sum(second * whole, axis=1)], axis=1)
    return _least_share(parts, np.ones(parts.shape, bool))


def _least_share(parts: Floats, counted: np.ndarray) -> Floats:
    """(m,) least of the counted (m, k) signed parts over their sum; -1 where the sum is zero."""
    total = parts.sum(axis=1, keepdims=True)
    shares = np.divide(parts, total, out=np.full(parts.shape, -1.0), where=total != 0.0)
    return np.where(counted | (total == 0.0), shares, np.inf).min(axis=1)


def _turn(quads: Ints, start: Ints) -> Ints:
    return np.take_along_axis(quads, (start[:, None] + np.arange(4)) % 4, axis=1)


def _halve(points: Floats, rank: Ints, quads: Ints) -> Ints:
    """(q, 2, 3) triangles that turn as the (q, 4) quadrilaterals do.

    The diagonal leaves the corner of lowest rank, unless it runs outside a non-convex quadrilateral or along its side.
    """
    quads = _turn(quads, np.argmin(rank[quads], axis=1))
    # Every listing of a quadrilateral is measured in one order, so that all of them round alike.
    listing = np.where((rank[quads[:, 1]] > rank[quads[:, 3]])[:, None], quads[:, [0, 3, 2, 1]], quads)
    share = _smaller_half(points, listing)
    poor = np.flatnonzero(share < _SLIVER)
    if len(poor):
        other = poor[_smaller_half(points, np.roll(listing[poor], -1, axis=1)) > share[poor]]
        quads[other] = np.roll(quads[other], -1, axis=1)
    return quads[:, _HALVES]


def _split_plane_cells(points: Floats, rank: Ints, quads: Ints) -> Ints:
    if not len(quads):
        return np.empty((0, 3), np.int64)
    halves = _halve(points, rank, quads)
    whole = ~_collapsed(halves)
    areas = cell_volumes(points, halves.reshape(-1, 3)).reshape(-1, 2)
    _refuse_unsplit(points, quads[_least_share(np.where(whole, areas, 0.0), whole) <= 0.0])
    return halves[whole]


def _split_faces(points: Floats, rank: Ints, blocks: Sequence[Ints]) -> Ints:
    faces: list[Ints] = [np.empty((0, points.shape[1]), np.int64)]
    for block in filter(len, blocks):
        pieces = _halve(points, rank, block) if block.shape[1] == 4 else block
        faces.append(pieces[~_collapsed(pieces)])
    return np.concatenate(faces)


def _cones(apexes: Ints, surfaces: Ints) -> Ints:
    """(m, t, 4) tetrahedra from the (m,) apexes over the (m, t, 3) triangles."""
    return np.concatenate([np.broadcast_to(apexes[:, None, None], (*surfaces.shape[:2], 1)), surfaces], axis=2)


def _apex_choices(corners: int) -> Iterator[list[int]]:
    """Sets of corners, by rank, whose mean may be an apex: each corner, then the centre, then the midpoints."""
    yield from ([corner] for corner in range(corners))
    yield list(range(corners))
    yield from map(list, combinations(range(corners), 2))


def _split_solids(points: Floats, rank: Ints, solids: Ints) -> tuple[Floats, Ints]:
    """The points, and the (t, 4) tetrahedra that fill the (m, k) solids.

    The apex is the first choice that sees the whole surface from inside. For a convex solid that is its corner of
    lowest rank. A solid that no corner sees whole gets a new node, appended to the points.
    """
    faces = [solids[:, face] for face in SIDES[Shape.of(3, solids.shape[1])]]
    surfaces = np.concatenate([_halve(points, rank, f) if f.shape[1] == 4 else f[:, None] for f in faces], axis=1)
    ranked = np.take_along_axis(solids, np.argsort(rank[solids], axis=1), axis=1)
    best, apexes, places = np.zeros(len(solids)), np.zeros(len(solids), np.int64), np.zeros((len(solids), 3))
    for choice in _apex_choices(solids.shape[1]):
        todo = np.flatnonzero(best < _SLIVER)
        if not len(todo):
            break
        place = points[ranked[todo][:, choice]].mean(axis=1)
        is_new = len(choice) > 1
        apex = len(points) + np.arange(len(todo)) if is_new else ranked[todo, choice[0]]
        cones = _cones(apex, surfaces[todo])
        whole = ~_collapsed(cones)
        volumes = np.zeros(whole.shape)
        volumes[whole] = cell_volumes(np.vstack([points, place]) if is_new else points, cones[whole])
        share = _least_share(volumes, whole)
        better = share > best[todo]
        chosen = todo[better]
        best[chosen], places[chosen], apexes[chosen] = share[better], place[better], -1 if is_new else apex[better]
    _refuse_unsplit(points, solids[best <= 0.0])
    new = apexes < 0
    apexes[new] = len(points) + np.arange(np.count_nonzero(new))
    cones = _cones(apexes, surfaces)
    return np.vstack([points, places[new]]) if new.any() else points, cones[~_collapsed(cones)]


def _refuse_unsplit(points: Floats, cells: Ints) -> None:
    if len(cells):
        raise InputError(
            f"a cell is flat, or too twisted to be split into simplices, {locate(points, cells)}: "
            "mesh that region again"
        )
