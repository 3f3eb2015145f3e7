"""A case's shapes on its mesh: what identifies them, their displacements, and whether they fold a cell."""

import contextlib
import hashlib
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.case.schema import Case
from romflow.case.shapes import Shape
from romflow.errors import InputError, suggestion
from romflow.mesh.bumps import bump_displacement
from romflow.mesh.deformation import volume_displacements
from romflow.mesh.deformed_file import Original
from romflow.mesh.files import read_mesh
from romflow.mesh.mesh import Mesh
from romflow.mesh.motion import MovingPart, MovingPoints, cells_at_risk, fold_simplices
from romflow.pipeline.records import fingerprint

#: Raise it when the same keys give a bump another displacement.
_BUMP_REVISION = 1


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"shapes.{name}: {error}") from None


def sliding_markers(case: Case) -> list[str]:
    return sorted(name for name, boundary in case.boundaries.items() if boundary.condition.sliding)


def shape_digest(name: str, shape: Shape) -> str:
    """Identifies its displacement on a given mesh with given conditions, by the file's content or the bump's keys.

    It needs no mesh, and unlike the computed numbers it is the same on every machine.
    """
    if not shape.mesh:
        return fingerprint(shape.model_dump(exclude={"mesh", "value", "range"}) | {"revision": _BUMP_REVISION})
    if not shape.mesh.is_file():
        raise InputError(f"shapes.{name}.mesh: there is no file {shape.mesh}")
    with shape.mesh.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _bump(mesh: Mesh, shape: Shape, sliding: Collection[str]) -> Floats:
    assert shape.marker is not None and shape.centre and shape.radius and shape.height
    if shape.marker not in mesh.markers:
        raise InputError(f"'{shape.marker}' is no marker of the mesh: {suggestion(shape.marker, mesh.markers)}")
    if shape.marker in sliding:
        raise InputError(f"'{shape.marker}' is a symmetry plane, which cannot carry a bump")
    if len(shape.centre) < mesh.dimension:
        raise InputError("the centre has two coordinates, but the mesh is three-dimensional: give x, y and z")
    return bump_displacement(
        mesh, shape.marker, mesh.position(shape.centre).tolist(), shape.radius, shape.height, sliding
    )


def _original(case: Case) -> Original:
    if isinstance(case.mesh, Path):
        return Original(read_mesh(case.mesh, case.boundaries, case.space.native), case.mesh)
    return Original(case.mesh.generate(case.space.native), None)


def displacements(case: Case, mesh: Mesh, names: Collection[str]) -> dict[str, Floats]:
    """(nodes, d) for each of the named shapes, on the case's ordered mesh."""
    found, bumps, sliding, original = {}, {}, sliding_markers(case), None
    surface = mesh.with_simplex_faces()
    for name in names:
        with _naming(name):
            if not (path := case.shapes[name].mesh):
                bumps[name] = _bump(surface, case.shapes[name], sliding)
                continue
            original = original or _original(case)
            found[name] = original.displacement(path)
            if not found[name].any():
                raise InputError(f"{path} moves no node: it is the mesh itself")
    if bumps:
        found.update(zip(bumps, volume_displacements(surface, np.array(list(bumps.values())), sliding), strict=True))
    return found


def endangered_cells(case: Case, cells: Ints, points: MovingPoints) -> MovingPart:
    """The `cells_at_risk` among some `fold_simplices`, for all values that the case gives its shapes."""
    ranges, stated = case.design.ranges, case.parameters.points
    largest = {
        name: max(map(abs, [value, *ranges.get(name, ()), *(point.get(name, 0.0) for point in stated)]))
        for name, value in case.shape_values.items()
    }
    return cells_at_risk(points, cells, largest)


def check_folds(case: Case, mesh: Mesh, points: MovingPoints, training: bool) -> None:
    """At the case's own values, and for a `training` also at both ends of each range and at the stated points."""
    design, cells = case.design, endangered_cells(case, fold_simplices(mesh), points)
    ends = [{name: end} for name, ends in design.ranges.items() if name in case.shapes for end in ends]
    for values in [{}, *ends, *design.stated_points] if training and ends else [{}]:
        cells.refuse_folds({name: values.get(name, own) for name, own in case.shape_values.items()})
