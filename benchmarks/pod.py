"""Time the POD against LAPACK's thin SVD on one core, and measure its memory against a budget.

python benchmarks/pod.py [--rows 200000] [--snapshots 500] [--modes 100]
"""

import argparse
import time
import tracemalloc

import numpy as np
import scipy.linalg
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from romflow.arrays import Floats
from romflow.basis.pod import pod


class Stored:
    """Snapshots that, like those in a file, are copied into new memory whenever they are read."""

    def __init__(self, matrix: Floats) -> None:
        self.shape = matrix.shape
        self.rows_read = 0
        self._matrix = matrix

    def __getitem__(self, rows: slice) -> Floats:
        block = np.array(self._matrix[rows], order="F")
        self.rows_read += len(block)
        return block


def graded_snapshots(rows: int, snapshots: int) -> Floats:
    """Unit columns, in Fortran order, with singular values that fall by twelve orders of magnitude."""
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.standard_normal((snapshots, snapshots)))[0] * np.logspace(0, -12, snapshots)
    matrix = (mixing @ random.standard_normal((snapshots, rows))).T
    matrix /= np.linalg.norm(matrix, axis=0)
    return matrix


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--snapshots", type=int, default=500)
    parser.add_argument("--modes", type=int, default=100)
    options = parser.parse_args()
    matrix = graded_snapshots(options.rows, options.snapshots)
    print(f"{options.rows} x {options.snapshots} ({matrix.nbytes / 1e6:.0f} MB), {options.modes} modes, CPU time")

    start = time.process_time()
    values = scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)[1]
    lapack = time.process_time() - start
    print(f"LAPACK's thin SVD  {lapack:6.2f} s")

    start = time.process_time()
    result = pod(matrix, MPI.COMM_SELF, modes=options.modes)
    seconds = time.process_time() - start
    print(f"POD in memory      {seconds:6.2f} s, {lapack / seconds:.2f} times faster")
    print(f"  singular values within {np.abs(result.singular_values - values).max() / values[0]:.1e} sigma_1")
    print(f"  orthonormal to {np.abs(result.basis.T @ result.basis - np.eye(result.basis.shape[1])).max():.1e}")

    stored, budget = Stored(matrix), matrix.nbytes // 4
    tracemalloc.start()
    start = time.process_time()
    result = pod(stored, MPI.COMM_SELF, modes=options.modes, memory=budget)
    seconds = time.process_time() - start
    peak = tracemalloc.get_traced_memory()[1]
    print(f"POD streamed       {seconds:6.2f} s, {stored.rows_read / options.rows:.0f} passes")
    print(f"  peak {peak / 1e6:.0f} MB of a budget of {budget / 1e6:.0f} MB, basis {result.basis.nbytes / 1e6:.0f} MB")
    print(f"  singular values within {np.abs(result.singular_values - values).max() / values[0]:.1e} sigma_1")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
