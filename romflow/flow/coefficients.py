"""The coefficients of the forces and the moments on the walls, and the table that names them.

Each is the sum over the wall's nodes of direction . force, over the dynamic pressure and the reference area. For a
moment about the unit vector a the direction is a x (x - centre) / reference length.
"""

from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats


class Coefficient(NamedTuple):
    quantity: str
    #: Among the wind axes (lift, drag, side), or for a moment the body's axes (aft, right, up).
    axis: int
    #: Of a moment about that axis, its sign; 0 for a force.
    turn: int = 0
    pressure: bool = True
    friction: bool = True


COEFFICIENTS = {
    "cl": Coefficient("lift", 0),
    "cd": Coefficient("drag", 1),
    "cm": Coefficient("pitching moment", 1, turn=1),
    "cd_pressure": Coefficient("pressure drag", 1, friction=False),
    "cd_friction": Coefficient("friction drag", 1, pressure=False),
    "cs": Coefficient("side force", 2),
    "c_roll": Coefficient("rolling moment", 0, turn=-1),
    "c_yaw": Coefficient("yawing moment", 2, turn=-1),
}
#: Those that every run has, those that follow by default, and those that sideslip adds.
FIRST, USUAL, LATERAL = ("cl", "cd"), ("cm", "cd_pressure", "cd_friction"), ("cs", "c_roll", "c_yaw")
#: The keys of `[flow]` that only rescale them.
REFERENCES = ("reference_area", "reference_length")


def split_name(name: str) -> tuple[str, str | None]:
    """The coefficient and the marker in a name such as `cl@flap`. Without one it is of all walls."""
    word, at, marker = name.partition("@")
    return word, marker if at else None


def directions(coefficient: Coefficient, wind_axes: Floats, body_axes: Floats, arms: Floats) -> Floats:
    """(n, d) at the points with the (n, d) `arms`, which are from the centre and over the reference length."""
    if not coefficient.turn:
        return np.broadcast_to(wind_axes[coefficient.axis], arms.shape)
    x, y, z = coefficient.turn * body_axes[coefficient.axis]
    return arms @ np.array([[0.0, z, -y], [-z, 0.0, x], [y, -x, 0.0]])[: arms.shape[1], : arms.shape[1]]
