"""The affine space in which a reduced model looks for its state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints

_STILL = 1e-6


class TrialSpace(NamedTuple):
    """x = origin + scales * (modes @ y), at some nodes. Over the whole mesh the modes are orthonormal."""

    origin: Floats  #: (nodes, variables)
    modes: Floats  #: (nodes, variables, size)
    scales: Floats  #: (variables,)
    #: (nodes, variables) for a space that serves several flows: where each one's uniform state is added to the origin.
    follows: Floats | None = None

    @property
    def size(self) -> int:
        return int(self.modes.shape[2])

    def state(self, coordinates: Floats) -> Floats:
        """(nodes, variables)."""
        return self.origin + self.scales * (self.modes.reshape(-1, self.size) @ coordinates).reshape(self.origin.shape)

    def at(self, nodes: Ints | slice) -> TrialSpace:
        follows = None if self.follows is None else self.follows[nodes]
        return TrialSpace(self.origin[nodes], self.modes[nodes], self.scales, follows)

    def around(self, uniform: Floats) -> TrialSpace:
        """The space for the flow with this (variables,) uniform state."""
        if self.follows is None:
            return self
        return TrialSpace(self.origin + self.follows * uniform, self.modes, self.scales)


def fluctuation_scales(squares: Floats, origin_squares: Floats, groups: Sequence[int]) -> Floats:
    """A scale for each variable: the rms of its centred snapshots.

    Args:
        squares, origin_squares: (variables,) the mean square of the centred snapshots, and of the origin.
        groups: variables with the same number share the largest of their scales. The momenta must, or one that is only
            noise would be blown up.
    """
    # A variable that hardly changes would otherwise bring its rounding errors to the size of the others' signal.
    own = np.maximum(np.sqrt(squares), _STILL * np.sqrt(origin_squares))
    shared = np.array([own[np.equal(groups, group)].max() for group in groups])
    return np.where(shared > 0.0, shared, 1.0)
