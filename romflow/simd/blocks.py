"""Products of the small square blocks of a sparse matrix."""

import functools
from collections.abc import Callable

from llvmlite import ir
from numba.core import cgutils

from romflow.arrays import Floats, Ints
from romflow.simd.kernels import sweep
from romflow.simd.memory import advance, load, load_index, store


def multiply_rows(factors: Floats, starts: Ints, blocks: Floats) -> None:
    """Multiply the blocks `starts[i]:starts[i + 1]` from the left by `factors[i]`, in place."""
    _kernel(blocks.shape[1], blocks.dtype.char)(len(factors), factors.ravel(), starts, blocks.ravel())


@functools.cache
def _kernel(size: int, precision: str) -> Callable[..., None]:
    def write(builder: ir.IRBuilder, row: ir.Value, factors: ir.Value, starts: ir.Value, blocks: ir.Value) -> None:
        first, last = (load_index(builder, advance(builder, starts, row), k) for k in (0, 1))
        factor = advance(builder, factors, row, size * size)
        with cgutils.for_range(builder, last, start=first) as entry:
            lines = [advance(builder, advance(builder, blocks, entry.index, size * size), k, size) for k in range(size)]
            old = [load(builder, line, size) for line in lines]
            for i, line in enumerate(lines):
                product = sum(load(builder, advance(builder, factor, i * size + k), 1) * old[k] for k in range(size))
                store(builder, line, product, size, accumulate=False)

    return sweep(f"multiply rows {size} {precision}", write)
