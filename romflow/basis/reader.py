"""Passes over a rank's rows of the snapshots, within a memory budget."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from mpi4py import MPI

from romflow.arrays import Floats
from romflow.basis.tsqr import TILE_ROWS
from romflow.errors import InputError, RomflowError

# A block is counted three times: itself, the copy that is being factorised, and what its source needs to make it.
BLOCK_COPIES = 3


class Rows(Protocol):
    """A rank's rows of a matrix that may be too large for memory. A two-dimensional array is one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(local rows, snapshots)."""

    def __getitem__(self, rows: slice, /) -> Floats:
        """The consecutive `rows`, (rows, snapshots), in either order of storage."""


class Reader:
    """Reads `source` once if it fits into `memory` bytes, and otherwise once for each pass.

    Sizes are counted in float64 items. `reserved` is the number of them that the caller needs for itself.
    """

    def __init__(self, source: Rows, memory: int | None) -> None:
        self.rows, self.columns = source.shape
        self.budget = math.inf if memory is None else memory // 8
        self._source = source
        self._held: Floats | None = None
        self._failure: RomflowError | None = None

    def fits(self, reserved: int) -> bool:
        """Whether all rows can be held at once, with room to work on one tile of them."""
        tile = min(self.rows, TILE_ROWS)
        return (self.rows + (BLOCK_COPIES - 1) * tile) * self.columns + reserved <= self.budget

    def make_room(self, reserved: int) -> None:
        """Let go of the rows that are held, if they no longer fit."""
        if not self.fits(reserved):
            self._held = None

    def blocks(self, reserved: int) -> Iterator[Floats]:
        """One pass over the rows, which are kept for the next if they fit.

        A failure to read ends the pass early, so that the ranks stay in step. Call `check` afterwards.
        """
        try:
            if self.rows == 0:
                return
            if self._held is None and self.fits(reserved):
                self._held = self._source[0 : self.rows]
            if self._held is not None:
                yield self._held
                return
            step = int(min(self.rows, (self.budget - reserved) / (BLOCK_COPIES * self.columns)))
            for start in range(0, self.rows, step):
                yield self._source[start : min(start + step, self.rows)]
        except RomflowError as error:
            self._failure = error
        except OSError as error:
            self._failure = InputError(f"cannot read the snapshots: {error}")

    def copy_into(self, target: Floats, reserved: int, comm: MPI.Intracomm) -> None:
        """Fill `target` (local rows, snapshots) in one pass. Collective."""
        start = 0
        for block in self.blocks(reserved):
            target[start : start + len(block)] = block
            start += len(block)
        self.check(comm)

    def times(self, matrix: Floats, reserved: int, comm: MPI.Intracomm) -> Floats:
        """The rows times `matrix` (snapshots, k), in C order, in one pass. Collective."""
        self.make_room(reserved)
        product = np.empty((self.rows, matrix.shape[1]))
        start = 0
        for block in self.blocks(reserved):
            np.matmul(block, matrix, out=product[start : start + len(block)])
            start += len(block)
            del block  # or two blocks would be held while the next one is read
        self.check(comm)
        return product

    def check(self, comm: MPI.Intracomm) -> None:
        """Raise on all ranks the first failure to read that any has met."""
        for failure in comm.allgather(self._failure):
            if failure is not None:
                raise failure
