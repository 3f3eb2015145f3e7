"""The boundary conditions: one class each, and the table that gives them their words in a case file."""

from romflow.flow.conditions.base import Condition
from romflow.flow.conditions.farfield import Farfield
from romflow.flow.conditions.inlet import Inlet
from romflow.flow.conditions.no_slip import NoSlip
from romflow.flow.conditions.outlet import Outlet
from romflow.flow.conditions.periodic import Periodic
from romflow.flow.conditions.slip import Slip
from romflow.flow.conditions.symmetry import Symmetry
from romflow.flow.conditions.wall_function import WallFunction

CONDITIONS: dict[str, type[Condition]] = {
    "farfield": Farfield,
    "slip": Slip,
    "symmetry": Symmetry,
    "no-slip": NoSlip,
    "wall-function": WallFunction,
    "inlet": Inlet,
    "outlet": Outlet,
    "periodic": Periodic,
}
