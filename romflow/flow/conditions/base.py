"""What a boundary condition can say about itself. Every default does nothing.

A weak condition is a flux through the boundary faces. A strong one also acts on the rows of f at their nodes. To fix a
value it replaces the row by `rate * (target - value)`. The system stays an ODE that can be projected, a state that
meets the condition keeps meeting it, and the steady Jacobian stays regular.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.flow.patch import Patch
from romflow.mesh.submesh import Submesh
from romflow.section import Section

if TYPE_CHECKING:
    from romflow.flow.settings import Flow, Problem


class Term(NamedTuple):
    """A formula for a `Loop`, the names of the fields that it reads, and its further arguments."""

    formula: Callable[..., Any]
    fields: str
    arguments: dict[str, Any]


class Condition(Section):
    """The condition on one marker. Its fields are its options in a case file, and each must default to None."""

    #: It counts in the forces and in surface.csv.
    wall: ClassVar[bool] = False
    #: It needs viscosity, and the turbulence model measures the wall distance from it.
    viscous_wall: ClassVar[bool] = False
    #: The pressure's flux acts on all its faces.
    impermeable: ClassVar[bool] = False
    #: The free stream enters the equations through it.
    inflow: ClassVar[bool] = False
    #: Its momentum and nu_tilde do not change with the free stream.
    fixes_velocity: ClassVar[bool] = False
    #: Its nodes slide within it when a bump moves the mesh.
    sliding: ClassVar[bool] = False
    #: Where it is flat, the flow beyond it is the mirror image of the flow within.
    mirror: ClassVar[bool] = False

    def check(self) -> None:
        """Raise `ValueError` for options that suit no flow."""

    def mistakes(self, flow: Flow, varied: Collection[str]) -> Iterator[str]:
        """Why the options do not suit a flow in which the parameters `varied` change."""
        yield from ()

    def defaults(self, flow: Flow) -> dict[str, Any]:
        """A value for each unset option whose default is a choice of romflow's, and not the free stream's value."""
        return {}

    def implied(self, flow: Flow) -> dict[str, float]:
        """The number that each numeric option stands for while it is unset, if there is one."""
        return self.defaults(flow)

    def wall_offset(self, flow: Flow) -> float:
        """How far the mesh's boundary stands off the true wall."""
        return 0.0

    def face_flux(self, problem: Problem) -> Term | None:
        """The net flux into a face's corners. The formula also gets the face's unit `normal` and its `area`.

        The arguments are the same on all faces of the marker.
        """
        return None


class StrongCondition(Condition):
    """A condition that acts at nodes. A node may lie on several markers, so the class acts on the `Patch` of them all.

    The arguments of its terms have one entry for each node of the patch.
    """

    #: At a node that several kinds share, the highest sets the rows and the initial state.
    precedence: ClassVar[int] = 0

    def face_values(self, problem: Problem) -> list[float]:
        """This marker's numbers. Their means by area around each node are the patch's `values`."""
        return []

    @classmethod
    def rows(cls, problem: Problem, patch: Patch) -> Term | None:
        """f at the nodes, in place of `nodal.free_node`. The formula also gets their `inverse_volume` and `rate`."""
        return None

    @classmethod
    def pressure_faces(cls, patch: Patch, submesh: Submesh) -> Ints:
        """The faces that take the pressure's flux, if the kind is not `impermeable` on all of them."""
        return patch.faces[:0]

    @classmethod
    def traction(cls, patch: Patch) -> tuple[Term, Floats] | None:
        """On a wall: the viscous force per unit area at each node, and (n,) the areas that it acts on."""
        return None

    @classmethod
    def first_heights(cls, patch: Patch, cell_heights: Floats) -> Floats:
        """On a wall: (n,) the distances that y+ is of."""
        return cell_heights

    @classmethod
    def conducts(cls, patch: Patch) -> np.ndarray:
        """On a wall: (n,) whether heat crosses it."""
        return np.zeros(len(patch.nodes), bool)

    @classmethod
    def initialise(cls, problem: Problem, patch: Patch, primitive: Floats) -> None:
        """Make `primitive` meet the condition. It is (rows, d + 3): the free stream's gas state and nu_tilde."""

    @classmethod
    def weigh_rows(cls, problem: Problem, patch: Patch, weights: Floats) -> None:
        """Change the (rows, variables) weights of the residual that a reduced model minimises."""

    @classmethod
    def weigh_balances(cls, problem: Problem, patch: Patch, weights: Floats) -> None:
        """Take rows out of the (rows, variables) weights of the conservation laws."""
