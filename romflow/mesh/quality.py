"""The size and the quality of a mesh, in a few numbers."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import cell_faces, cell_volumes, edge_lengths, face_normals, format_point, least_heights


@dataclass(frozen=True)
class MarkerSummary:
    name: str
    faces: int
    area: float


@dataclass(frozen=True)
class Description:
    """What `describe` finds; `str` gives it as a table. In the plane a volume is an area, and an area a length.

    Attributes:
        lower, upper: opposite corners of the bounding box.
        volume: of the whole mesh.
        volume_range, edge_range: the least and the greatest cell volume and edge length.
        aspect_ratio: the greatest ratio of a cell's longest edge to its least height.
        most_stretched_at: the centre of that cell.
        angle_range: the least and the greatest angle between two faces of a cell, in degrees.
        worst_at: the centre of the cell with the greatest angle. Angles near 180 degrees spoil gradients,
            while the small ones of a boundary layer do not.
    """

    dimension: int
    nodes: int
    cells: int
    faces: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    markers: tuple[MarkerSummary, ...]
    volume: float
    volume_range: tuple[float, float]
    edge_range: tuple[float, float]
    aspect_ratio: float
    most_stretched_at: tuple[float, ...]
    angle_range: tuple[float, float]
    worst_at: tuple[float, ...]

    def __str__(self) -> str:
        cells, volume, area, angles = {
            2: ("triangles", "area", "length", "angles"),
            3: ("tetrahedra", "volume", "area", "dihedral angles"),
        }[self.dimension]
        rows = [
            ("nodes", f"{self.nodes}"),
            (cells, f"{self.cells}"),
            ("boundary faces", f"{self.faces}"),
            ("bounding box", f"{format_point(self.lower)} to {format_point(self.upper)}"),
            (volume, f"{self.volume:.6g}"),
            (f"cell {volume}s", "{:.3g} to {:.3g}".format(*self.volume_range)),
            ("edge lengths", "{:.3g} to {:.3g}".format(*self.edge_range)),
            ("aspect ratio", f"up to {self.aspect_ratio:.3g}, at {format_point(self.most_stretched_at)}"),
            (angles, "{:.4g} to {:.6g} degrees".format(*self.angle_range)),
            ("widest angle", f"at {format_point(self.worst_at)}"),
            *((f"marker {each.name}", f"{each.faces} faces, {area} {each.area:.6g}") for each in self.markers),
        ]
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)


def describe(mesh: Mesh) -> Description:
    points, cells = mesh.points, mesh.cells
    volumes, edges = cell_volumes(points, cells), edge_lengths(points, cells)
    aspect_ratios = edges.max(axis=1) / least_heights(points, cells)
    angles = _dihedral_angles(points, cells)
    areas = np.linalg.norm(face_normals(points, mesh.faces), axis=1)

    def centre_of_greatest(values: Floats) -> tuple[float, ...]:
        return tuple(points[cells[np.argmax(values)]].mean(axis=0).tolist())

    return Description(
        dimension=mesh.dimension,
        nodes=len(points),
        cells=len(cells),
        faces=len(mesh.faces),
        lower=tuple(points.min(axis=0).tolist()),
        upper=tuple(points.max(axis=0).tolist()),
        markers=tuple(
            MarkerSummary(name, int(np.sum(mesh.face_markers == index)), float(areas[mesh.face_markers == index].sum()))
            for index, name in enumerate(mesh.markers)
        ),
        volume=float(volumes.sum()),
        volume_range=_range(volumes),
        edge_range=_range(edges),
        aspect_ratio=float(aspect_ratios.max()),
        most_stretched_at=centre_of_greatest(aspect_ratios),
        angle_range=_range(angles),
        worst_at=centre_of_greatest(angles.max(axis=1)),
    )


def _range(values: Floats) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _dihedral_angles(points: Floats, cells: Ints) -> Floats:
    """(m, 3) or (m, 6) inner angles between the faces of each cell, in degrees."""
    normals = [face_normals(points, faces) for faces in cell_faces(cells).swapaxes(0, 1)]
    units = [normal / np.linalg.norm(normal, axis=1, keepdims=True) for normal in normals]
    # The half-angle form keeps its digits near 0 and 180 degrees, where the arc cosine loses them.
    halves = [
        np.arctan2(np.linalg.norm(a + b, axis=1), np.linalg.norm(a - b, axis=1)) for a, b in combinations(units, 2)
    ]
    return np.degrees(2.0 * np.stack(halves, axis=1))
