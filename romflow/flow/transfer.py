"""A flow's solution as the first state of another, on any mesh and at any free stream."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.flow.boundaries import faces_where
from romflow.flow.reduction import lifting_mask
from romflow.flow.settings import Problem
from romflow.mesh.elements import edge_lengths
from romflow.mesh.interpolation import interpolated, needed_sources, with_wall_distance
from romflow.mesh.mesh import Mesh
from romflow.mesh.submesh import Submesh
from romflow.mesh.wall_distance import distance_to_faces
from romflow.parallel import Comm
from romflow.physics.gas import GAMMA, conserved_state, gas_state

# Another Mach number changes the density and the pressure by at most this factor.
_LARGEST_FACTOR = 3.0


def _gas(state: Floats, dimension: int) -> Floats:
    """(d + 2, nodes)."""
    return np.array(gas_state(state[:, : dimension + 2].T), dtype=float)


class Solution(NamedTuple):
    """A flow in the units of its own free stream, whose `mach` number it has."""

    gas: Floats  #: (nodes, d + 2) density, velocity, and the pressure over the free stream's
    nu_tilde: Floats | None  #: (nodes,)
    mach: float

    @classmethod
    def of(cls, state: Floats, dimension: int, mach: float) -> Solution:
        gas = _gas(state, dimension).T
        gas[:, -1] *= GAMMA * mach**2
        return cls(gas, state[:, -1] / state[:, 0] if state.shape[1] > dimension + 2 else None, mach)

    @classmethod
    def in_any_units(cls, state: Floats, dimension: int, inflow: Floats) -> Solution:
        """Its free stream is taken to be the median of the states at its `inflow`."""
        gas = _gas(inflow, dimension)
        density, speed, pressure = np.median([gas[0], np.linalg.norm(gas[1:-1], axis=0), gas[-1]], axis=1)
        if not min(density, speed, pressure) > 0.0:
            raise InputError("its flow is at rest where the case has its inflow, so its units cannot be found")
        units = density * speed ** np.array([0, *[1] * dimension, 2, 1][: state.shape[1]])
        return cls.of(state / units, dimension, float(speed * np.sqrt(density / (GAMMA * pressure))))

    def state(self, problem: Problem) -> Floats:
        """At the problem's Mach number, with about the same pressure coefficient. A plane flow may fill a slab."""
        gas = self.gas.copy()
        change = gas[:, [0, -1]] ** ((problem.flow.mach / self.mach) ** 2 - 1.0)
        gas[:, [0, -1]] *= np.clip(change, 1.0 / _LARGEST_FACTOR, _LARGEST_FACTOR) * [1.0, problem.pressure]
        if gas.shape[1] < problem.equations.gas:
            gas = np.insert(gas, 3, 0.0, axis=1)
        nu_tilde = problem.nu_tilde if self.nu_tilde is None else self.nu_tilde
        state = np.column_stack([conserved_state(gas.T).T, gas[:, 0] * nu_tilde])
        return np.ascontiguousarray(state[:, : problem.equations.unknowns])


def no_slip_faces(problem: Problem, mesh: Mesh) -> np.ndarray:
    surface = mesh.with_simplex_faces()
    return surface.faces[faces_where(problem, surface, lambda kind: kind.fixes_velocity)]


class Piece(NamedTuple):
    """A solution at some `points`, with their `distance` from its own no-slip walls if that is known."""

    solution: Solution
    points: Floats
    distance: Floats | None


def transferred(pieces: Iterator[Piece], problem: Problem, submesh: Submesh, walls: Mesh, comm: Comm) -> Floats:
    """The state at a rank's rows, from all `pieces` of a solution. Collective.

    `walls` has the whole mesh's no-slip faces. A piece without its own distance is measured from those.
    """
    first, mesh, faces = next(pieces), submesh.mesh, no_slip_faces(problem, walls)
    points, dimension, size = mesh.points[: submesh.rows], first.points.shape[1], first.solution.gas.shape[1]
    targets, scales = points[:, :dimension], None
    if len(faces) and (first.distance is not None or dimension == mesh.dimension):
        own = distance_to_faces(points, faces, walls.points)
        spacing = float(np.median(edge_lengths(walls.points, faces, mesh.dimension - 1).min(axis=1)))
        scales = spacing, comm.allreduce(own[own > 1e-9 * spacing].min(initial=np.inf), MPI.MIN)
        targets = with_wall_distance(targets, own, *scales)

    def sources(piece: Piece) -> tuple[Floats, Floats]:
        (gas, nu_tilde, _), places, distance = piece
        if scales:
            distance = distance_to_faces(places, faces, walls.points) if distance is None else distance
            places = with_wall_distance(places, distance, *scales)
        return places, gas if nu_tilde is None else np.column_stack([gas, nu_tilde])

    values = interpolated(*needed_sources(map(sources, itertools.chain([first], pieces)), targets), targets)
    nu_tilde = values[:, -1] if values.shape[1] > size else None
    state = Solution(values[:, :size], nu_tilde, first.solution.mach).state(problem)
    at_rest, momentum = lifting_mask(problem, mesh)[: submesh.rows] * state, problem.equations.velocity
    at_rest[:, problem.equations.pressure] -= 0.5 * ((state - at_rest)[:, momentum] ** 2).sum(axis=1) / state[:, 0]
    return at_rest
