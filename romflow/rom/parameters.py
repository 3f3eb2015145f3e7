"""Parameters and samples of them: spreading points, finding the nearest, and interpolating between them."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.optimize import nnls

from romflow.arrays import Floats, Ints
from romflow.rom.spreading import default_count, is_latin_hypercube, spread

#: One value of each parameter, by name.
Values = dict[str, float]
#: Of a point that is spread.
DIGITS = 6
# Three flow values with all their digits still fit.
_LONGEST_LABEL = 100
# A point may lie this share of the ranges outside the samples, which are rounded.
_SLACK = 1e-5


class Parameter(NamedTuple):
    """A number that a system depends on.

    Attributes:
        name: under which its values are given.
        logarithmic: whether points are spread, compared and interpolated in its logarithm.
    """

    name: str
    logarithmic: bool = False

    def to_axis(self, values: Floats) -> Floats:
        """The coordinate in which distances between its values are measured."""
        return np.log(values) if self.logarithmic else values

    def from_axis(self, coordinates: Floats) -> Floats:
        """The inverse of `to_axis`."""
        return np.exp(coordinates) if self.logarithmic else coordinates


class ParameterSamples(NamedTuple):
    """Some points in a space of parameters. A model of one run has no parameters, and one point."""

    parameters: tuple[Parameter, ...] = ()
    points: Floats = np.zeros((1, 0))  #: (points, parameters)
    #: Whether they stand for the whole box of their ranges, as a Latin hypercube does, whose hull is next to empty.
    fill_box: bool = False

    @classmethod
    def of(cls, parameters: Sequence[Parameter], points: Sequence[Mapping[str, float]]) -> "ParameterSamples":
        """With the parameters in the order of their names."""
        ordered = tuple(sorted(parameters))
        return cls(ordered, np.array([[point[each.name] for each in ordered] for point in points], dtype=float))

    @classmethod
    def box(cls, ranges: Mapping[Parameter, Sequence[float]]) -> "ParameterSamples":
        """The lowest and the highest corner of some ranges."""
        return cls.of(list(ranges), [{each.name: ends[end] for each, ends in ranges.items()} for end in (0, 1)])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def values(self) -> list[Values]:
        return [dict(zip(self.names, point.tolist(), strict=True)) for point in self.points]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: (float(v.min()), float(v.max())) for name, v in zip(self.names, self.points.T, strict=True)}

    def _on_axes(self) -> Floats:
        columns = [parameter.to_axis(column) for parameter, column in zip(self.parameters, self.points.T, strict=True)]
        return np.reshape(columns, self.points.shape[::-1]).T

    def unit(self, values: Sequence[Mapping[str, float]] | None = None) -> Floats:
        """Other points, or these, in coordinates that run from 0 to 1 over these."""
        own = self._on_axes()
        points = own if values is None else ParameterSamples.of(self.parameters, values)._on_axes()
        return (points - own.min(axis=0)) / np.where(np.ptp(own, axis=0) > 0.0, np.ptp(own, axis=0), 1.0)

    def slopes(self, values: Mapping[str, float]) -> Floats:
        """(parameters,) the derivative of each one's value with respect to its `unit` coordinate, at a point."""
        widths = np.ptp(self._on_axes(), axis=0)
        factors = [values[each.name] if each.logarithmic else 1.0 for each in self.parameters]
        return np.where(widths > 0.0, widths, 1.0) * factors

    def from_unit(self, unit: Floats) -> list[Values]:
        """The inverse of `unit`, rounded so that a point can name a folder and be typed again."""
        own = self._on_axes()
        rows, columns = own.min(axis=0) + unit * np.ptp(own, axis=0), []
        for parameter, column, given in zip(self.parameters, rows.T, self.points.T, strict=True):
            # Rounding errors must neither leave a trace of a zero nor decide a tie.
            size = given.min() if parameter.logarithmic else np.abs(given).max()
            decimals = max(12, 8 - math.floor(math.log10(size or 1.0)))
            values = [round(value, decimals) for value in parameter.from_axis(column)]
            columns.append([float(f"{value:.{DIGITS}g}") + 0.0 for value in values])
        return ParameterSamples(self.parameters, np.transpose(columns)).values

    def spread(self, count: int | None = None) -> list[Values]:
        """So many points over the ranges of these, by default the `default_count`."""
        return self.from_unit(spread(count or default_count(len(self.parameters)), len(self.parameters)))

    def sampled_at(self, points: Sequence[Values], count: int | None) -> "ParameterSamples":
        """The samples at some `points`. With a `count`, they begin with those of `spread(count)`."""
        fill_box = bool(count and self.parameters and is_latin_hypercube(count, len(self.parameters)))
        return ParameterSamples.of(self.parameters, points)._replace(fill_box=fill_box)

    def between(self, count: int, taken: Sequence[Values] | None = None) -> list[Values]:
        """So many points over the ranges of these, in the emptiest places among the `taken` points, or among these."""
        return self.from_unit(spread(count, len(self.parameters), self.unit(taken)))

    def nearest(self, values: Mapping[str, float], among: Ints | None = None) -> int:
        """The position of the nearest point, of all or `among` those at some positions."""
        distances = np.linalg.norm(self.unit() - self.unit([values]), axis=1)
        return int(distances.argmin() if among is None else among[distances[among].argmin()])

    def distance(self, values: Mapping[str, float]) -> float:
        """From a point to the nearest of these, in their `unit` coordinates."""
        return float(np.linalg.norm(self.unit() - self.unit([values]), axis=1).min()) if self.parameters else 0.0

    def covers(self, values: Mapping[str, float]) -> bool:
        """Whether the point lies in the convex hull of these, or in their box if they fill that."""
        if self.fill_box:
            return bool(np.abs(self.unit([values]) - 0.5).max() < 0.5 + _SLACK)
        corners, point = (
            np.pad(unit, ((0, 0), (0, 1)), constant_values=1.0) for unit in (self.unit(), self.unit([values]))
        )
        return bool(nnls(corners.T, point[0])[1] < _SLACK)

    def interpolate(self, table: Floats, values: Mapping[str, float]) -> Floats:
        """Between the rows of `table`, one for each point, by cubic radial basis functions with a linear trend."""
        own = self.unit()
        spans = np.linalg.matrix_rank(own - own[0]) == len(self.parameters)
        kernel, degree = ("cubic", 1) if spans else ("linear", 0)
        return RBFInterpolator(own, table, kernel=kernel, degree=degree)(self.unit([values]))[0]

    def extrapolation_warning(self, values: Mapping[str, float]) -> str | None:
        if not self.parameters or self.covers(values):
            return None
        point = ", ".join(f"{name} {values[name]:g}" for name in self.names)
        ranges = ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in self.ranges.items())
        return f"{point} lies outside the training points ({ranges}): do not trust this prediction"


def label(values: Mapping[str, float]) -> str:
    return ",".join(f"{name}={value:.15g}" for name, value in values.items())


def short_label(values: Mapping[str, float]) -> str:
    """For a folder's name: the `label` if that is short and plain, and else a digest of it."""
    text = label(values)
    if len(text) <= _LONGEST_LABEL and re.fullmatch(r"[A-Za-z0-9_.,=+-]*", text):
        return text
    return f"point-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
