"""The angle of attack for a given lift, by the secant method between stretches of a steady run's iterations."""

import math
from collections.abc import Sequence

from romflow.errors import SolutionError

#: Its key in a case, its column in a history, and its entry in a checkpoint and in a summary.
ANGLE = "angle_of_attack"
# Thin-airfoil theory's slope per degree, and the largest change in degrees.
_FIRST_SLOPE, _LARGEST_TURN = 2.0 * math.pi * math.pi / 180.0, 3.0
# The lift is found within this share of its size, or of what one degree gives.
_TOLERANCE = 1e-5
# A lift is known well enough to turn once its last two changes are below this share of its error, at such a residual.
_KNOWN, _NEARLY_STEADY = 0.02, 1e-3
# Over a smaller turn than this, the lift's own error would spoil the slope.
_SMALLEST_SECANT = 0.01


class LiftSearch:
    """It keeps all that it knows in a run's `numbers`, so that the run can resume."""

    def __init__(self, target: float, numbers: dict[str, float], first_angle: float) -> None:
        self._target, self._numbers = target, numbers
        numbers.setdefault(ANGLE, first_angle)
        numbers.setdefault("lift_slope", _FIRST_SLOPE)

    @property
    def angle(self) -> float:
        return self._numbers[ANGLE]

    def has_found(self, lift: float, tolerance: float | None) -> bool:
        return abs(lift - self._target) <= (tolerance or _TOLERANCE) * max(
            abs(self._target), self._numbers["lift_slope"]
        )

    def can_judge(self, lifts: Sequence[float], residual: float) -> bool:
        """Whether the latest `lifts` at this angle already show that it is the wrong one."""
        known = len(lifts) >= 3 and max(lifts[-3:]) - min(lifts[-3:]) < _KNOWN * abs(lifts[-1] - self._target)
        return known and residual < _NEARLY_STEADY and not self.has_found(lifts[-1], None)

    def next_angle(self, lift: float) -> float:
        numbers, angle = self._numbers, self.angle
        if abs(turn := angle - numbers.get("last_angle", angle)) > _SMALLEST_SECANT:
            if (slope := (lift - numbers["last_cl"]) / turn) > 0.0:
                numbers["lift_slope"] = slope
            # Beyond the stall a smaller lift is still to be had, at a smaller angle.
            elif not (self._target - lift) * angle < 0.0:
                raise SolutionError(
                    f"to find a lift of {self._target:g}: it is {numbers['last_cl']:.5g} at {angle - turn:.4g} degrees "
                    f"and {lift:.5g} at {angle:.4g}, so it no longer rises with the angle of attack"
                )
        turn = min(max((self._target - lift) / numbers["lift_slope"], -_LARGEST_TURN), _LARGEST_TURN)
        numbers.update({"last_angle": angle, "last_cl": float(lift), ANGLE: float(angle + turn)})
        return self.angle
