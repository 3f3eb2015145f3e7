"""A nonlinear manifold: the leading modes are the unknowns y, and radial basis functions of them give the other modes.

    q = q0 + B y + C phi(y),    phi_j(y) = (1 + |y - c_j|^2 / h^2)^(-1/2)

C is fitted by ridge regression to what B leaves of the snapshots, so it is orthogonal to B. The closure of the higher
modes is from Barnett, Farhat and Maday, "Neural-network-augmented projection-based model order reduction for mitigating
the Kolmogorov barrier to reducibility", J. Comput. Phys. 492 (2023) 112420, with radial functions for their network.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from romflow.arrays import Floats, Ints
from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.atlas import Atlas, Chart, principal_directions
from romflow.rom.trial.clusters import cluster
from romflow.rom.trial.interface import PodFit, TrialMap

DEFAULT_CENTRES, DEFAULT_DIMENSION = 100, 8
# h, over the usual distance between neighbouring centres.
_WIDTH = 3.0
# Over the mean diagonal entry of the normal equations.
_RIDGE = 1e-7


def _radial(unknowns: Floats, centres: Floats, width: float) -> Floats:
    """The inverse multiquadrics phi, for one point or for rows of them."""
    squares = cdist(np.atleast_2d(unknowns), centres, "sqeuclidean").reshape(*unknowns.shape[:-1], len(centres))
    return 1.0 / np.sqrt(1.0 + squares / width**2)


@dataclass(frozen=True, eq=False)
class _CurvedChart(Chart):
    closure: Floats
    centres: Floats
    width: float

    @cached_property
    def columns(self) -> Floats:
        return np.hstack([self.directions, self.closure])

    def features(self, unknowns: Floats) -> Floats:
        return np.concatenate([unknowns, _radial(unknowns, self.centres, self.width)], axis=-1)

    def feature_jacobian(self, unknowns: Floats) -> Floats:
        slopes = _radial(unknowns, self.centres, self.width) ** 3 / self.width**2
        return np.vstack([np.eye(len(unknowns)), slopes[:, None] * (self.centres - unknowns)])

    def trial_map(self, span: AffineMap) -> TrialMap:
        return _CurvedMap(self, self.flat_map(span))


@dataclass(frozen=True, eq=False)
class _CurvedMap(TrialMap):
    chart: Chart
    flat: AffineMap

    @property
    def size(self) -> int:
        return int(self.chart.directions.shape[1])

    def state(self, coordinates: Floats) -> Floats:
        return self.flat.state(self.chart.features(coordinates))

    def tangent(self, coordinates: Floats) -> Floats:
        return self.flat.times(self.chart.feature_jacobian(coordinates))

    def restrict(self, nodes: Ints | slice) -> _CurvedMap:
        return replace(self, flat=self.flat.restrict(nodes))


@dataclass(frozen=True, eq=False)
class RadialManifold(Atlas):
    """An atlas of one curved chart.

    Attributes:
        closure: (size, functions) C.
        centres, width: (functions, dimension) the c_j, and h.
    """

    closure: Floats
    centres: Floats
    width: Floats

    @classmethod
    def fit(cls, pod: PodFit) -> RadialManifold:
        points, span = pod.coordinates, pod.affine
        covariance = np.atleast_2d(np.cov(points.T, bias=True))
        flat = Chart(points.mean(axis=0), principal_directions(covariance, pod.dimension or DEFAULT_DIMENSION))
        unknowns = flat.unknowns(points)
        centres, _ = cluster(unknowns, pod.clusters or DEFAULT_CENTRES)
        spacing = np.median(KDTree(centres).query(centres, 2)[0][:, 1]) if len(centres) > 1 else 1.0
        values = _radial(unknowns, centres, _WIDTH * spacing)
        gram = values.T @ values
        gram += _RIDGE * gram.diagonal().mean() * np.eye(len(gram))
        closure = np.linalg.solve(gram, values.T @ (points - flat.coordinates(unknowns))).T
        own = flat.origin[None], flat.directions[None], closure, centres, np.array(_WIDTH * spacing)
        return cls(span.origin, span.modes, span.scales, *own)

    @cached_property
    def charts(self) -> list[Chart]:
        return [_CurvedChart(self.chart_origins[0], self.directions[0], self.closure, self.centres, float(self.width))]
