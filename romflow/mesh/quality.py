"""The size and the quality of a mesh, in a few numbers."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.mesh.elements import SIDES, Shape, area_vectors, by_shape, cell_heights, edge_lengths
from romflow.mesh.general_dual import median_dual
from romflow.mesh.mesh import Mesh
from romflow.mesh.simplex import cell_volumes, format_point


@dataclass(frozen=True)
class MarkerSummary:
    name: str
    faces: int
    area: float


@dataclass(frozen=True)
class Description:
    """What `describe` finds; `str` gives it as a table. In the plane a volume is an area, and an area a length.

    Attributes:
        kinds: the number of cells of each kind.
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
    kinds: dict[str, int]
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
        volume, area, angles = {2: ("area", "length", "angles"), 3: ("volume", "area", "dihedral angles")}[
            self.dimension
        ]
        rows = [
            ("nodes", f"{self.nodes}"),
            *((name, f"{count}") for name, count in self.kinds.items()),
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
    volumes = cell_volumes(points, cells) if mesh.simplicial else median_dual(points, cells).shares.sum(axis=1)
    edges, angles, kinds = edge_lengths(points, cells), np.empty((len(cells), 2)), {}
    aspect_ratios = edges.max(axis=1) / cell_heights(points, cells, volumes)
    for shape, members, block in by_shape(cells, mesh.dimension):
        each = _dihedral_angles(points, shape, block)
        angles[members] = np.column_stack([each.min(axis=1), each.max(axis=1)])
        kinds[f"{shape.name.lower()}s".replace("hedrons", "hedra")] = len(members)
    areas = np.linalg.norm(area_vectors(points, mesh.faces), axis=1)

    def centre_of_greatest(values: Floats) -> tuple[float, ...]:
        return tuple(points[np.unique(cells[np.argmax(values)])].mean(axis=0).tolist())

    return Description(
        dimension=mesh.dimension,
        nodes=len(points),
        cells=len(cells),
        kinds=kinds,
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


def _dihedral_angles(points: Floats, shape: Shape, cells: Ints) -> Floats:
    """(m, pairs) inner angles between the faces of each cell that meet, in degrees."""
    normals = {frozenset(side): area_vectors(points, cells[:, side]) for side in SIDES[shape]}
    units = {side: normal / np.linalg.norm(normal, axis=1, keepdims=True) for side, normal in normals.items()}
    pairs = [(units[a], units[b]) for a, b in combinations(units, 2) if len(a & b) == shape.dimension - 1]
    # The half-angle form keeps its digits near 0 and 180 degrees, where the arc cosine loses them.
    halves = [np.arctan2(np.linalg.norm(a + b, axis=1), np.linalg.norm(a - b, axis=1)) for a, b in pairs]
    return np.degrees(2.0 * np.stack(halves, axis=1))
