"""Points in a space of parameters: spreading them, finding the nearest, and interpolating between them."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from romflow.arrays import Floats

Values = dict[str, float]
_LOGARITHMIC = "reynolds"
_DIGITS = 6


class Family(NamedTuple):
    """Some points. A model of one flow has no names, and one point."""

    names: tuple[str, ...]
    points: Floats  #: (points, names)

    @classmethod
    def of(cls, points: Sequence[Mapping[str, float]]) -> "Family":
        names = tuple(sorted(points[0]))
        return cls(names, np.array([[point[name] for name in names] for point in points], dtype=float))

    @property
    def values(self) -> list[Values]:
        return [dict(zip(self.names, point.tolist(), strict=True)) for point in self.points]

    def _straight(self, points: Floats) -> Floats:
        logarithmic = np.array([name == _LOGARITHMIC for name in self.names], dtype=bool)
        return np.where(logarithmic, np.log(np.where(logarithmic, points, 1.0)), points)

    def unit(self, values: Sequence[Mapping[str, float]] | None = None) -> Floats:
        """Other points, or these, in coordinates that run from 0 to 1 over these."""
        own = self._straight(self.points)
        points = own if values is None else self._straight(np.array([[v[name] for name in self.names] for v in values]))
        return (points - own.min(axis=0)) / np.where(np.ptp(own, axis=0) > 0.0, np.ptp(own, axis=0), 1.0)

    def from_unit(self, unit: Floats) -> list[Values]:
        """The inverse of `unit`, rounded so that a point can name a folder and be typed again."""
        own = self._straight(self.points)
        rows = own.min(axis=0) + unit * np.ptp(own, axis=0)
        columns = [
            np.exp(column) if name == _LOGARITHMIC else column for name, column in zip(self.names, rows.T, strict=True)
        ]
        rounded = [[float(f"{round(value, 12):.{_DIGITS}g}") + 0.0 for value in column] for column in columns]
        return Family(self.names, np.transpose(rounded)).values

    def nearest(self, values: Mapping[str, float]) -> int:
        return int(np.linalg.norm(self.unit() - self.unit([values]), axis=1).argmin())

    def covers(self, values: Mapping[str, float]) -> bool:
        """Whether the point lies in the convex hull of these."""
        corners, point = (
            np.pad(unit, ((0, 0), (0, 1)), constant_values=1.0) for unit in (self.unit(), self.unit([values]))
        )
        return bool(nnls(corners.T, point[0])[1] < 1e-5)

    def interpolate(self, table: Floats, values: Mapping[str, float]) -> Floats:
        """Between the rows of `table`, one for each point, by cubic radial basis functions with a linear trend."""
        own = self.unit()
        spans = np.linalg.matrix_rank(own - own[0]) == len(self.names)
        kernel, degree = ("cubic", 1) if spans else ("linear", 0)
        return RBFInterpolator(own, table, kernel=kernel, degree=degree)(self.unit([values]))[0]

    def describe(self) -> str:
        bounds = zip(self.names, self.points.min(axis=0), self.points.max(axis=0), strict=True)
        return ", ".join(f"{name} {low:g} to {high:g}" for name, low, high in bounds)


def label(values: Mapping[str, float]) -> str:
    return ",".join(f"{name}={value:.15g}" for name, value in values.items())


def grid(count: int, dimension: int) -> Floats:
    return np.array(list(itertools.product(np.linspace(0.0, 1.0, count), repeat=dimension)))


def spread(count: int, dimension: int, taken: Floats | None = None) -> Floats:
    """(count, dimension) points in the unit box: a grid if they make one, else corners and then the emptiest places.

    With `taken` points, they are the emptiest places among those.
    """
    side = round(count ** (1.0 / dimension))
    if taken is None and side**dimension == count:
        return grid(side, dimension)
    points = grid(2, dimension)[:count] if taken is None else taken
    candidates = grid({1: 2049, 2: 97, 3: 25}[dimension], dimension)
    distances = cdist(candidates, points).min(axis=1)
    for _ in range(count - len(points) if taken is None else count):
        points = np.vstack([points, candidates[distances.argmax()]])
        distances = np.minimum(distances, np.linalg.norm(candidates - points[-1], axis=1))
    return points[-count:]
