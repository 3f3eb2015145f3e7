"""From the state at a periodic submesh's nodes to the state at its points: the linear map E, and its transpose."""

import numpy as np
from scipy import sparse

from romflow.arrays import Floats, Ints, sum_by
from romflow.mesh.submesh import Submesh


class Unrolling:
    """Each point takes its master's state, with the momentum turned as the point is.

    Attributes:
        sources: (points,) each one's master among the nodes.
        copies: the rows that are not their own masters. No formula reads their state.
    """

    def __init__(self, submesh: Submesh) -> None:
        assert submesh.images
        self.sources, self._nodes, dimension = submesh.sources(), len(submesh.nodes), submesh.mesh.dimension
        self.copies: Ints = np.flatnonzero(~submesh.are_masters())
        turns, rotations = submesh.images.turns, submesh.images.rotations
        self._turned = np.flatnonzero((rotations != np.eye(dimension)).any(axis=(1, 2))[turns])
        self._rotations, self._momentum = rotations[turns[self._turned]], slice(1, dimension + 1)
        self._folding: tuple[sparse.csr_matrix, Ints, Ints] | None = None

    def turned(self, values: Floats, back: bool = False) -> Floats:
        """In place, the (points, variables, ...) values at the first points."""
        count = np.searchsorted(self._turned, len(values))
        place, rotations = (self._turned[:count], self._momentum), self._rotations[:count]
        values[place] = np.einsum("nji,nj...->ni..." if back else "nij,nj...->ni...", rotations, values[place])
        return values

    def expand(self, values: Floats) -> Floats:
        return self.turned(values.take(self.sources, axis=0))

    def collect(self, values: Floats) -> Floats:
        """The transpose of `expand`. It overwrites the `values`."""
        return sum_by(self.sources, self.turned(values, back=True), self._nodes)

    def folded(self, matrix: sparse.bsr_matrix) -> sparse.bsr_matrix:
        """matrix E, with zeros on the copies' diagonal. It overwrites the matrix, whose pattern must not change."""
        blocks, size, rows = matrix.data, matrix.blocksize[0], len(matrix.indptr) - 1
        if self._folding is None:
            keys = np.repeat(np.arange(rows), np.diff(matrix.indptr)) * self._nodes + self.sources[matrix.indices]
            kept, places = np.unique(np.append(keys, self.copies * (self._nodes + 1)), return_inverse=True)
            entries = np.ones(len(keys), np.int8), (places[: len(keys)], np.arange(len(keys)))
            starts: Ints = np.searchsorted(kept, np.arange(rows + 1) * self._nodes)
            self._folding = sparse.csr_matrix(entries, (len(kept), len(keys))), kept % self._nodes, starts
        turned = np.flatnonzero(np.isin(matrix.indices, self._turned))
        rotations = self._rotations[np.searchsorted(self._turned, matrix.indices[turned])]
        blocks[turned, :, self._momentum] = blocks[turned, :, self._momentum] @ rotations
        adding, columns, starts = self._folding
        sums = (adding @ blocks.reshape(len(blocks), size * size)).reshape(-1, size, size)
        return sparse.bsr_matrix((sums, columns, starts), shape=(rows * size, self._nodes * size))
