"""From raw cells to a `Mesh`: repair what has one right repair, and refuse the rest with its position."""

import logging
from collections.abc import Iterable, Mapping
from itertools import combinations

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.elements import cell_heights, cell_sides, edge_lengths
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import (
    cell_faces,
    cell_volumes,
    format_point,
    group_by_nodes,
    locate,
)

_log = logging.getLogger("romflow")

# A cell is flat if its height is below this share of its longest edge, or within the rounding of its coordinates.
_FLAT = 1e-12
_ROUNDING = 4.0 * np.finfo(np.float64).eps
# Products of up to six lengths must not overflow.
_LARGEST_COORDINATE = 1e50


def clean_mesh(points: Floats, cells: Ints, boundaries: Mapping[str, Ints]) -> Mesh:
    """Check and repair a mesh. Nodes, cells, markers and faces keep their order.

    Args:
        points: (n, d) coordinates, with d = 2 or 3.
        cells: (m, d + 1) node numbers from 0, in either orientation.
        boundaries: each marker's (b, d) faces, in either orientation.
    """
    points, cells = np.asarray(points, np.float64), np.asarray(cells, np.int64)
    marked: dict[str, Ints] = {name: np.asarray(faces, np.int64) for name, faces in boundaries.items()}
    _check_shapes(points, cells, marked)
    used = check_nodes(points, [cells], marked.values())
    refuse_flat_cells(points, cells, volumes := cell_volumes(points, cells))
    refuse_duplicate_cells(points, cells)
    return assembled(points, _flip(cells, volumes < 0.0), marked, used)


def assembled(points: Floats, cells: Ints, marked: Mapping[str, Ints], used: np.ndarray) -> Mesh:
    """The mesh of cells of positive volume on the `used` points, if the `marked` faces close it."""
    marked = _match_boundary(points, cells, marked)
    if not used.all():
        _log.warning("dropped %d of %d nodes, which no cell uses", np.count_nonzero(~used), len(used))
    numbers = np.cumsum(used) - 1
    return Mesh(
        points=points[used],
        cells=np.ascontiguousarray(numbers[cells]),
        faces=np.ascontiguousarray(numbers[np.concatenate(list(marked.values()))]),
        face_markers=np.repeat(np.arange(len(marked)), [len(faces) for faces in marked.values()]),
        markers=tuple(marked),
    )


def check_nodes(points: Floats, cells: Iterable[Ints], faces: Iterable[Ints]) -> np.ndarray:
    """Refuse blocks of elements whose nodes do not exist or lie nowhere. Returns (n,) whether a cell uses a node."""
    used = np.zeros(len(points), bool)
    nowhere = np.asarray(~(np.abs(points) < _LARGEST_COORDINATE).all(axis=1))
    for kind, blocks in (("cell", cells), ("marked face", faces)):
        for block in blocks:
            absent = (block < 0) | (block >= len(points))
            if absent.any():
                row = np.argmax(absent.any(axis=1))
                known = block[row][~absent[row]]
                near = f" with a corner at {format_point(points[known[0]])}" if len(known) else ""
                raise InputError(
                    f"a {kind}{near} has a node number out of range: {block[row][absent[row]][0]}, "
                    f"where the {len(points)} nodes count from 0"
                )
            if nowhere[block].any():
                node = block[nowhere[block]][0]
                raise InputError(
                    f"node {node} (counting from 0) has a coordinate that is not finite, or too large to compute "
                    f"with: {format_point(points[node])}"
                )
            if kind == "cell":
                used[block] = True
    if not used.any():
        raise InputError("the mesh has no cells")
    return used


def _check_shapes(points: Floats, cells: Ints, marked: Mapping[str, Ints]) -> None:
    if points.shape[1:] not in ((2,), (3,)) or cells.shape[1:] != (points.shape[1] + 1,):
        raise InputError(
            f"points of shape {points.shape} and cells of shape {cells.shape} are neither triangles in two "
            "dimensions nor tetrahedra in three"
        )
    for name, faces in marked.items():
        if faces.size and faces.shape[1:] != points.shape[1:]:
            raise InputError(f"the faces of marker {name!r} have the shape {faces.shape}, not (b, {points.shape[1]})")


def refuse_flat_cells(points: Floats, cells: Ints, volumes: Floats) -> None:
    heights, longest_edges = cell_heights(points, cells, volumes), edge_lengths(points, cells).max(axis=1)
    noise = _ROUNDING * np.abs(points).max(axis=1)[cells].max(axis=1)
    flat = ~np.isfinite(heights) | (heights <= np.maximum(_FLAT * longest_edges, noise))
    if flat.any():
        raise InputError(f"a cell is flat {locate(points, cells[flat])}: it has no volume; mesh that region again")


def refuse_duplicate_cells(points: Floats, cells: Ints) -> None:
    labels = group_by_nodes(cells)
    repeated = np.bincount(labels) > 1
    if repeated.any():
        first = np.unique(labels, return_index=True)[1][repeated]
        raise InputError(f"there is a duplicate cell {locate(points, cells[first])}: export each cell once")


def _flip(simplices: Ints, which: np.ndarray) -> Ints:
    flipped = simplices.copy()
    flipped[which, -2:] = simplices[which, -2:][:, ::-1]
    return flipped


def _parity(faces: Ints) -> Ints:
    """(b,) +1 or -1: two listings of a face have the same normal if they have the same parity."""
    odd = np.logical_xor.reduce([a > b for a, b in combinations(faces.T[:3], 2)])
    if faces.shape[1] == 4:
        beside = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + [1, 3]) % 4, axis=1)
        odd = np.where(faces[:, 2] == faces[:, 3], odd, beside[:, 0] > beside[:, 1])
    return 1 - 2 * odd.astype(np.int8)


def _match_boundary(points: Floats, cells: Ints, marked: Mapping[str, Ints]) -> dict[str, Ints]:
    """The markers' boundary faces, each once and outward, after checking that they close the mesh."""
    dimension = points.shape[1]
    simplicial = cells.shape[1] == dimension + 1
    sides = cell_faces(cells).reshape(-1, dimension) if simplicial else cell_sides(cells, dimension)
    blocks = [sides, *(faces.reshape(-1, sides.shape[1]) for faces in marked.values())]
    all_labels = group_by_nodes(np.concatenate(blocks))
    side_labels, *marked_labels = np.split(all_labels, np.cumsum([len(block) for block in blocks[:-1]]))
    count = int(all_labels.max()) + 1
    neighbours = np.bincount(side_labels, minlength=count)
    outward = np.bincount(side_labels, _parity(sides), count)
    example = np.zeros(count, np.int64)
    example[side_labels] = np.arange(len(sides))

    def refuse(wrong: np.ndarray, message: str) -> None:
        if wrong.any():
            raise InputError(message.format(locate(points, sides[example[wrong]])))

    refuse(neighbours > 2, "a face is shared by more than two cells {}: cells overlap; mesh that region again")
    refuse(np.abs(outward) > 1, "two cells lie on the same side of their face {}: the mesh is tangled; mesh it again")

    names, owner = list(marked), np.full(count, -1)
    kept: dict[str, Ints] = {}
    for index, (name, faces, labels) in enumerate(zip(names, blocks[1:], marked_labels, strict=True)):
        loose = neighbours[labels] == 0
        if loose.any():
            raise InputError(
                f"a face of marker {name!r} belongs to no cell {locate(points, faces[loose])}: "
                "take it out of the marker, or export the cells beside it too"
            )
        once = np.sort(np.unique(labels, return_index=True)[1])
        inner = neighbours[labels[once]] == 2
        _warn_of_dropped_faces(points, name, faces[once], inner)
        faces, labels = faces[once[~inner]], labels[once[~inner]]
        taken = owner[labels] >= 0
        if taken.any():
            raise InputError(
                f"a boundary face is in two markers, {names[owner[labels[taken][0]]]!r} and {name!r}, "
                f"{locate(points, faces[taken])}: keep it in one"
            )
        owner[labels] = index
        if len(faces):
            kept[name] = _flip(faces, _parity(faces) != outward[labels]) if simplicial else sides[example[labels]]
    refuse(
        (neighbours == 1) & (owner < 0),
        "a boundary face is in no marker {}: put every boundary in a marker (in Gmsh, a physical group); "
        "if that position is inside the domain, merge the coincident nodes there",
    )
    return kept


def _warn_of_dropped_faces(points: Floats, name: str, faces: Ints, inner: np.ndarray) -> None:
    if not len(faces):
        _log.warning("dropped marker %r, which has no faces", name)
    elif inner.all():
        _log.warning("dropped marker %r: its faces lie between cells, so it is an interface and no boundary", name)
    elif inner.any():
        _log.warning("marker %r loses a face that lies between two cells %s", name, locate(points, faces[inner]))
