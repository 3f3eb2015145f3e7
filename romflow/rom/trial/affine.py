"""The affine trial map x = x0 + Phi y of the paper (Carlberg, Barone and Antil 2017)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romflow.arrays import Floats
from romflow.rom.inner_product import InnerProduct
from romflow.rom.trial.interface import PodFit, TrialMap


@dataclass(frozen=True, eq=False)
class AffineMap(TrialMap):
    """x = origin + scales * (modes @ y).

    Attributes:
        origin: (nodes, variables).
        modes: (nodes, variables, size).
        scales: (variables,).
    """

    origin: Floats
    modes: Floats
    scales: Floats
    nodal = ("origin", "modes")
    affine = True

    @classmethod
    def orthonormal(cls, origin: Floats, vectors: Floats, product: InnerProduct) -> AffineMap:
        """The map with Phi = W^-1 U, which is orthonormal in `product` if the (unknowns, size) `vectors` U are."""
        modes = vectors.reshape(*origin.shape, vectors.shape[-1])
        if product.factors is None:
            return cls(origin, modes, product.scales)
        return cls(origin, product.inverse().weigh(modes), np.ones(origin.shape[1]))

    @classmethod
    def fit(cls, pod: PodFit) -> AffineMap:
        return pod.affine

    @property
    def size(self) -> int:
        return int(self.modes.shape[2])

    @cached_property
    def _unscaled(self) -> bool:
        return bool((self.scales == 1.0).all())

    def state(self, coordinates: Floats) -> Floats:
        change = (self.modes.reshape(-1, self.size) @ coordinates).reshape(self.origin.shape)
        return self.origin + (change if self._unscaled else self.scales * change)

    def tangent(self, coordinates: Floats) -> Floats:
        return self.modes * self.scales[:, None]

    def times(self, directions: Floats) -> Floats:
        """(nodes, variables, k) the tangent times (size, k) `directions`."""
        images = (self.modes.reshape(-1, self.size) @ directions).reshape(*self.origin.shape, directions.shape[1])
        return images if self._unscaled else images * self.scales[:, None]

    def within(self, origin: Floats, directions: Floats) -> AffineMap:
        """The map of y to this one's state at the coordinates origin + directions @ y."""
        images = self.times(np.column_stack([directions, origin]))
        return AffineMap(self.origin + images[..., -1], images[..., :-1].copy(), np.ones(len(self.scales)))

    def leading(self, size: int) -> AffineMap:
        return replace(self, modes=np.ascontiguousarray(self.modes[:, :, :size]))

    def shifted(self, offset: Floats) -> AffineMap:
        return replace(self, origin=self.origin + offset)
