"""A number type whose arithmetic emits LLVM vector instructions.

Running an ordinary Python formula on `Lanes` leaves behind straight-line code that evaluates it for several edges,
cells or tangent directions at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

DOUBLE = ir.DoubleType()
INT32 = ir.IntType(32)
# Fused multiply-adds are allowed. Reassociation is not, and NaN keeps its meaning.
_FLAGS = ("contract", "nsz", "arcp")


def width_of(value: ir.Value) -> int:
    return int(value.type.count) if isinstance(value.type, ir.VectorType) else 1


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, picks: Sequence[int]) -> ir.Value:
    """Pick lanes from two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(INT32, len(picks)), [INT32(pick) for pick in picks])
    return builder.shuffle_vector(first, second, mask)


def _repeat(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * width)


def element_of(value: ir.Value) -> ir.Type:
    return value.type.element if isinstance(value.type, ir.VectorType) else value.type


def spread(builder: ir.IRBuilder, operand: Any, element: ir.Type, width: int) -> ir.Value:
    """A Python number or `Lanes` as an LLVM value of `width` lanes, repeating a scalar."""
    if not isinstance(operand, Lanes):
        scalar = element(float(operand))
        return scalar if width == 1 else ir.Constant(ir.VectorType(element, width), [scalar] * width)
    if width_of(operand.code) == width:
        return operand.code
    scalar = operand.code
    return _repeat(builder, builder.fptrunc(scalar, element) if scalar.type == DOUBLE else scalar, width)


class LaneLoop(ir.IRBuilder):
    """Writes a loop over the entities of a packet, inside which lanes hold the directions of a derivative.

    Arithmetic on the packet's values stays ahead of the loop, done once for all its entities. Where such a value meets
    a tangent it is parked on the stack, and the loop reads the lane of its current entity.
    """

    def __init__(self, outer: ir.IRBuilder, count: ir.Value) -> None:
        super().__init__(outer.append_basic_block("entity"))
        self._outer, self._count = outer, count
        self._adopted: dict[int, Lanes] = {}
        self.lane = self.phi(count.type)

    def adopt(self, operand: Any, element: ir.Type) -> Any:
        """The current entity's lane of a value from ahead of the loop. Any other operand is returned as it is."""
        if not isinstance(operand, Lanes) or operand.builder is self or width_of(operand.code) == 1:
            return operand
        if id(operand.code) not in self._adopted:
            outer, code = self._outer, operand.code
            truth = isinstance(element_of(code), ir.IntType)
            parked = ir.VectorType(INT32 if truth else element, width_of(code))
            slot = cgutils.alloca_once(outer, parked)
            outer.store(outer.sext(code, parked) if truth else outer.fptrunc(code, parked), slot)
            scalar = self.load(self.gep(self.bitcast(slot, parked.element.as_pointer()), [self.lane]))
            self._adopted[id(code)] = Lanes(self, self.icmp_signed("<", scalar, INT32(0)) if truth else scalar)
        return self._adopted[id(operand.code)]

    def close(self) -> None:
        """Join the loop to the code ahead of it, and let that code's builder go on after the loop."""
        outer, following = self._outer, self.add(self.lane, self._count.type(1))
        after = outer.append_basic_block("entities.done")
        self.lane.add_incoming(self._count.type(0), outer.block)
        self.lane.add_incoming(following, self.block)
        outer.branch(self.block)
        self.cbranch(self.icmp_signed("<", following, self._count), self.block, after)
        outer.position_at_end(after)


def _equals(operand: Any, constant: float) -> bool:
    return isinstance(operand, int | float) and operand == constant


class Lanes:
    """A floating-point number, or a vector of them, in the function that `builder` is writing.

    Python numbers and scalars mix with vectors by repetition. Adding 0 and multiplying by 0 or 1 emit nothing.
    Comparisons give `Lanes` of truth values, for `select`.
    """

    __slots__ = ("builder", "code")

    def __init__(self, builder: ir.IRBuilder, code: ir.Value) -> None:
        self.builder = builder
        self.code = code

    @staticmethod
    def _aligned(*operands: Any) -> tuple[ir.IRBuilder, list[ir.Value]]:
        """The operands in the type and the place of the leading one: a tangent if there is one, else the widest."""
        numbers = [x for x in operands if isinstance(x, Lanes)]
        lead = max(numbers[::-1], key=lambda x: (isinstance(x.builder, LaneLoop), width_of(x.code)))
        builder, element, width = lead.builder, element_of(lead.code), width_of(lead.code)
        element = getattr(builder, "precision", DOUBLE) if isinstance(element, ir.IntType) else element
        if isinstance(builder, LaneLoop):
            operands = tuple(builder.adopt(operand, element) for operand in operands)
        return builder, [spread(builder, operand, element, width) for operand in operands]

    def _emit(self, operation: str, left: Any, right: Any) -> Any:
        if not all(isinstance(operand, Lanes | int | float) for operand in (left, right)):
            return NotImplemented
        builder, operands = self._aligned(left, right)
        if operation in ("<", ">", "=="):
            return Lanes(builder, builder.fcmp_ordered(operation, *operands))
        return Lanes(builder, getattr(builder, operation)(*operands, flags=_FLAGS))

    def __add__(self, other: Any) -> Any:
        return self if _equals(other, 0) else self._emit("fadd", self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self if _equals(other, 0) else self._emit("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._emit("fsub", other, self)

    def __neg__(self) -> Any:
        return self._emit("fsub", -0.0, self)

    def __mul__(self, other: Any) -> Any:
        if _equals(other, 0):
            return 0.0
        return self if _equals(other, 1) else self._emit("fmul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._emit("fdiv", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._emit("fdiv", other, self)

    def __lt__(self, other: Any) -> Any:
        return self._emit("<", self, other)

    def __gt__(self, other: Any) -> Any:
        return self._emit(">", self, other)

    def is_zero(self) -> Any:
        return self._emit("==", self, 0.0)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a computed value: use where()")

    def select(self, chosen: Any, otherwise: Any) -> Lanes:
        """`chosen` in the lanes where this truth value holds, `otherwise` in the rest."""
        builder, operands = self._aligned(self, chosen, otherwise)
        return Lanes(builder, builder.select(*operands))

    def call(self, name: str, *others: Any) -> Lanes:
        """Apply one of LLVM's floating-point intrinsics, such as `sqrt`, lane by lane."""
        operands = self._aligned(self, *others)[1]
        width, kind = width_of(self.code), self.code.type
        symbol = f"llvm.{name}.{f'v{width}' * (width > 1)}{element_of(self.code).intrinsic_name}"
        module = self.builder.module
        function = module.globals.get(symbol) or ir.Function(
            module, ir.FunctionType(kind, [kind] * len(operands)), symbol
        )
        return Lanes(self.builder, self.builder.call(function, operands))

    def inverse_root(self, degree: int) -> Lanes:
        """x^(-1 / degree) for x > 0, by Newton's method, since `pow` takes one lane at a time.

        A number's bits are nearly linear in its logarithm, which gives a first guess within 4%.
        """
        builder, single = self.builder, element_of(self.code) != DOUBLE
        integer, mantissa, bias = (INT32, 2**23, 127) if single else (ir.IntType(64), 2**52, 1023)
        kind = integer if (width := width_of(self.code)) == 1 else ir.VectorType(integer, width)
        bits = Lanes(builder, builder.sitofp(builder.bitcast(self.code, kind), self.code.type))
        guess = (1.0 + 1.0 / degree) * (bias - 0.045) * mantissa - bits * (1.0 / degree)
        root = Lanes(builder, builder.bitcast(builder.fptosi(guess.code, kind), self.code.type))
        for _ in range(3 if single else 5):
            root = root + root * ((1.0 - self * math.prod([root] * degree)) * (1.0 / degree))
        return root
