"""The weightings A for which minimising |A r| gives each reduced model.

| Model | A | The system's rows |
|---|---|---|
| Galerkin | Phi^T, so that the minimum is zero | all nodes |
| LSPG | I | all nodes |
| collocation | I | the sample nodes |
| GNAT | (P Phi_r)^+ | the sample nodes |
"""

from collections.abc import Callable

import numpy as np

from romflow.arrays import Floats
from romflow.parallel import Comm, even_share, total

#: Takes this rank's rows of a residual, or of several side by side, and returns its rows of A times them.
Weighting = Callable[[Floats], Floats]

# Directions of the residual basis that the sample sees less than this, against the best seen, are left out of the fit.
_GAPPY_CUTOFF = 1e-8


def identity(residual: Floats) -> Floats:
    return residual


def by_matrix(columns: Floats, comm: Comm, precision: type = np.float64) -> Weighting:
    """The weighting by a dense matrix. `columns` (rows, variables, m) holds its column for each of this rank's rows."""
    transposed: Floats = columns.reshape(-1, columns.shape[2]).astype(precision, copy=False)
    share = even_share(comm, columns.shape[2])

    def weigh(residual: Floats) -> Floats:
        product = transposed.T @ residual.astype(precision, copy=False)
        return total(comm, product.astype(np.float64))[share.start : share.stop]

    return weigh


def gappy_columns(sampled_basis: Floats) -> Floats:
    """GNAT's matrix (P Phi_r)^+ in the layout of `by_matrix`, from the residual basis at the sample nodes."""
    inverse = np.linalg.pinv(sampled_basis.reshape(-1, sampled_basis.shape[2]), _GAPPY_CUTOFF)
    return np.ascontiguousarray(inverse.T).reshape(sampled_basis.shape)
