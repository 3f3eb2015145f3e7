"""Trial maps that are made of charts within the span of a POD basis.

A chart maps a few unknowns y to the POD's coordinates q, and the state is x0 + Phi q. A run keeps q, and solves each
stage for the unknowns of one chart. So a chart is fitted without the mesh, and a change of chart costs no node.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.interface import TrialMap


@dataclass(frozen=True, eq=False)
class Chart:
    """q = origin + columns @ features(y). The features start with y, whose columns are orthogonal to all others.

    Attributes:
        origin: (size,).
        directions: (size, dimension) the orthonormal columns of y.
    """

    origin: Floats
    directions: Floats

    @property
    def columns(self) -> Floats:
        return self.directions

    def features(self, unknowns: Floats) -> Floats:
        """For one point or for rows of them. A flat chart has y alone."""
        return unknowns

    def feature_jacobian(self, unknowns: Floats) -> Floats:
        return np.eye(len(unknowns))

    def unknowns(self, coordinates: Floats) -> Floats:
        """y from q, for one point or for rows of them."""
        return (coordinates - self.origin) @ self.directions

    def coordinates(self, unknowns: Floats) -> Floats:
        """q from y, for one point or for rows of them."""
        return self.origin + self.features(unknowns) @ self.columns.T

    def jacobian(self, unknowns: Floats) -> Floats:
        """(size, dimension) dq/dy."""
        return self.columns @ self.feature_jacobian(unknowns)

    def projection(self, coordinates: Floats) -> Floats:
        """The chart's point with the same unknowns."""
        return self.coordinates(self.unknowns(coordinates))

    def flat_map(self, span: AffineMap) -> AffineMap:
        """From the features to the state."""
        return span.within(self.origin, self.columns)

    def trial_map(self, span: AffineMap) -> TrialMap:
        """From the unknowns to the state."""
        return self.flat_map(span)


@dataclass(frozen=True, eq=False)
class Atlas(TrialMap):
    """The POD's affine map with some charts. Its coordinates are the POD's.

    Attributes:
        origin, modes, scales: as in `AffineMap`.
        chart_origins: (charts, size).
        directions: (charts, size, dimension).
    """

    origin: Floats
    modes: Floats
    scales: Floats
    chart_origins: Floats
    directions: Floats
    nodal = ("origin", "modes")

    @cached_property
    def span(self) -> AffineMap:
        return AffineMap(self.origin, self.modes, self.scales)

    @property
    @abstractmethod
    def charts(self) -> Sequence[Chart]: ...

    def chart_of(self, coordinates: Floats) -> int:
        """The number of the chart that serves a point."""
        return 0

    @property
    def size(self) -> int:
        return self.span.size

    @property
    def dimension(self) -> int:
        """The number of a chart's unknowns."""
        return int(self.directions.shape[2])

    def state(self, coordinates: Floats) -> Floats:
        return self.span.state(coordinates)

    def tangent(self, coordinates: Floats) -> Floats:
        return self.span.tangent(coordinates)

    def projection(self, path: Floats) -> Floats:
        """Each of (points, size) coordinates on its own chart."""
        return np.array([self.charts[self.chart_of(point)].projection(point) for point in path])

    def over(self, span: AffineMap) -> Self:
        """The same charts on the POD's map at other nodes."""
        return replace(self, origin=span.origin, modes=span.modes, scales=span.scales)

    def shifted(self, offset: Floats) -> Self:
        return self.over(self.span.shifted(offset))

    def leading(self, size: int) -> Self:
        if size != self.size:
            raise InputError(
                f"local bases and the manifold need all {self.size} modes that they were fitted in: for a smaller "
                "model, fit them with a lower dimension"
            )
        return self

    def with_dimension(self, dimension: int) -> Self:
        """With the leading unknowns of each chart."""
        if dimension != self.dimension:
            raise InputError(f"this manifold was fitted for {self.dimension} unknowns, not {dimension}")
        return self


def principal_directions(covariance: Floats, count: int) -> Floats:
    """(size, count) its leading eigenvectors."""
    return np.ascontiguousarray(np.linalg.eigh(covariance)[1][:, : -count - 1 : -1])
