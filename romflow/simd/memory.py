"""Emitting the loads and stores between row-major arrays and lanes."""

from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir

from romflow.simd.lanes import DOUBLE, INT32, Lanes, shuffle, spread, width_of

#: The edges or cells that one instruction handles in double precision, and twice as many in single. LLVM splits the
#: vectors on narrower processors.
PACKET = 8 if binding.get_host_cpu_features().get("avx512f") else 4
INDEX = ir.IntType(64)


def advance(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value | int, stride: int = 1) -> ir.Value:
    """The address of `pointer[index * stride]`."""
    offset = INDEX(index * stride) if isinstance(index, int) else builder.mul(index, INDEX(stride))
    return builder.gep(pointer, [offset], inbounds=True)


def _as_vector(builder: ir.IRBuilder, pointer: ir.Value, width: int) -> ir.Value:
    return pointer if width == 1 else builder.bitcast(pointer, ir.VectorType(pointer.type.pointee, width).as_pointer())


def load(builder: ir.IRBuilder, pointer: ir.Value, width: int) -> Lanes:
    """`width` consecutive numbers."""
    return Lanes(builder, builder.load(_as_vector(builder, pointer, width), align=4))


def load_index(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value | int) -> ir.Value:
    """One entry of an array of 32-bit indices."""
    return builder.sext(builder.load(advance(builder, pointer, index)), INDEX)


def store(builder: ir.IRBuilder, pointer: ir.Value, number: Any, width: int, accumulate: bool) -> None:
    """Write `width` consecutive numbers, or add to them."""
    if accumulate:
        if not isinstance(number, Lanes) and number == 0:
            return
        number = load(builder, pointer, width) + number
    builder.store(spread(builder, number, pointer.type.pointee, width), _as_vector(builder, pointer, width), align=4)


def _chunk(pointer: ir.Value) -> int:
    """The numbers in 16 bytes. Shuffles within such a chunk of a vector are the cheap ones."""
    return 2 if pointer.type.pointee == DOUBLE else 4


def _transposed(builder: ir.IRBuilder, vectors: list[ir.Value]) -> list[ir.Value]:
    """Two or four vectors of chunks of that size, with each square of chunks transposed."""
    size, width = len(vectors), width_of(vectors[0])

    def mixed(a: ir.Value, b: ir.Value, pattern: list[int]) -> ir.Value:
        picks = [start + k % size + width * (k // size) for start in range(0, width, size) for k in pattern]
        return shuffle(builder, a, b, picks)

    if size == 2:
        return [mixed(*vectors, [0, 2]), mixed(*vectors, [1, 3])]  # type: ignore[call-arg]
    halves = [[mixed(vectors[k], vectors[k + 1], each) for k in (0, 2)] for each in ([0, 4, 1, 5], [2, 6, 3, 7])]
    return [mixed(a, b, each) for a, b in halves for each in ([0, 1, 4, 5], [2, 3, 6, 7])]


def _joined(builder: ir.IRBuilder, parts: list[ir.Value]) -> ir.Value:
    while len(parts) > 1:
        parts = [shuffle(builder, a, b, range(2 * width_of(a))) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def gather(builder: ir.IRBuilder, rows: Sequence[ir.Value], columns: int) -> list[Lanes]:
    """Transpose some rows into one vector per column, a chunk at a time. Unused columns cost nothing."""
    size, result = _chunk(rows[0]), []
    if columns < size:
        for column in range(columns):
            code = ir.Constant(ir.VectorType(rows[0].type.pointee, len(rows)), ir.Undefined)
            for lane, row in enumerate(rows):
                code = builder.insert_element(code, load(builder, advance(builder, row, column), 1).code, INT32(lane))
            result.append(code)
    while len(result) < columns:
        # The last chunk overlaps the one before it, so that it stays within the row.
        first = min(len(result), columns - size)
        chunks = [load(builder, advance(builder, row, first), size).code for row in rows]
        result += _transposed(builder, [_joined(builder, chunks[k::size]) for k in range(size)])[len(result) - first :]
    return [Lanes(builder, code) for code in result]


def scatter(builder: ir.IRBuilder, rows: Sequence[ir.Value], columns: Sequence[Any], accumulate: bool) -> None:
    """The reverse of `gather`. Lanes are written one after another, so they may share a row."""
    size = _chunk(rows[0])
    for first in range(0, len(columns), size):
        own = list(columns[first : first + size])
        if accumulate and all(not isinstance(each, Lanes) and each == 0 for each in own):
            continue
        vectors = [
            spread(builder, each, rows[0].type.pointee, len(rows)) for each in own + own[-1:] * (size - len(own))
        ]
        squares = _transposed(builder, vectors)
        for lane, row in enumerate(rows):
            square, start = squares[lane % size], lane - lane % size
            if len(own) == 1:
                piece = builder.extract_element(vectors[0], INT32(lane))
            else:
                piece = shuffle(builder, square, square, range(start, start + len(own)))
            store(builder, advance(builder, row, first), Lanes(builder, piece), len(own), accumulate)
