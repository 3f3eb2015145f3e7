"""The viscous wall, imposed strongly: u = 0 and nu_tilde = 0, and on an isothermal wall p = rho T_wall.

It needs no flux: the pressure on its faces would act only on the rows that it replaces.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from romflow.arrays import Floats
from romflow.flow.conditions.base import StrongCondition, Term
from romflow.flow.patch import Patch
from romflow.physics.equations import Constants, Equations
from romflow.physics.gas import GAMMA, molecular_viscosity
from romflow.physics.viscous import stress
from romflow.section import Positive
from romflow.simd.functions import Number, Vector, where

if TYPE_CHECKING:
    from romflow.flow.settings import Problem


class NoSlip(StrongCondition):
    temperature_ratio: Positive | None = None
    """the wall's temperature over the free stream's. Without it the wall is adiabatic."""

    wall = True
    viscous_wall = True
    fixes_velocity = True
    precedence = 2

    def face_values(self, problem: Problem) -> list[float]:
        """The temperature ratio or zero, and whether there is one."""
        return [self.temperature_ratio or 0.0, float(self.temperature_ratio is not None)]

    @classmethod
    def rows(cls, problem: Problem, patch: Patch) -> Term:
        return Term(no_slip_node, "net primitive", {"temperature": _wall_temperature(problem, patch)})

    @classmethod
    def traction(cls, patch: Patch) -> tuple[Term, Floats]:
        """A stress tensor acts on the area vector, which at a corner is shorter than the area."""
        term = Term(no_slip_traction, "primitive gradient", {"normal": patch.normals})
        return term, np.einsum("nd,nd->n", patch.area_vectors, patch.normals)

    @classmethod
    def conducts(cls, patch: Patch) -> np.ndarray:
        return patch.values[:, 1] > 0.0

    @classmethod
    def initialise(cls, problem: Problem, patch: Patch, primitive: Floats) -> None:
        temperature = _wall_temperature(problem, patch)
        primitive[patch.nodes, 0] = problem.pressure / np.where(temperature > 0.0, temperature, problem.pressure)
        primitive[patch.nodes, problem.equations.velocity] = 0.0
        primitive[patch.nodes, -1] = 0.0


def _wall_temperature(problem: Problem, patch: Patch) -> Floats:
    """(n,) the mean over a node's isothermal faces, or zero where all its faces are adiabatic."""
    mean, isothermal_share = patch.values.T
    return problem.pressure * mean / np.where(isothermal_share > 0.0, isothermal_share, 1.0)


def no_slip_node(
    equations: Equations,
    constants: Constants,
    net: Vector,
    primitive: Vector,
    inverse_volume: Number,
    rate: Number,
    temperature: Number,
) -> list[Vector]:
    """Momentum and the turbulence variable stay zero. A positive `temperature` ties the energy to the density."""
    node, change = primitive[0], net[0] * inverse_volume
    change[equations.velocity] = node[equations.velocity] * (-rate * node[0])
    isothermal = (temperature * change[0] + rate * (temperature * node[0] - node[equations.pressure])) / (GAMMA - 1.0)
    change[equations.pressure] = where(temperature > 0.0, isothermal, change[equations.pressure])
    if equations.turbulent:
        change[-1] = -rate * node[0] * node[equations.gas]
    return [change]


def no_slip_traction(
    equations: Equations, constants: Constants, primitive: Vector, gradient: Vector, normal: Vector
) -> list[Vector]:
    """The viscous force per unit area on a wall, from the nodal gradient of the velocity."""
    molecular = molecular_viscosity(equations, constants, primitive[0])
    return [-(stress(molecular, gradient[0][:, equations.velocity]) @ normal)]
