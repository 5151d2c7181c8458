"""Explicit vectors of eight doubles for kernels.

A recurrence across eight lines defeats the loop vectoriser, so the hot kernels say what they mean. LLVM maps these
vectors onto whatever the CPU has. Positions are flat offsets from an array's first element and are not checked.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_QUAD = ir.VectorType(_DOUBLE, 4)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, pointee: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset], inbounds=True), pointee.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float64), lambda context, builder, signature, args: _broadcast(builder, args[0])


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], _VECTOR), align=8)

    return _vector(array, types.intp), generate


@intrinsic
def item(typing: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index that `array[offset]` makes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], _DOUBLE))

    return types.float64(array, types.intp), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line that will be needed later. A position outside the array is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        line, word = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [line.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [line, word(0), word(2), word(1)])  # to read, into the outer caches, as data

    return types.void(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], _VECTOR), align=8)

    return types.void(array, types.intp, _vector), generate


def _transpose_whole(context: Any, builder: Any, source: Any, target: Any, args: Any) -> None:
    """Three rounds of swaps, for a CPU whose registers each hold a row."""

    def at(kind: Any, array: Any, base: Any, row: int) -> Any:
        return _address(context, builder, kind, array, builder.add(base, base.type(row * LANES)), _VECTOR)

    rows = [builder.load(at(source, args[0], args[1], row), align=8) for row in range(LANES)]
    for bit in (1, 2, 4):
        low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        picks = low, [pick + bit for pick in low]
        rows = [_shuffle(builder, rows[n & ~bit], rows[n | bit], picks[bool(n & bit)]) for n in range(LANES)]
    for row, values in enumerate(rows):
        builder.store(values, at(target, args[2], args[3], row), align=8)


def _transpose_quarters(context: Any, builder: Any, source: Any, target: Any, args: Any) -> None:
    """Four 4 x 4 transposes, which need few registers."""

    def at(kind: Any, array: Any, base: Any, row: int, column: int) -> Any:
        return _address(context, builder, kind, array, builder.add(base, base.type(row * LANES + column)), _QUAD)

    for row in (0, 4):
        for column in (0, 4):
            a, b, c, d = (builder.load(at(source, args[0], args[1], row + n, column), align=8) for n in range(4))
            pairs = [[_shuffle(builder, *two, [odd, odd + 4, odd + 2, odd + 6]) for two in ((a, b), (c, d))]
                     for odd in (0, 1)]  # fmt: skip
            for n in range(4):
                line = _shuffle(builder, pairs[n % 2][0], pairs[n % 2][1], [2, 3, 6, 7] if n > 1 else [0, 1, 4, 5])
                builder.store(line, at(target, args[2], args[3], column + n, row), align=8)


@intrinsic
def transpose(typing: Any, source: Any, start: Any, target: Any, to: Any) -> Any:
    """Write the transpose of the 8 x 8 block at `start` to the block at `to`. Both blocks are contiguous."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        wide = "+avx512f" in context.codegen().magic_tuple()[2]
        (_transpose_whole if wide else _transpose_quarters)(context, builder, source, target, args)

    return types.void(source, types.intp, target, types.intp), generate


def _binary(instruction: str) -> Any:
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = (_broadcast(builder, value) for value in args)
            if instruction in ("<", ">"):
                return builder.select(builder.fcmp_ordered(instruction, b, a), b, a)
            return getattr(builder, instruction)(a, b, flags=("contract",))

        return _vector(*(kind if kind == _vector else types.float64 for kind in (left, right))), generate

    return intrinsic(operation)


# The larger of each pair. A NaN in the first operand comes through, so that a failed solve cannot hide in a payoff.
maximum = _binary(">")
minimum = _binary("<")


def _install(symbols: tuple[Any, ...], operation: Any) -> None:
    def select(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if _vector in (left, right) else None

    for symbol in symbols:
        overload(symbol)(select)


_install((operator.add, operator.iadd), _binary("fadd"))
_install((operator.sub, operator.isub), _binary("fsub"))
_install((operator.mul, operator.imul), _binary("fmul"))
_install((operator.truediv,), _binary("fdiv"))
