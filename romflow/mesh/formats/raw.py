"""A mesh as a file holds it, before it is split and cleaned."""

from dataclasses import dataclass

from romflow.arrays import Floats, Ints


@dataclass(frozen=True)
class RawMesh:
    """Mixed elements, with corners in the order that `split_mesh` takes.

    Attributes:
        dimension: of the cells, 2 or 3.
        points: (n, 2) or (n, 3) coordinates; a plane mesh may have three.
        cells: (m, corners) blocks of node numbers from 0, of one shape each.
        boundaries: each marker's (b, corners) blocks of faces.
        higher_order: whether elements had nodes besides their corners, which are still among the points.
    """

    dimension: int
    points: Floats
    cells: list[Ints]
    boundaries: dict[str, list[Ints]]
    higher_order: bool = False
