"""Explicit vectors of doubles for kernels.

A recurrence across eight lines defeats the loop vectoriser, so the hot kernels say what they mean. A vector has `LANES`
numbers on any CPU; where that takes two registers, the halves hide each other's latency. A *narrow* vector has `WIDTH`
and fills one register, for loops that keep many at hand. A *window* is a tuple of vectors or numbers, which stays in
registers. Memory is an array or a `pointer`, and a flat offset that is not checked.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 8 if "+avx512f" in _FEATURES else 4
STACK_VECTORS = 216
_DOUBLE = ir.DoubleType()


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector{lanes}")


_vector, _narrow = _VectorType(LANES), _VectorType(WIDTH)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.lanes))


def _address(context: Any, builder: Any, kind: Any, memory: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, memory).data if isinstance(kind, types.Array) else memory
    return builder.gep(data, [offset])


def _read(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=8)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=8)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.Constant(ir.VectorType(_DOUBLE, lanes), ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * lanes)


def _add_product(builder: Any, total: Any, weight: Any, vector: Any) -> Any:
    product = builder.fmul(_broadcast(builder, weight, vector.type.count), vector, flags=("contract",))
    return builder.fadd(product, total, flags=("contract",))


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float64), lambda context, builder, signature, args: _broadcast(builder, args[0], LANES)


@intrinsic
def pointer(typing: Any, memory: Any, offset: Any) -> Any:
    """The memory from `offset` on. It costs a kernel one argument, where an array costs nine."""
    signature = types.CPointer(types.float64)(memory, types.intp)
    return signature, lambda context, builder, signature, args: _address(context, builder, memory, *args)


def _loader(kind: Any) -> Any:
    def load(typing: Any, memory: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _read(builder, _address(context, builder, memory, *args), context.get_value_type(kind))

        return kind(memory, types.intp), generate

    return intrinsic(load)


def _window_loader(kind: Any) -> Any:
    def load_window(typing: Any, like: Any, memory: Any, offset: Any, stride: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = _address(context, builder, memory, args[1], args[2])
            places = (builder.gep(first, [builder.mul(args[3], args[3].type(n))]) for n in range(len(like)))
            return cgutils.pack_array(builder, [_read(builder, at, context.get_value_type(kind)) for at in places])

        return types.UniTuple(kind, len(like))(like, memory, types.intp, types.intp), generate

    return intrinsic(load_window)


# Of (memory, offset). `item` is one number, without the test for a negative index that `array[offset]` makes.
load, load_narrow, item = _loader(_vector), _loader(_narrow), _loader(types.float64)
# Of (like, memory, offset, stride): as many narrow vectors, or numbers, as the tuple `like` is long.
load_window, items = _window_loader(_narrow), _window_loader(types.float64)


@intrinsic
def store(typing: Any, memory: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, _address(context, builder, memory, args[0], args[1]), args[2])

    return types.void(memory, types.intp, value), generate


@intrinsic
def store_window(typing: Any, memory: Any, offset: Any, window: Any) -> Any:
    """Store its entries one after the other."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _address(context, builder, memory, args[0], args[1])
        for n, vector in enumerate(cgutils.unpack_tuple(builder, args[2])):
            _write(builder, builder.gep(first, [args[1].type(n * getattr(window.dtype, "lanes", 1))]), vector)

    return types.void(memory, types.intp, window), generate


@intrinsic
def prefetch(typing: Any, memory: Any, offset: Any) -> Any:
    """Ask for a cache line that will be needed later. A position outside the array is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line, word = builder.bitcast(_address(context, builder, memory, *args), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [line.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [line, word(0), word(2), word(1)])  # to read, into the outer caches, as data

    return types.void(memory, types.intp), generate


@intrinsic
def stack_room(typing: Any) -> Any:
    """A pointer to `STACK_VECTORS` narrow vectors on the stack.

    They start on a cache line, and so then does the kernel's frame. Otherwise LLVM spills vectors across two lines.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, _DOUBLE, size=STACK_VECTORS * WIDTH)
        room.align = 64
        return room

    return types.CPointer(types.float64)(), generate


@intrinsic
def slide(typing: Any, window: Any, newest: Any) -> Any:
    """The window without its first entry, and with a new last one: a vector, or a number for every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        last = _broadcast(builder, args[1], window.dtype.lanes)
        return cgutils.pack_array(builder, [*cgutils.unpack_tuple(builder, args[0])[1:], last])

    return window(window, newest), generate


@intrinsic
def dot(typing: Any, weights: Any, window: Any) -> Any:
    """The sum of a window's vectors, each times its weight: a vector or a number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = ir.Constant(context.get_value_type(window.dtype), -0.0)
        for weight, vector in zip(*(cgutils.unpack_tuple(builder, one) for one in args), strict=True):
            total = _add_product(builder, total, weight, vector)
        return total

    return window.dtype(weights, window), generate


@intrinsic
def spread(typing: Any, window: Any, weights: Any, vector: Any) -> Any:
    """The window with a multiple of the vector added to each entry."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), cgutils.unpack_tuple(builder, args[1]), strict=True)
        return cgutils.pack_array(builder, [_add_product(builder, total, weight, args[2]) for total, weight in pairs])

    return window(window, weights, vector), generate


@intrinsic
def add_to_middle(typing: Any, window: Any, weight: Any, vector: Any) -> Any:
    """The window with a multiple of the vector added to its middle entry."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        middle = builder.extract_value(args[0], len(window) // 2)
        return builder.insert_value(args[0], _add_product(builder, middle, args[1], args[2]), len(window) // 2)

    return window(window, types.float64, vector), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """A square of registers, by one round of swaps for each bit of a lane's number."""
    for bit in (1, 2, 4)[: WIDTH.bit_length() - 1]:
        low = [lane - bit + WIDTH if lane & bit else lane for lane in range(WIDTH)]
        picks = low, [pick + bit for pick in low]
        rows = [_shuffle(builder, rows[n & ~bit], rows[n | bit], picks[bool(n & bit)]) for n in range(WIDTH)]
    return rows


@intrinsic
def transpose(typing: Any, source: Any, source_stride: Any, count: Any, target: Any, target_stride: Any) -> Any:
    """Transpose `LANES` vectors from one pointer to another. If the source has a smaller `count`, its last repeats."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        whole = args[2].type
        last = builder.sub(args[2], whole(1))

        def at(start: Any, stride: Any, row: Any, column: int) -> Any:
            return builder.gep(start, [builder.add(builder.mul(row, stride), whole(column))])

        present = [builder.select(builder.icmp_signed("<", last, whole(n)), last, whole(n)) for n in range(LANES)]
        for row in range(0, LANES, WIDTH):
            for column in range(0, LANES, WIDTH):
                places = (at(args[0], args[1], n, column) for n in present[row : row + WIDTH])
                square = [_read(builder, place, context.get_value_type(_narrow)) for place in places]
                for n, line in enumerate(_transposed(builder, square)):
                    _write(builder, at(args[3], args[4], whole(column + n), row), line)

    return types.void(source, types.intp, types.intp, target, types.intp), generate


def _fenced(builder: Any, vector: Any) -> Any:
    """The same vector. LLVM would turn a choice that is stored back into a masked store, which is slow on AMD."""
    kind, name = ir.FunctionType(vector.type, [vector.type]), f"llvm.arithmetic.fence.v{vector.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])


def _binary(instruction: str) -> Any:
    def operation(typing: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, _VectorType) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = (_broadcast(builder, value, result.lanes) for value in args)
            if instruction in ("<", ">"):
                return _fenced(builder, builder.select(builder.fcmp_ordered(instruction, b, a), b, a))
            return getattr(builder, instruction)(a, b, flags=("contract",))

        return result(*(kind if kind == result else types.float64 for kind in (left, right))), generate

    return operation


# The larger of each pair. A NaN in the first operand comes through, so that a failed solve cannot hide in a payoff.
maximum = intrinsic(_binary(">"))
minimum = intrinsic(_binary("<"))


def _install(symbols: tuple[Any, ...], instruction: str) -> None:
    """Arithmetic becomes one instruction in its caller. An `overload` would compile a function for each signature."""
    operation = _binary(instruction)

    def result(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, _VectorType)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exact, generate = operation(None, *signature.args)
        cast = [context.cast(builder, *each) for each in zip(args, signature.args, exact.args, strict=True)]
        return generate(context, builder, exact, cast)

    for symbol in symbols:
        type_callable(symbol)(lambda context: result)
        for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(symbol, *kinds)(lower)


_install((operator.add, operator.iadd), "fadd")
_install((operator.sub, operator.isub), "fsub")
_install((operator.mul, operator.imul), "fmul")
_install((operator.truediv,), "fdiv")
