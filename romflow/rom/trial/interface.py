"""What a reduced model needs of the map x = g(y) from its coordinates to a state.

Galerkin and LSPG on a curved map are those of Lee and Carlberg, "Model reduction of dynamical systems on nonlinear
manifolds using deep convolutional autoencoders", J. Comput. Phys. 404 (2020) 108973.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.rom.nodal import NodalData

if TYPE_CHECKING:
    from romflow.rom.trial.affine import AffineMap


class PodFit(NamedTuple):
    """What a trial map is fitted to, at one rank's nodes.

    Attributes:
        affine: the POD's own map, whose modes are orthonormal in the inner product.
        coordinates: (snapshots, size) the projection of every snapshot onto it.
        combine: from (snapshots, k) weights to the (nodes, variables, k) weighted sums of the snapshots' departures
            from the origin. It reads the snapshots once, and all ranks must call it together.
        counts: how many of the snapshots each run has. By default they are of one run.
        dimension, clusters: `pod.dimension` and `pod.clusters`, if they are given.
    """

    affine: AffineMap
    coordinates: Floats
    combine: Callable[[Floats], Floats]
    counts: Ints | None = None
    dimension: int | None = None
    clusters: int | None = None

    def paths(self) -> list[Floats]:
        """The coordinates by runs.

        Returns:
            Each run's (snapshots, size).
        """
        return np.split(self.coordinates, [] if self.counts is None else np.cumsum(self.counts)[:-1])


class TrialMap(NodalData, ABC):
    """The map x = g(y) from coordinates to the state at some nodes.

    A subclass defines `size`, `state` and `tangent`. As a dataclass of arrays that names its `nodal` fields, it
    inherits `restrict` and can be stored. With `fit` it can be trained from snapshots.

    Attributes:
        affine: whether the tangent is the same everywhere, which saves much work.
    """

    affine: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coordinates."""

    @abstractmethod
    def state(self, coordinates: Floats) -> Floats:
        """g(y): (nodes, variables), from (size,) coordinates."""

    @abstractmethod
    def tangent(self, coordinates: Floats) -> Floats:
        """dg/dy: (nodes, variables, size), from (size,) coordinates."""

    @classmethod
    def fit(cls, pod: PodFit) -> TrialMap:
        """Train the map. All ranks call it together.

        Args:
            pod: the snapshots and their POD at this rank's nodes.

        Returns:
            The map at those nodes. It takes the POD's coordinates, so that g(y) - x0 projects onto the modes as y.
        """
        raise InputError(f"the trial map {cls.__name__} cannot be trained: define its classmethod fit")

    def leading(self, size: int) -> TrialMap:
        """The map of the first `size` coordinates, with the others zero."""
        return self if size == self.size else _Leading(self, size)

    def shifted(self, offset: Floats) -> TrialMap:
        """The map g(y) + `offset`, for a (nodes, variables) offset."""
        return _Shifted(self, offset)


@dataclass(frozen=True, eq=False)
class _Leading(TrialMap):
    whole: TrialMap
    count: int

    @property
    def size(self) -> int:
        return self.count

    def _padded(self, coordinates: Floats) -> Floats:
        return np.pad(coordinates, (0, self.whole.size - self.count))

    def state(self, coordinates: Floats) -> Floats:
        return self.whole.state(self._padded(coordinates))

    def tangent(self, coordinates: Floats) -> Floats:
        return self.whole.tangent(self._padded(coordinates))[:, :, : self.count]

    def restrict(self, nodes: Ints | slice) -> _Leading:
        return _Leading(self.whole.restrict(nodes), self.count)


def untruncated(trial: TrialMap) -> TrialMap:
    """The map that can be stored, of which `trial` has the leading coordinates."""
    return untruncated(trial.whole) if isinstance(trial, _Leading) else trial


@dataclass(frozen=True, eq=False)
class _Shifted(TrialMap):
    unshifted: TrialMap
    offset: Floats

    @property
    def size(self) -> int:
        return self.unshifted.size

    def state(self, coordinates: Floats) -> Floats:
        return self.unshifted.state(coordinates) + self.offset

    def tangent(self, coordinates: Floats) -> Floats:
        return self.unshifted.tangent(coordinates)

    def restrict(self, nodes: Ints | slice) -> _Shifted:
        return _Shifted(self.unshifted.restrict(nodes), self.offset[nodes])
