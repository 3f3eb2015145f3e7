"""The fields that a person looks at, from a state on the whole mesh."""

import numpy as np

from romflow.arrays import Floats
from romflow.flow import nodal
from romflow.flow.gradient import Gradient
from romflow.flow.loops import field_shapes, make_loop
from romflow.flow.settings import Problem
from romflow.mesh.dual import dual_metrics
from romflow.mesh.gradients import neighbours_of
from romflow.mesh.mesh import Mesh
from romflow.mesh.mirrors import InPlanes
from romflow.physics.gas import GAMMA


def named_variables(problem: Problem, state: Floats) -> dict[str, Floats]:
    """The columns of a state or a mode, with the momenta as one vector."""
    fields = {name: state[:, k] for k, name in enumerate(problem.variable_names) if not name.startswith("momentum")}
    return fields | {"momentum": state[:, problem.equations.velocity]}


class FlowFields:
    """Pressure, temperature and the viscosities are given over their free-stream (molecular) values."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.problem, self._nodes = (problem := problem.on(mesh)), len(mesh.points)
        self._primitives = make_loop(problem, nodal.primitives, np.arange(self._nodes), "state")
        metrics, images = dual_metrics(mesh), InPlanes.none(mesh.dimension)
        self._gradients = Gradient.at_rows(mesh, metrics, neighbours_of(metrics.edges, self._nodes), images)

    def __call__(self, state: Floats) -> dict[str, Floats]:
        problem, equations = self.problem, self.problem.equations
        shapes = field_shapes(equations)
        primitive, gradient = (np.empty((self._nodes, *shapes[name])) for name in ("primitive", "gradient"))
        self._primitives.evaluate({"state": np.ascontiguousarray(state)}, primitive)
        self._gradients.apply(primitive, gradient)
        density, velocity, pressure = (
            primitive[:, 0],
            primitive[:, equations.velocity],
            primitive[:, equations.pressure],
        )
        slopes = np.zeros((self._nodes, 3, 3))
        slopes[:, : problem.dimension, : problem.dimension] = gradient[:, :, equations.velocity]
        with np.errstate(invalid="ignore"):
            mach = np.sqrt((velocity**2).sum(axis=1) * density / (GAMMA * pressure))
        fields = {
            "density": density,
            "velocity": velocity,
            "pressure": pressure / problem.pressure,
            "temperature": pressure / (density * problem.pressure),
            "mach": mach,
            "cp": problem.pressure_coefficient(pressure),
            "vorticity": (slopes - slopes.swapaxes(1, 2))[:, [1, 2, 0], [2, 0, 1]],
        }
        if equations.turbulent:
            fields["nu_tilde"] = primitive[:, equations.gas] / problem.constants.viscosity
            fields["eddy_viscosity"] = primitive[:, -1] / problem.constants.viscosity
        return fields
