"""An estimate of the Lipschitz constant of f."""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import svds

from romflow.arrays import Floats
from romflow.parallel import Comm
from romflow.system import System


def estimate_lipschitz(system: System, states: Iterable[tuple[Floats, float]], scales: Floats, comm: Comm) -> float:
    """The largest stretch |J v| / |v| found at some states and times, in variables divided by `scales`.

    v is the leading right singular vector of a rank's rows of the approximate Jacobian, and J is the exact one. So this
    never exceeds the true constant, and is the largest |J| at those states where the two Jacobians are the same.
    """
    stretch = 0.0
    for state, time in states if system.rows else []:
        matrix = sparse.csr_matrix(system.approximate_jacobian(state, time, np.float64))
        matrix = sparse.diags(np.tile(1.0 / scales, system.rows)) @ matrix @ sparse.diags(np.tile(scales, len(state)))
        if min(matrix.shape) < 32:
            direction = np.linalg.svd(matrix.toarray())[2][0]
        elif matrix.count_nonzero():
            start = np.random.default_rng(0).standard_normal(min(matrix.shape))
            direction = svds(matrix, 1, tol=1e-4, v0=start, ncv=30)[2][0]
        else:
            continue
        product = system.jacobian_action(state, time, (direction.reshape(state.shape) * scales)[:, :, None])
        stretch = max(stretch, float(np.linalg.norm(product[:, :, 0] / scales)))
    return float(comm.allreduce(stretch, MPI.MAX))
