"""A sparse difference operator applied to many columns at once, and a linear map of some rows of its result."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from romflow.arrays import Floats, Ints, compact
from romflow.simd.functions import Vector, vector
from romflow.simd.kernels import sweep
from romflow.simd.memory import INDEX, advance, load, load_index, store

# Three sums of this many bytes still fit in the vector registers.
_CHUNK_BYTES = 128


class Stencil(NamedTuple):
    """out[i, d] = sum over the neighbours j of i of weights[ij, d] (field[j] - field[i]), in compressed rows.

    It is linear, so the same operator serves values and tangents.
    """

    starts: Ints  #: (rows + 1,) int32
    neighbours: Ints  #: (entries,) int32
    weights: Floats  #: (entries, d)

    def apply(self, field: Floats, out: Floats) -> None:
        """Differentiate the first `columns` of `field` (nodes, fields, ...) into `out` (>= rows, d, columns, ...)."""
        stride, columns = math.prod(field.shape[1:]), math.prod(out.shape[2:])
        _kernel(self.weights.shape[1], stride, columns, out.dtype.char)(
            len(self.starts) - 1, self.starts, self.neighbours, self.weights, field.ravel(), out.ravel()
        )

    def transpose(self, field: Floats, results: Floats) -> None:
        """Add the transposed operator times `results` (>= rows, d, columns) to the first `columns` of `field`."""
        _transposed_kernel(self.weights.shape[1], field.shape[1], results.shape[2])(
            len(self.starts) - 1, self.starts, self.neighbours, self.weights, field.ravel(), results.ravel()
        )


@functools.cache
def _kernel(directions: int, stride: int, columns: int, precision: str) -> Callable[..., None]:
    most = _CHUNK_BYTES // np.dtype(precision).itemsize
    lanes = columns if columns <= most else math.gcd(columns, most)

    def write(builder: ir.IRBuilder, row: ir.Value, *arrays: ir.Value) -> None:
        starts, neighbours, weights, field, out = arrays
        first, last = (load_index(builder, advance(builder, starts, row), k) for k in (0, 1))
        slots = [cgutils.alloca_once(builder, ir.VectorType(out.type.pointee, lanes)) for _ in range(directions)]
        sums = [builder.bitcast(slot, out.type) for slot in slots]
        with cgutils.for_range(builder, INDEX(columns // lanes)) as chunk:
            part = advance(builder, field, chunk.index, lanes)
            centre = load(builder, advance(builder, part, row, stride), lanes)
            for total in sums:
                store(builder, total, 0.0, lanes, accumulate=False)
            with cgutils.for_range(builder, last, start=first) as entry:
                neighbour = load_index(builder, neighbours, entry.index)
                difference = load(builder, advance(builder, part, neighbour, stride), lanes) - centre
                weight = advance(builder, weights, entry.index, directions)
                for d, total in enumerate(sums):
                    store(builder, total, load(builder, advance(builder, weight, d), 1) * difference, lanes, True)
            target = advance(builder, advance(builder, out, row, directions * columns), chunk.index, lanes)
            for d, total in enumerate(sums):
                store(builder, advance(builder, target, d, columns), load(builder, total, lanes), lanes, False)

    return sweep(f"stencil {directions} {stride} {columns} {precision}", write)


@functools.cache
def _transposed_kernel(directions: int, stride: int, columns: int) -> Callable[..., None]:
    def write(builder: ir.IRBuilder, row: ir.Value, *arrays: ir.Value) -> None:
        starts, neighbours, weights, field, results = arrays
        first, last = (load_index(builder, advance(builder, starts, row), k) for k in (0, 1))
        own = advance(builder, results, row, directions * columns)
        given = [load(builder, advance(builder, own, d, columns), columns) for d in range(directions)]
        with cgutils.for_range(builder, last, start=first) as entry:
            weight = advance(builder, weights, entry.index, directions)
            share = sum(load(builder, advance(builder, weight, d), 1) * given[d] for d in range(directions))
            for node, term in ((load_index(builder, neighbours, entry.index), share), (row, -share)):
                store(builder, advance(builder, field, node, stride), term, columns, accumulate=True)

    return sweep(f"transposed stencil {directions} {stride} {columns}", write)


class RowMap:
    """field[i] = formula(field[i], data[k]) for each i = rows[k]. The formula is linear in the row, a matrix."""

    def __init__(self, formula: Callable[[Vector, Vector], Vector], rows: Ints, data: Floats) -> None:
        self._formula, self._rows, self._data = (
            formula,
            compact(rows, np.int32),
            {"d": compact(data), "f": compact(data, np.float32)},
        )

    def apply(self, field: Floats) -> None:
        """In place. The field may have a last axis of directions."""
        if len(self._rows):
            data = self._data[field.dtype.char]
            kernel = _map_kernel(self._formula, field.shape[1:], data.shape[1:], field.dtype.char)
            kernel(len(self._rows), self._rows, data.ravel(), field.ravel())


@functools.cache
def _map_kernel(
    formula: Callable[[Vector, Vector], Vector], row_shape: tuple[int, ...], shape: tuple[int, ...], precision: str
) -> Callable[..., None]:
    count, lanes, size = math.prod(row_shape[:2]), math.prod(row_shape[2:]), math.prod(shape)

    def write(builder: ir.IRBuilder, item: ir.Value, rows: ir.Value, data: ir.Value, field: ir.Value) -> None:
        own, row = (
            advance(builder, data, item, size),
            advance(builder, field, load_index(builder, rows, item), count * lanes),
        )
        given = vector(load(builder, advance(builder, own, k), 1) for k in range(size)).reshape(shape)
        places = [advance(builder, row, k, lanes) for k in range(count)]
        results = formula(vector(load(builder, place, lanes) for place in places).reshape(row_shape[:2]), given)
        for place, result in zip(places, results.ravel(), strict=True):
            store(builder, place, result, lanes, accumulate=False)

    return sweep(f"row map {formula.__module__}.{formula.__qualname__} {row_shape} {shape} {precision}", write)
