"""The energy inner product of a flow's snapshots: the volume integral of Chu's energy about their mean."""

from collections.abc import Sequence

import numpy as np

from romflow.arrays import Floats
from romflow.flow.energy import energy_factors
from romflow.parallel import allreduce
from romflow.rom.inner_product import InnerProduct, InnerProductRule
from romflow.rom.snapshots import SnapshotMatrix

# The turbulence variable holds no energy. It gets this share of the weight that would make it as large as a gas
# variable: its rows are stiff, and at full weight they would decide the projection.
_TURBULENCE_WEIGHT = 0.02
# A variable's rms fluctuation is taken to be at least this fraction of its size.
_SMALLEST_FLUCTUATION = 1e-6


def energy_rule(volumes: Floats, gas: int) -> InnerProductRule:
    """For the dual `volumes` at a rank's nodes of the snapshots, whose first `gas` variables are the gas's."""

    def rule(snapshots: SnapshotMatrix, groups: Sequence[int]) -> InnerProduct:
        comm, variables = snapshots.comm, snapshots.variables
        mean, covariance = snapshots.nodal_moments()
        factors = np.tile(np.eye(variables), (len(mean), 1, 1))
        factors[:, :gas, :gas] = energy_factors(mean[:, :gas])
        factors *= np.sqrt(volumes / allreduce(comm, volumes.sum(keepdims=True)))[:, None, None]
        squares = np.einsum("nij,nij->i", factors @ covariance, factors)
        sizes = np.square(np.einsum("nij,nj->ni", factors, mean)).sum(axis=0)
        squares = allreduce(comm, squares + _SMALLEST_FLUCTUATION**2 * sizes)
        typical = squares[:gas].mean()
        factors[:, gas:] *= _TURBULENCE_WEIGHT * np.sqrt(typical / np.where(squares[gas:], squares[gas:], 1.0))[:, None]
        return InnerProduct(np.ones(variables), factors)

    return rule
