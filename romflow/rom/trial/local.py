"""Local bases: one small affine space for each cluster of the snapshots. The nearest cluster's serves a step.

Amsallem, Zahr and Farhat, "Nonlinear model order reduction based on local reduced-order bases", Int. J. Numer. Methods
Eng. 92 (2012) 891-916. Here each is the POD of its cluster's coordinates in the global basis, about their mean.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import maximum_filter1d

from romflow.arrays import Floats
from romflow.rom.trial.atlas import Atlas, Chart, principal_directions
from romflow.rom.trial.clusters import cluster
from romflow.rom.trial.interface import PodFit

DEFAULT_CLUSTERS, DEFAULT_DIMENSION = 8, 16
# A step reads past states, so a basis also holds this share of a usual stay in a cluster before and after its own.
_OVERLAP = 0.4
# All snapshots count this much in every basis, which fills that of a small cluster with the global modes.
_GLOBAL_WEIGHT = 1e-8


def _overlapping(paths: Sequence[Floats], own: Sequence[np.ndarray], overlap: int) -> Floats:
    """A cluster's `own` snapshots of each run, their neighbours in time, and their nearest ones in the other runs.

    Without the latter a basis might hold one run alone, and could not serve the parameters between the runs.
    """
    members, parts = np.concatenate([path[mask] for path, mask in zip(paths, own, strict=True)]), []
    for path, mask in zip(paths, own, strict=True):
        near = mask.copy()
        if len(paths) > 1:
            near[vq(members, path)[0]] = True
        parts.append(path[maximum_filter1d(near, 2 * overlap + 1)])
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class LocalBases(Atlas):
    """An atlas of flat charts.

    Attributes:
        centres: (charts, size) of the clusters.
    """

    centres: Floats

    @classmethod
    def fit(cls, pod: PodFit) -> LocalBases:
        points, paths, span = pod.coordinates, pod.paths(), pod.affine
        centres, labels = cluster(points, pod.clusters or DEFAULT_CLUSTERS)
        by_run = np.split(labels, np.cumsum([len(path) for path in paths])[:-1])
        overlap = math.ceil(_OVERLAP * len(points) / sum(1 + np.count_nonzero(np.diff(each)) for each in by_run))
        dimension, origins, directions = min(pod.dimension or DEFAULT_DIMENSION, span.size), [], []
        everywhere = _GLOBAL_WEIGHT * np.atleast_2d(np.cov(points.T, bias=True))
        for label in range(len(centres)):
            members = _overlapping(paths, [each == label for each in by_run], overlap)
            origins.append(members.mean(axis=0))
            directions.append(principal_directions(np.cov(members.T, bias=True) + everywhere, dimension))
        return cls(span.origin, span.modes, span.scales, np.array(origins), np.array(directions), centres)

    @cached_property
    def charts(self) -> list[Chart]:
        return list(map(Chart, self.chart_origins, self.directions))

    @cached_property
    def _half_squares(self) -> Floats:
        return 0.5 * np.square(self.centres).sum(axis=1)

    def chart_of(self, coordinates: Floats) -> int:
        return int((self.centres @ coordinates - self._half_squares).argmax())

    def with_dimension(self, dimension: int) -> Self:
        return replace(self, directions=np.ascontiguousarray(self.directions[:, :, :dimension]))
