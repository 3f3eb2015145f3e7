"""What each part of a flow's mesh must know of the whole, and the submesh that an excerpt then gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.flow.boundaries import distance_to_walls, markers_where
from romflow.flow.settings import Problem
from romflow.mesh.excerpts import Excerpt, extreme_nodes, middle_node, read_points, surface
from romflow.mesh.mesh import Mesh
from romflow.mesh.motion import Motion, MovingPart, MovingPoints
from romflow.mesh.periods import Period, find_period
from romflow.mesh.submesh import Submesh
from romflow.mesh.unrolling import master_of, unrolled, with_images

#: Gives an excerpt's nodes with the displacements of the shapes.
Mover = Callable[[Excerpt], MovingPoints]


def periods_of(problem: Problem, mesh: Mesh) -> list[Period]:
    """Of a whole mesh, which may lie in a file. Each goes from the marker that the mesh lists first."""
    partners = [(marker, problem.boundaries[marker].partner) for marker in mesh.markers]
    pairs = [(a, b) for place, (a, b) in enumerate(partners) if b and b in mesh.markers[place:]]
    box, periods = extreme_nodes(mesh.points, np.eye(mesh.dimension)) if pairs else (), []
    for pair in pairs:
        faces, nodes = surface(mesh, pair, box)
        period = find_period(faces, *pair)
        periods.append(period._replace(pairs=nodes[period.pairs]))
    return periods


def _fixed(excerpt: Excerpt) -> MovingPoints:
    return MovingPoints.fixed(excerpt.mesh.points)


def _viscous_walls(problem: Problem, mesh: Mesh, periods: list[Period], mover: Mover) -> MovingPart:
    excerpt = surface(mesh, markers_where(problem, lambda kind: kind.viscous_wall))
    faces = excerpt.mesh.with_simplex_faces()
    walls = mover(excerpt).part(faces.faces, faces.face_markers)
    if not periods:
        return walls
    extent = read_points(mesh.points, extreme_nodes(mesh.points, np.array([each.shift for each in periods])))
    return with_images(walls, periods, extent)


class Outline(NamedTuple):
    """It is as large as the walls and the periodic markers.

    Attributes:
        periods: with pairs of global node numbers.
        middle: as in `Images`.
        walls: the faces from which the wall distance is measured. Only the turbulence model needs it.
    """

    periods: list[Period]
    middle: int
    walls: MovingPart | None

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh, mover: Mover | None = None) -> "Outline":
        """Of a whole mesh, which may lie in a file."""
        periods = periods_of(problem, mesh)
        walls = _viscous_walls(problem, mesh, periods, mover or _fixed) if problem.equations.turbulent else None
        return cls(periods, master_of(middle_node(mesh.points), periods) if periods else 0, walls)

    @property
    def pairs(self) -> list[Ints]:
        return [period.pairs for period in self.periods]

    def wall_distance(self, problem: Problem, mesh: Mesh) -> Floats:
        """(nodes,) to the nearest true viscous wall, as that lies without the shapes."""
        walls = self.walls and self.walls._replace(points=MovingPoints.fixed(self.walls.points.unmoved))
        return distance_to_walls(problem, mesh, walls)

    def submesh(self, problem: Problem, excerpt: Excerpt, layers: int, points: MovingPoints | None = None) -> Submesh:
        """All the excerpt's nodes as rows, unmoved, with their periodic images. With `points` it has a motion."""
        mesh, motion = excerpt.mesh, Motion(points, self.walls) if points else None
        ends = (len(excerpt.nodes),) * (layers + 1)
        whole = Submesh(mesh, excerpt.nodes, ends, self.wall_distance(problem, mesh), motion)
        own = [
            each._replace(pairs=excerpt.places(each.pairs[np.isin(each.pairs[:, 0], excerpt.nodes)]))
            for each in self.periods
        ]
        return unrolled(whole, own, self.middle) if own else whole


def wall_distance(problem: Problem, mesh: Mesh) -> Floats:
    """(nodes,) the distance to the nearest true viscous wall of a whole mesh, as that lies."""
    return Outline.of(problem, mesh).wall_distance(problem, mesh)


def whole_submesh(problem: Problem, mesh: Mesh, points: MovingPoints | None = None) -> Submesh:
    """`Outline.submesh` of a mesh in memory."""
    outline = Outline.of(problem, mesh, (lambda excerpt: points.only(excerpt.nodes)) if points else None)
    return outline.submesh(problem, Excerpt.whole(mesh), problem.on(mesh).layers, points)
