"""Energy-conserving sampling and weighting (ECSW) for LSPG: a few nodes whose weighted sum stands for that over all.

LSPG zeroes the sum over all nodes i of (J Phi)_i^T r_i. ECSW finds sparse weights w >= 0 that minimise |C w - C 1|,
where each row of C holds the nodes' terms of one such sum, by non-negative least squares (NNLS). The model then
minimises the sum of w_i |r_i|^2. From Grimberg, Farhat, Tezaur and Bou-Mosleh, "Mesh sampling and weighting for the
hyperreduction of nonlinear Petrov-Galerkin reduced-order models with local reduced-order bases", Int. J. Numer. Methods
Eng. 122 (2021) 1846-1874. Here the rows of C pair random combinations of J Phi with each other and with residuals.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np

from romflow.arrays import Floats
from romflow.checkpoints import Arrays, Checkpoints
from romflow.parallel import allreduce, collective_errors
from romflow.rom.hyper.interface import HyperReduction, Sample, TrainingData
from romflow.rom.hyper.nnls import grow_weights

# The fit has about this many conditions for each node that it may choose, lest it fit them and nothing else.
_CONDITIONS_PER_NODE = 12


class Ecsw(HyperReduction):
    needs_products = True

    def train(self, data: TrainingData) -> Sample:
        def measure(_: Checkpoints) -> Arrays:
            with collective_errors(data.comm):
                squares = np.array([np.vdot(snapshot, snapshot) for snapshot in data.snapshots()])
            return {"lengths": np.sqrt(allreduce(data.comm, squares))}

        checkpoints = data.checkpoints.within("ecsw")
        lengths = checkpoints.within("lengths").once(measure)["lengths"]
        most = data.memory * data.comm.size // (4 * data.node_count)
        with collective_errors(data.comm):
            sums = node_sums(data.snapshots(), lengths, data.is_product, data.sample_nodes, most)
        # The memory of other ranks may hold another number of conditions, and that is another fit.
        fit = checkpoints.within(f"{len(sums)} conditions")
        ((nodes, weights),) = grow_weights(sums, data.nodes, [data.sample_nodes], data.comm, checkpoints=fit)
        return Sample(nodes, weights=weights)


def node_sums(snapshots: Iterable[Floats], lengths: Floats, products: np.ndarray, count: int, most: int) -> Floats:
    """(conditions, nodes): each node's share in the inner products of pairs of snapshots, scaled to unit length.

    Each snapshot that `products` marks as one with J Phi is paired with itself and with some before it: as many as a
    sample of `count` nodes needs, but no more than make about `most` conditions.
    """
    reach = max(round(min(_CONDITIONS_PER_NODE * count, most) / products.sum()), 2)
    recent: deque[Floats] = deque(maxlen=reach)
    sums: Floats = np.zeros((0, 0))
    filled = 0
    for snapshot, length, product in zip(snapshots, lengths, products, strict=True):
        sums = sums if recent else np.zeros((reach * products.sum(), len(snapshot)), np.float32)
        recent.append(snapshot / (length or 1.0))
        for other in recent if product else ():
            sums[filled] = np.einsum("nv,nv->n", recent[-1], other)
            filled += 1
    return sums[:filled]
