"""The five Numba kernels that are made from one pointwise formula.

| Kernel | The tangents' lanes run over | Gives |
|---|---|---|
| `value` | | the formula's result |
| `tangent` | entities | its derivative in one direction; in single precision its values are single too |
| `panel` | directions | its derivatives in several directions |
| `matrix` | a node's unknowns | its Jacobian, block by block |
| `transpose` | entities | the product of its transposed Jacobian with one vector |

The values' lanes always run over entities.
Each is a Numba loop around an intrinsic. The intrinsic's code is written by running the formula on `Lanes`.
"""

import functools
import math
import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Literal, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from romflow.simd.cache import specialised
from romflow.simd.dual import Dual, tangent_of
from romflow.simd.functions import Vector, vector
from romflow.simd.lanes import DOUBLE, INT32, LaneLoop, Lanes
from romflow.simd.memory import INDEX, PACKET, advance, gather, load, load_index, scatter, store
from romflow.simd.tape import Tape

Kind = Literal["value", "tangent", "panel", "matrix", "transpose"]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]
#: [field][node of the entity][component]
_Numbers = list[list[list[Any]]]
# Flush-to-zero and denormals-are-zero in the MXCSR register.
_FLUSH_BITS = 0x8040


class Form(NamedTuple):
    """All that a kernel's code depends on. See `Loop`."""

    formula: Callable[..., Sequence[Vector]]
    options: Any
    constants: type
    arity: int
    geometry: Shapes
    fields: Shapes
    accumulate: bool


class _Arguments(NamedTuple):
    """A kernel's arguments as LLVM values; arrays are pointers to their data."""

    packet: ir.Value
    count: ir.Value
    rows: ir.Value
    nodes: ir.Value
    geometry: ir.Value
    constants: list[ir.Value]
    values: list[ir.Value]
    tangents: list[ir.Value]
    out: ir.Value
    positions: ir.Value


class _Writer:
    """Writes the body of one kernel, for a packet of entities."""

    def __init__(self, form: Form, builder: ir.IRBuilder, arguments: _Arguments) -> None:
        self.form, self.builder, self.arguments = form, builder, arguments
        self.sizes = [math.prod(shape) for _, shape in form.fields]
        builder.precision = arguments.geometry.type.pointee
        width = PACKET if builder.precision == DOUBLE else 2 * PACKET
        self.first = builder.mul(arguments.packet, INDEX(width))
        self.table = advance(builder, arguments.nodes, arguments.packet, form.arity * width)
        self.nodes = [
            [load_index(builder, self.table, slot * width + k) for k in range(width)] for slot in range(form.arity)
        ]
        size = sum(math.prod(shape) for _, shape in form.geometry)
        geometry = advance(builder, arguments.geometry, arguments.packet, size * width)
        numbers = (load(builder, advance(builder, geometry, k, width), width) for k in range(size))
        self.geometry = {
            name: vector(next(numbers) for _ in range(math.prod(shape))).reshape(shape)[()]
            for name, shape in form.geometry
        }
        self.values = self._gather(arguments.values)

    def _gather(self, arrays: list[ir.Value]) -> _Numbers:
        builder = self.builder
        return [
            [gather(builder, [advance(builder, array, node, size) for node in nodes], size) for nodes in self.nodes]
            for array, size in zip(arrays, self.sizes, strict=True)
        ]

    def _evaluate(self, tangents: _Numbers | None = None, only: int | None = None) -> Sequence[Vector]:
        """Run the formula, with `tangents` on every slot or on `only` one."""
        form, fields = self.form, {}
        for field, (name, shape) in enumerate(form.fields):
            numbers: list[Any] = []
            for slot, values in enumerate(self.values[field]):
                if tangents is None or only not in (None, slot):
                    numbers += values
                else:
                    numbers += map(Dual, values, tangents[field][slot])
            fields[name] = vector(numbers).reshape(form.arity, *shape)
        constants = form.constants(*(Lanes(self.builder, code) for code in self.arguments.constants))
        return form.formula(form.options, constants, **fields, **self.geometry)

    def _target(self, builder: ir.IRBuilder, node: ir.Value, lane: ir.Value) -> ir.Value:
        """The row that takes a result: the spare last row, for sums that nobody wants and for padding."""
        if not self.form.accumulate:
            return node
        arguments = self.arguments
        real = builder.icmp_signed("<", builder.add(self.first, lane), arguments.count)
        return builder.select(builder.and_(builder.icmp_signed("<", node, arguments.rows), real), node, arguments.rows)

    def _result_rows(self, nodes: list[ir.Value], size: int) -> list[ir.Value]:
        targets = [self._target(self.builder, node, INDEX(lane)) for lane, node in enumerate(nodes)]
        return [advance(self.builder, self.arguments.out, target, size) for target in targets]

    def _scatter(self, results: Sequence[Sequence[Any]]) -> None:
        for nodes, result in zip(self.nodes, results, strict=False):
            scatter(self.builder, self._result_rows(nodes, len(result)), result, self.form.accumulate)

    def _each_entity(self, lanes: int) -> tuple[LaneLoop, list[ir.Value], _Numbers]:
        """Open a loop over the packet. Gives the entity's nodes, and its tangents with `lanes` directions each."""
        builder = self.builder
        left = builder.sub(self.arguments.count, self.first)
        loop = LaneLoop(builder, builder.select(builder.icmp_signed("<", left, INDEX(PACKET)), left, INDEX(PACKET)))
        nodes = [load_index(loop, advance(loop, self.table, loop.lane), k * PACKET) for k in range(self.form.arity)]
        tangents = [
            [
                [
                    load(loop, advance(loop, advance(loop, array, node, size * lanes), k, lanes), lanes)
                    for k in range(size)
                ]
                for node in nodes
            ]
            for array, size in zip(self.arguments.tangents, self.sizes, strict=True)
        ]
        return loop, nodes, tangents

    def _store_tangents(self, loop: LaneLoop, row: ir.Value, result: Vector, lanes: int) -> None:
        start = advance(loop, self.arguments.out, row, len(result) * lanes)
        for k, number in enumerate(result):
            store(loop, advance(loop, start, k, lanes), tangent_of(number), lanes, self.form.accumulate)

    def value(self, lanes: int) -> None:
        self._scatter([list(result) for result in self._evaluate()])

    def tangent(self, lanes: int) -> None:
        results = self._evaluate(self._gather(self.arguments.tangents))
        self._scatter([[tangent_of(number) for number in result] for result in results])

    def panel(self, lanes: int) -> None:
        loop, nodes, tangents = self._each_entity(lanes)
        for node, result in zip(nodes, self._evaluate(tangents), strict=False):
            self._store_tangents(loop, self._target(loop, node, loop.lane), result, lanes)
        loop.close()

    def matrix(self, lanes: int) -> None:
        arity = self.form.arity
        loop, _, seeds = self._each_entity(lanes)
        positions = advance(loop, self.arguments.positions, loop.add(self.first, loop.lane), arity * arity)
        for column in range(arity):
            for row, result in enumerate(self._evaluate(seeds, only=column)):
                self._store_tangents(loop, load_index(loop, positions, row * arity + column), result, lanes)
        loop.close()

    def transpose(self, lanes: int) -> None:
        """The roles are reversed: it reads the results' cotangents from `out`, and adds the fields' to `tangents`."""
        builder, arguments, tape = self.builder, self.arguments, Tape()
        inputs = [[[tape.record() for _ in node] for node in field] for field in self.values]
        left = Lanes(builder, builder.sitofp(builder.sub(arguments.count, self.first), DOUBLE))
        real = Lanes(builder, ir.Constant(ir.VectorType(DOUBLE, PACKET), list(map(float, range(PACKET))))) < left
        outputs: list[tuple[Any, Any]] = []
        for nodes, result in zip(self.nodes, self._evaluate(inputs), strict=False):
            given = gather(builder, self._result_rows(nodes, len(result)), len(result))
            # Padding repeats the last entity, which must count once. A sum's padding reads the spare row's zeros.
            given = given if self.form.accumulate else [real.select(number, 0.0) for number in given]
            outputs += zip(map(tangent_of, result), given, strict=True)
        cotangents = tape.transpose(outputs)
        for array, size, field in zip(arguments.tangents, self.sizes, inputs, strict=True):
            for nodes, numbers in zip(self.nodes, field, strict=True):
                rows = [advance(builder, array, node, size) for node in nodes]
                scatter(builder, rows, [cotangents[number.index] for number in numbers], accumulate=True)


def _unpack(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
    """An intrinsic's argument as plain LLVM values: an array as its data pointer, a tuple as a list."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.BaseTuple):
        parts: Any = kind
        return [_unpack(context, builder, part, builder.extract_value(value, k)) for k, part in enumerate(parts)]
    return value


def emitted(write: Callable[..., None]) -> Any:
    """A function of one tuple that Numba code can call. `write(builder, *the tuple's items)` emits its body."""

    def define(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
            write(builder, *_unpack(context, builder, arguments, values[0]))
            return context.get_dummy_value()

        return types.none(arguments), generate

    return intrinsic(define)


_body: Any = None


def _sweep(items: int, *arguments: Any) -> None:
    for item in range(items):
        _body((item, arguments))


@contextmanager
def _without_subnormals(builder: ir.IRBuilder) -> Iterator[None]:
    """Between the loads and the stores emitted within, x86 takes subnormal numbers, which are slow, as zero."""
    if platform.machine() != "x86_64":
        yield
        return

    def transfer(name: str, slot: ir.Value) -> None:
        byte = ir.IntType(8).as_pointer()
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), [byte]), name)
        builder.call(function, [builder.bitcast(slot, byte)])

    usual, flushing = cgutils.alloca_once(builder, INT32), cgutils.alloca_once(builder, INT32)
    transfer("llvm.x86.sse.stmxcsr", usual)
    builder.store(builder.or_(builder.load(usual), INT32(_FLUSH_BITS)), flushing)
    transfer("llvm.x86.sse.ldmxcsr", flushing)
    yield
    transfer("llvm.x86.sse.ldmxcsr", usual)


def sweep(variant: str, write: Callable[..., None]) -> Callable[..., None]:
    """A compiled `kernel(items, *arguments)`, whose body `write(builder, item, *arguments)` emits."""
    return specialised(_sweep, variant, _body=emitted(lambda builder, item, rest: write(builder, item, *rest)))


@functools.cache
def kernel(form: Form, kind: Kind, lanes: int, precision: str) -> Callable[..., None]:
    """The kernel of one kind for a form. Its arguments are the number of packets, then those of `_Arguments`.

    `lanes` is the number of directions of a `panel` or `matrix` kernel, and `precision` the dtype of its tangents.
    """

    def write(builder: ir.IRBuilder, *arguments: Any) -> None:
        with _without_subnormals(builder) if (kind, precision) == ("tangent", "f") else nullcontext():
            getattr(_Writer(form, builder, _Arguments(*arguments)), kind)(lanes)

    return sweep(f"{form.formula.__module__}.{form.formula.__qualname__} {form[1:]} {kind} {lanes} {precision}", write)
