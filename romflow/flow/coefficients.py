"""The coefficients of the forces and the moments on the walls, and the table that names them.

Each is the sum over the wall's nodes of direction . force, over the dynamic pressure and the reference area. For a
moment about the unit vector a the direction is a x (x - centre) / reference length.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats
from romflow.mesh.mesh import in_mesh_axes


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


class Loads(NamedTuple):
    """All `COEFFICIENTS` of some markers at a unit area and length and about the origin, with their axes."""

    values: Floats  #: (markers, coefficients)
    wind_axes: Floats
    body_axes: Floats
    file_plane: tuple[int, float] | None

    def referred(self, area: float, length: float, centre: Sequence[float]) -> Floats:
        """Each moment gains that of the whole force, as if it acted at the origin."""
        arm = -in_mesh_axes(centre, self.wind_axes.shape[1], self.file_plane)[None]
        columns = dict(zip(COEFFICIENTS, self.values.T / area, strict=True))
        forces = np.column_stack([columns[name] for name in ("cl", "cd", "cs")]) @ self.wind_axes
        for name, each in COEFFICIENTS.items():
            if each.turn:
                (direction,) = directions(each, self.wind_axes, self.body_axes, arm)
                columns[name] = (columns[name] + forces @ direction) / length
        return np.column_stack(list(columns.values()))
