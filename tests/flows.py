"""Small meshes, flows and states for the tests."""

import numpy as np
from mpi4py import MPI

from romflow.flow.boundaries import wall_distance
from romflow.flow.settings import Boundary, Flow, Problem, Space
from romflow.flow.system import FlowSystem
from romflow.mesh.grid import grid_mesh
from romflow.mesh.submesh import Submesh
from romflow.solvers.full_model import FullModel
from romflow.solvers.newton import Newton
from romflow.stepping.march import Level, march
from romflow.stepping.tables import SCHEMES

SIDES = ("left", "right", "bottom", "top", "front", "back")
SELF = MPI.COMM_SELF


def box(*cells, size=1.0, distortion=0.0, seed=0):
    """A box whose inner nodes are moved at random by up to `distortion` of a cell. Its sides stay flat."""
    lengths = np.broadcast_to(size, len(cells))
    axes = [np.linspace(0.0, length, count + 1) for length, count in zip(lengths, cells, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    mesh = grid_mesh(points, SIDES[: 2 * len(cells)])
    inside = (mesh.points > 0.0) & (mesh.points < lengths)
    shift = np.random.default_rng(seed).uniform(-distortion, distortion, mesh.points.shape)
    mesh.points[:] += inside * shift * lengths / cells
    return mesh


def flow_system(mesh, conditions, space=None, **flow):
    """`conditions` is one condition for every marker, or one for each in the order of SIDES, or a dictionary."""
    if not isinstance(conditions, dict):
        conditions = dict(zip(SIDES, [conditions] * 6 if isinstance(conditions, str) else conditions, strict=False))
    boundaries = {name: Boundary(kind=c) if isinstance(c, str) else Boundary(**c) for name, c in conditions.items()}
    problem = Problem(Flow(**{"mach": 0.5, **flow}), Space(**space or {}), boundaries, mesh.dimension)
    return FlowSystem(problem, Submesh.whole(mesh, wall_distance(problem, mesh), problem.layers))


def rough_state(system, seed=1, size=0.05):
    """The free stream with noise in every variable. The turbulence variable takes both signs."""
    rng = np.random.default_rng(seed)
    return system.free_stream_state() + size * system.scales * rng.standard_normal((system.rows, system.variables))


def conservative(density, velocity, pressure):
    """(nodes, d + 2) from (nodes,), (nodes, d) and (nodes,), for a ratio of specific heats of 1.4."""
    energy = pressure / 0.4 + 0.5 * density * (velocity**2).sum(axis=1)
    return np.column_stack([density, density[:, None] * velocity, energy])


def trajectory(model, start, dt, steps, scheme=SCHEMES["bdf2"]):
    return np.array([start, *(level.past[0] for level in march(model, scheme, dt, Level(0, 0.0, [start]), steps))])


def full_model(system, tolerance):
    return FullModel(Newton(system, SELF), tolerance)
