"""CGNS meshes of one zone, unstructured or structured.

meshio is not used because it reads only tetrahedra, from the nodes of its own HDF5 files, and no boundaries.
"""

import math
from pathlib import Path

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.mesh.formats.cgns_elements import read_elements
from romflow.mesh.formats.cgns_markers import read_markers
from romflow.mesh.formats.cgns_structured import read_structured
from romflow.mesh.formats.cgns_tree import Node, read_tree
from romflow.mesh.formats.raw import RawMesh


def read_cgns(path: Path) -> RawMesh:
    """Read a file in either container. Solutions, units and the types of the boundary conditions are ignored."""
    root = read_tree(path)
    base, zone = _only_zone(root)
    # The counts of the nodes along each index come first, then those of the cells and of the boundary nodes.
    sizes, kind = zone.integers()[: len(zone.data) // 3].tolist(), zone.text("ZoneType_t")
    if kind not in ("Structured", "Unstructured"):
        raise InputError(f"zone {zone.name!r} has the type {kind!r}, not Structured or Unstructured")
    points = _points(zone, math.prod(sizes))
    if kind == "Structured":
        block, boundaries = read_structured(base, zone, sizes)
        raw = RawMesh(len(sizes), points, [block], boundaries)
    else:
        raw = _unstructured(base, zone, points, _version(root))
    if raw.dimension > points.shape[1]:
        raise InputError("it has solid cells, but no CoordinateZ")
    return raw


def _only_zone(root: Node) -> tuple[Node, Node]:
    zones = [(base, zone) for base in root.labelled("CGNSBase_t") for zone in base.labelled("Zone_t")]
    if not zones:
        raise InputError("it has no CGNS zone, and so no mesh")
    if len(zones) > 1:
        names = ", ".join(repr(zone.name) for _, zone in zones[:3]) + ", ..." * (len(zones) > 3)
        raise InputError(
            f"it has several zones ({names}), and only one can be used: export the fluid as one unstructured zone"
        )
    return zones[0]


def _version(root: Node) -> float:
    """Of the library that wrote the file, or 0."""
    return next((float(value) for node in root.labelled("CGNSLibraryVersion_t") for value in node.data), 0.0)


def _points(zone: Node, count: int) -> Floats:
    grid = zone.child("GridCoordinates")
    if any(rind.data.any() for rind in grid.labelled("Rind_t")):
        raise InputError("its coordinates have ghost layers (Rind): export the mesh without them")
    if grid.find("CoordinateR"):
        raise InputError("its coordinates are cylindrical or spherical: export Cartesian ones")
    axes = [grid.child(f"Coordinate{axis}") for axis in ("XYZ" if grid.find("CoordinateZ") else "XY")]
    for axis in axes:
        if len(axis.data) != count:
            raise InputError(f"{axis.name} holds {len(axis.data)} values for {count} nodes: the file is damaged")
    with np.errstate(invalid="ignore"):
        return np.stack([axis.data for axis in axes], axis=1, dtype=np.float64)


def _unstructured(base: Node, zone: Node, points: Floats, version: float) -> RawMesh:
    elements = read_elements(zone, len(points), version)
    dimension = max((block.shape.dimension for block in elements), default=0)
    if dimension < 2:
        raise InputError(f"zone {zone.name!r} has no plane or solid cells")
    cells = [block for block in elements if block.shape.dimension == dimension]
    boundaries = read_markers(base, zone, elements, dimension, len(points))
    higher_order = any(block.higher_order for block in cells)
    return RawMesh(dimension, points, [block.corners for block in cells], boundaries, higher_order)
