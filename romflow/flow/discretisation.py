"""Setting up the residual's loops on one submesh for many flows, redoing only what their parameters change."""

from dataclasses import replace

import numpy as np

from romflow.arrays import Ints
from romflow.flow import nodal
from romflow.flow.boundaries import distance_to_walls, face_values, faces_where, strong_patches
from romflow.flow.conditions.base import Term
from romflow.flow.conditions.fluxes import pressure_face
from romflow.flow.faces import Faces
from romflow.flow.geometry import Geometry, Topology
from romflow.flow.loops import Loops, make_loop
from romflow.flow.settings import Problem
from romflow.memo import Latest
from romflow.mesh.submesh import Submesh
from romflow.physics.gas import sound_speed
from romflow.simd.loop import Loop


class Layout:
    """A geometry with its boundary: all that the free stream does not change.

    Attributes:
        submesh: at the problem's shape, with its wall distance there.
        patches: of the strong conditions.
    """

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        submesh, mesh, rows = geometry.submesh, geometry.submesh.mesh, geometry.submesh.rows
        if submesh.motion and submesh.motion.walls:
            submesh = replace(submesh, wall_distance=distance_to_walls(problem, mesh, submesh.motion.walls))
        self.geometry, self.submesh = geometry, submesh
        self.patches = strong_patches(problem, submesh, geometry.mirrors)

        closed = [faces_where(problem, mesh, lambda kind: kind.impermeable)]
        closed += [kind.pressure_faces(patch, submesh) for kind, patch in self.patches]
        self._pressure = Faces.of(submesh, np.concatenate(closed)).loop(problem, Term(pressure_face, "primitive", {}))
        self._open: dict[int, Faces] = {}

        self._length = problem.model.length_scale(submesh.wall_distance[:rows], geometry.cell_sizes)
        self._mirrors = geometry.mirrors.at(np.arange(rows))

    def _open_loops(self, problem: Problem) -> dict[str, Loop]:
        """One for each marker with a flux of its own."""
        mesh, loops = self.submesh.mesh, {}
        for index, marker in enumerate(mesh.markers):
            if flux := problem.boundaries[marker].condition.face_flux(problem):
                if index not in self._open:
                    self._open[index] = Faces.of(self.submesh, mesh.face_markers == index)
                loops[marker] = self._open[index].loop(problem, flux)
        return loops

    def _rate_loops(self, problem: Problem) -> list[Loop]:
        """One loop for each condition that sets rows, and one for the remaining rows."""
        geometry, sound = self.geometry, sound_speed(problem.free_stream)

        def loop(term: Term, nodes: Ints) -> Loop:
            # Fixed values are restored as fast as sound crosses the node's cell.
            inverse_volume, rate = 1.0 / geometry.dual_volumes[nodes], sound / geometry.crossing_lengths[nodes]
            arguments = {"inverse_volume": inverse_volume, "rate": rate, **term.arguments}
            return make_loop(problem, term.formula, nodes, term.fields, **arguments)

        loops, free = [], np.ones(self.submesh.rows, dtype=bool)
        for kind, patch in reversed(self.patches):
            own = patch.only(free[patch.nodes])
            if term := kind.rows(problem, own):
                loops.append(loop(term, own.nodes))
                free[own.nodes] = False
        rest = np.flatnonzero(free)
        arguments = {"mirrors": self._mirrors.take(rest, axis=0), "length": self._length.take(rest, axis=0)}
        return [loop(Term(nodal.free_node, "net primitive gradient", arguments), rest), *loops]

    def loops(self, problem: Problem) -> Loops:
        geometry = self.geometry
        shared = geometry.primitives, geometry.convection, *geometry.diffusion
        primitives, convection, *diffusion = (loop.with_constants(problem.constants) for loop in shared)
        convection, fluxes = convection.with_options(problem.scheme), self._open_loops(problem)
        compact = [self._pressure.with_constants(problem.constants), *fluxes.values(), *diffusion]
        return Loops(primitives, geometry.stencils, convection, compact, self._rate_loops(problem), fluxes)


class Discretisation:
    """Of problems on one submesh that differ only in their parameters. It keeps what it made for the latest."""

    def __init__(self, submesh: Submesh) -> None:
        self._submesh = submesh
        self._topology: Topology | None = None
        self._geometry: Latest[Geometry] = Latest()
        self._layout: Latest[Layout] = Latest()

    def _new_geometry(self, problem: Problem) -> Geometry:
        topology = self._topology or Topology(problem, self._submesh)
        # Without shapes it is never needed again, and it is large.
        self._topology = topology if self._submesh.has_shapes else None
        return Geometry(problem, self._submesh, topology)

    def layout(self, problem: Problem) -> Layout:
        geometry = self._geometry.get(dict(problem.shapes), lambda: self._new_geometry(problem))
        key = geometry, problem.wall_offsets(self._submesh.mesh.markers), face_values(problem)
        return self._layout.get(key, lambda: Layout(problem, geometry))
