"""A SIMD register as a numba type, for loops that are too short for the compiler to vectorise well.

The code is generic LLVM, so it runs on any processor: a register that is too wide is split. Nothing here checks
bounds, so buffers are padded to whole registers.

The functions work only inside compiled code, where registers also take `+`, `-` and `*`. An `index` is a tuple,
with one entry for each axis. This example uses them all:

>>> from negfbench.toolkit import jit, simd
>>> @jit(cache=False)
... def tour(x, z, squares, square):
...     for start in range(0, len(x), simd.lanes_of(x)):
...         simd.prefetch(x, (start + simd.LANES,))
...         simd.store(x, (start,), simd.load(x, (start,)) * simd.splat(2.0))
...     column = simd.load_column(z, (0, 0))
...     simd.store(squares, (0,), simd.complex_product(column, column))
...     real, imag = simd.load_parts(z, (0, 0))
...     simd.store_parts(z, (0, 0), imag, real)
...     simd.mirror(square, 0, 0)
>>> n = simd.LANES
>>> x, z, squares, square = np.ones(simd.padded(10)), np.full((n, 1), 1 + 2j), np.empty(n // 2, complex), np.tri(n)
>>> tour(x, z, squares, square)
>>> print(x[9], squares[0], z[0, 0], square.all())
2.0 (-3+4j) (2+1j) True
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_jitable, register_model

__all__ = [
    "LANES",
    "aligned_zeros",
    "complex_product",
    "lanes_of",
    "load",
    "load_column",
    "load_parts",
    "mirror",
    "padded",
    "prefetch",
    "splat",
    "store",
    "store_parts",
]

# These features also key numba's disk cache, so cached code always has the right width.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 8 if "+avx512f" in _FEATURES else 4
"""Real numbers in a register."""

DOUBLE = ir.DoubleType()
REGISTER = ir.VectorType(DOUBLE, LANES)
PAIR = ir.VectorType(DOUBLE, 2)
# Lets a product and a sum fuse into one instruction.
FUSE = ("contract",)


class _RegisterType(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(f"Register{lanes}")
        self.lanes = lanes


@register_model(_RegisterType)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, vector_of(numba_type))


register, single_register = _RegisterType(LANES), _RegisterType(2 * LANES)


def register_for(array_type: Any) -> _RegisterType:
    return single_register if array_type.dtype == types.float32 else register


def vector_of(kind: _RegisterType) -> Any:
    return REGISTER if kind == register else ir.VectorType(ir.FloatType(), kind.lanes)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """Return `LANES` as a constant, or twice that for an array of single precision, as `load` and `store` use it."""
    lanes = register_for(array).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, lanes)


@register_jitable
def padded(count: int) -> int:
    """Return `count` rounded up to whole registers.

    >>> from negfbench.toolkit.simd import LANES, padded
    >>> padded(LANES + 1) == 2 * LANES
    True
    """
    return (count + LANES - 1) // LANES * LANES


@register_jitable
def aligned_zeros(shape: tuple[int, ...], number: Any = np.float64) -> Any:
    """Return zeros of this `shape` and type of `number`. They start on a cache line, so no register straddles two.

    It also works in plain Python.

    >>> from negfbench.toolkit.simd import aligned_zeros
    >>> aligned_zeros((3, 8)).ctypes.data % 64
    0
    """
    count = 1
    for length in shape:
        count *= length
    buffer = np.zeros(count + 64, number)
    start = -np.intp(buffer.ctypes.data) % 64 // buffer.itemsize
    return buffer[start : start + count].reshape(shape)


def emit_load(builder: Any, pointer: Any, kind: Any = REGISTER) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4, typ=kind)


def emit_store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)


def emit_shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


def emit_splat(builder: Any, number: Any, vector: Any = REGISTER) -> Any:
    first_lane = builder.insert_element(ir.Constant(vector, ir.Undefined), number, ir.IntType(32)(0))
    return emit_shuffle(builder, first_lane, first_lane, [0] * vector.count)


def emit_prefetch(builder: Any, pointer: Any) -> None:
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, flag(0), flag(3), flag(1)])


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, rows_down: int = 0) -> Any:
    """Return the address of array[index], for the first two arguments of an intrinsic."""
    array_type, index_type = signature.args[:2]
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    ]
    if rows_down:
        index[-2] = builder.add(index[-2], index[-2].type(rows_down))
    array = context.make_array(array_type)(context, builder, arguments[0])
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Load the register that starts at array[index] and runs along the last axis."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_load(builder, _pointer(context, builder, signature, arguments), vector_of(register_for(array)))

    return register_for(array)(array, index), emit


@intrinsic
def load_column(_: Any, array: Any, index: Any) -> Any:
    """Load a register with the complex numbers that start at array[index] and run down a column."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [_pointer(context, builder, signature, arguments, row) for row in range(LANES // 2)]
        return _joined(builder, [emit_load(builder, pointer, PAIR) for pointer in pointers])

    return register(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the register `value` to array[index] and the entries after it, along the last axis."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_store(builder, _pointer(context, builder, signature, arguments), arguments[2])

    return types.void(array, index, value), emit


def _down_a_column(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return one address per lane, from array[row, column] down, and no further than the last row."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    values = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    row, column = (context.cast(builder, value, kind, types.intp) for value, kind in values)
    last = builder.sub(builder.extract_value(array.shape, 0), row.type(1))
    rows = (builder.add(row, row.type(lane)) for lane in range(LANES))
    within = [builder.select(builder.icmp_signed("<", each, last), each, last) for each in rows]
    return [cgutils.get_item_pointer(context, builder, array_type, array, [each, column]) for each in within]


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        lanes = range(2 * parts[0].type.count)
        parts = [emit_shuffle(builder, parts[k], parts[k + 1], lanes) for k in range(0, len(parts), 2)]
    return parts[0]


@intrinsic
def load_parts(_: Any, matrix: Any, index: Any) -> Any:
    """Load the real and imaginary parts of the entries from matrix[index] down. Past its end, the last row repeats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _down_a_column(context, builder, signature, arguments)
        both = _joined(builder, [emit_load(builder, pointer, PAIR) for pointer in pointers])
        parts = [emit_shuffle(builder, both, both, range(part, 2 * LANES, 2)) for part in range(2)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(register, 2)(matrix, index), emit


@intrinsic
def store_parts(_: Any, matrix: Any, index: Any, real: Any, imag: Any) -> Any:
    """Write the registers `real` and `imag` to the entries from matrix[index] down, but not past the last row."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # Backwards, so that the last row gets its own lane in the end.
        for lane, pointer in reversed(list(enumerate(_down_a_column(context, builder, signature, arguments)))):
            entry = emit_shuffle(builder, arguments[2], arguments[3], [lane, LANES + lane])
            builder.store(entry, builder.bitcast(pointer, PAIR.as_pointer()), align=8)

    return types.void(matrix, index, real, imag), emit


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose a square of registers. Each round swaps one bit of the row's index with that of the lane's."""
    lanes, bit = len(rows), 1
    while bit < lanes:
        before, rows = rows, []
        for row in range(lanes):
            sources = [(lane & ~bit | row & bit) + (lanes if lane & bit else 0) for lane in range(lanes)]
            rows.append(emit_shuffle(builder, before[row & ~bit], before[row | bit], sources))
        bit *= 2
    return rows


@intrinsic
def mirror(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Transpose the square of registers at matrix[row, column] to [column, row], or its lower half to its upper.

    Both squares must lie whole within the matrix.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, vector = context.make_array(matrix)(context, builder, arguments[0]), vector_of(register_for(matrix))
        lanes = range(vector.count)

        def places(first: Any, second: Any) -> list[Any]:
            indices = ([builder.add(first, first.type(lane)), second] for lane in lanes)
            return [cgutils.get_item_pointer(context, builder, matrix, array, index) for index in indices]

        given = [emit_load(builder, place, vector) for place in places(arguments[1], arguments[2])]
        turned, targets = _transposed(builder, given), places(arguments[2], arguments[1])
        with builder.if_else(builder.icmp_signed("==", arguments[1], arguments[2])) as (on_the_diagonal, below):
            with on_the_diagonal:
                for own in lanes:
                    sources = [lane + (vector.count if lane > own else 0) for lane in lanes]
                    emit_store(builder, targets[own], emit_shuffle(builder, given[own], turned[own], sources))
            with below:
                for target, value in zip(targets, turned, strict=True):
                    emit_store(builder, target, value)

    return types.void(matrix, types.intp, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching array[index] into the cache. An index out of bounds does no harm."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_prefetch(builder, builder.bitcast(_pointer(context, builder, signature, arguments), cgutils.voidptr_t))

    return types.void(array, index), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return a register with one real number in every lane."""
    return register(types.float64), lambda context, builder, signature, arguments: emit_splat(builder, arguments[0])


@intrinsic
def complex_product(_: Any, first: Any, second: Any) -> Any:
    """Return the product of the registers `first` and `second`, which hold real and imaginary parts in turn."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        lanes = range(LANES)
        direct = builder.fmul(a, emit_shuffle(builder, b, b, [lane & ~1 for lane in lanes]), flags=FUSE)
        swapped = emit_shuffle(builder, a, a, [lane ^ 1 for lane in lanes])
        crossed = builder.fmul(swapped, emit_shuffle(builder, b, b, [lane | 1 for lane in lanes]), flags=FUSE)
        real, imag = builder.fsub(direct, crossed, flags=FUSE), builder.fadd(direct, crossed, flags=FUSE)
        return emit_shuffle(builder, real, imag, [lane + LANES * (lane & 1) for lane in lanes])

    return register(register, register), emit


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=FUSE)

        return first(first, first), emit

    @overload(operation, strict=False)
    def _(first: Any, second: Any) -> Any:
        return (
            (lambda first, second: apply(first, second))
            if first == second and isinstance(first, _RegisterType)
            else None
        )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
