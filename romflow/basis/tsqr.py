"""Tall-skinny QR (TSQR): the triangular factor of a matrix whose rows are spread over the ranks.

If A_1 = Q_1 R_1 and A_2 = Q_2 R_2, then [A_1; A_2] has the same triangular factor as [R_1; R_2]. So blocks of rows are
reduced apart, their triangles are merged in pairs, and Q is never formed.

Demmel, Grigori, Hoemmen and Langou (2012), "Communication-optimal parallel and sequential QR and LU factorizations",
SIAM J. Sci. Comput. 34, A206-A239.
"""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from scipy.linalg.lapack import dtpqrt

from romflow.arrays import Floats
from romflow.parallel import broadcast, receive, send

# Rows that are copied and reduced at a time. At a power of two the columns would compete for the same cache sets.
TILE_ROWS = 2000
# The most Householder reflections that are applied together. Smaller matrices are faster with fewer.
WIDEST_PANEL = 64


def triangular_factor(blocks: Iterable[Floats], columns: int, comm: MPI.Intracomm) -> Floats:
    """R of A = Q R, (columns, columns), upper triangular with no negative diagonal entry, the same on all ranks.

    A is all ranks' `blocks`, each (any number of rows, columns), stacked in any order; they are not modified, and
    one is held at a time. Each rank reduces its blocks to a triangle by Householder reflections, and the triangles
    are merged in pairs up a binary tree. R is exact for a matrix whose every column differs from A's by a few
    roundings of that column's own length, however ill-conditioned A is. A zero column of A is a zero column of R.
    If A holds a value that is not finite, so does R.
    """
    triangle = np.zeros((columns, columns), order="F")
    for block in blocks:
        append_rows(triangle, block)
        del block  # or two blocks would be held while the next one is made
    return merged_factor(triangle, comm)


def merged_factor(triangle: Floats, comm: MPI.Intracomm) -> Floats:
    """Overwrite each rank's Fortran-ordered `triangle` with the `triangular_factor` of all of them."""
    _merge_on_root(triangle, comm)
    triangle *= np.where(triangle.diagonal() < 0, -1.0, 1.0)[:, None]
    return broadcast(comm, triangle)


def append_rows(triangle: Floats, rows: Floats) -> None:
    """Overwrite the Fortran-ordered upper `triangle` (n, n) with R of the QR factorisation of [triangle; rows]."""
    for start in range(0, len(rows), TILE_ROWS):
        _eliminate(triangle, np.array(rows[start : start + TILE_ROWS], dtype=np.float64, order="F"))


def append_triangle(triangle: Floats, other: Floats) -> None:
    """`append_rows` for rows that are an upper triangle too. It may overwrite them."""
    _eliminate(triangle, np.asfortranarray(other), triangular=True)


def _merge_on_root(triangle: Floats, comm: MPI.Intracomm) -> None:
    """Leave on rank 0 the factor of all ranks' triangles, stacked."""
    distance = 1
    while distance < comm.size:
        if comm.rank & distance:
            send(comm, triangle, comm.rank - distance)
            return
        if comm.rank + distance < comm.size:
            append_triangle(triangle, receive(comm, np.empty_like(triangle), comm.rank + distance))
        distance *= 2


def _eliminate(triangle: Floats, below: Floats, *, triangular: bool = False) -> None:
    """Reflect `below` into `triangle`. Both are Fortran-ordered, and both are overwritten."""
    columns = len(triangle)
    if not np.isfinite(below).all():
        triangle.fill(np.nan)  # a BLAS may skip a product with zero, and lose the value
    elif columns:
        extent = min(below.shape)
        panel = min(columns, 8 if extent < 128 else 32 if extent < 1200 else WIDEST_PANEL)
        dtpqrt(columns if triangular else 0, panel, triangle, below, overwrite_a=True, overwrite_b=True)
