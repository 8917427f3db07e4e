"""Real matrix products on blocks that are already in cache.

BLAS copies both operands into its own layout on every call, which at inner sizes of 10 to 64 costs a third of the
time or more. These products read them in place. `a` may have any strides; the rows of all other operands are
contiguous, and `out` is a whole number of registers wide. All are of double precision, or all of single.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from ..model.validation import Array
from .compiling import jit
from .simd import FUSE, LANES, emit_load, emit_prefetch, emit_splat, emit_store, lanes_of, register_for, vector_of

__all__ = [
    "TILE_WIDTH",
    "multiply",
    "multiply_add",
    "multiply_add_lanes",
    "multiply_add_prefetching",
    "multiply_lanes",
    "multiply_onto_prefetching",
]

# Rows of a tile by its width in registers. Twelve sums and the pieces of a and b fill the sixteen registers of AVX2.
TILE_ROWS = {1: 6, 2: 6, 3: 4}
TILE_REGISTERS = max(TILE_ROWS)
SUMS_IN_A_TILE = 12
REGISTER_BYTES = 8 * LANES
TILE_WIDTH = TILE_REGISTERS * LANES
"""The most columns of `out` that are worked on at once, in double precision."""


def _signatures(sources: int, *more: Any) -> list[Any]:
    """Return a signature for each precision. Any layout fits these, so each product is compiled only twice."""
    targets = (types.Array(number, 2, "A") for number in (types.float64, types.float32))
    return [types.void(target, *[target.copy(readonly=True)] * sources, *more) for target in targets]


class _Matrix:
    """A two-dimensional array in generated code."""

    def __init__(self, context: Any, builder: Any, array_type: Any, value: Any) -> None:
        array = context.make_array(array_type)(context, builder, value)
        self.builder, self.data = builder, builder.bitcast(array.data, cgutils.voidptr_t)
        self.rows, self.columns = cgutils.unpack_tuple(builder, array.shape)
        self.row_stride, self.column_stride = cgutils.unpack_tuple(builder, array.strides)

    def row(self, index: Any) -> Any:
        return self.builder.gep(self.data, [self.builder.mul(index, self.row_stride)])


class _Product:
    """A code generator for out = a b + start. With a `table` of its rows, each entry of a is a whole register.

    `ahead` is a variable with an address, and a step. Each turn of the inner loop prefetches there and moves on.
    """

    def __init__(
        self, builder: Any, vector: Any, matrices: list[_Matrix], table: Any, ahead: tuple[Any, Any] | None
    ) -> None:
        self.builder, self.table, self.ahead = builder, table, ahead
        self.vector = vector
        self.out, self.a, self.b, *self.start = matrices

    def panel(self, column: Any, width: int) -> None:
        """Emit all rows. The last two tiles share the rest, as a low one has too few sums to keep the core busy."""
        builder, index, most = self.builder, column.type, TILE_ROWS[width]
        place = cgutils.alloca_once_value(builder, index(0))
        test, body, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        row = builder.load(place)
        left = builder.sub(self.out.rows, row)
        builder.cbranch(builder.icmp_signed(">", left, index(0)), body, end)
        builder.position_at_end(body)
        height = builder.select(
            builder.icmp_signed(">", left, index(most)), builder.lshr(builder.add(left, index(1)), index(1)), left
        )
        height = builder.select(builder.icmp_signed(">", height, index(most)), index(most), height)
        builder.store(builder.add(row, height), place)
        for rows in range(most, 0, -1):
            with builder.if_then(builder.icmp_signed("==", height, index(rows))):
                self._tile(row, column, rows, width)
                builder.branch(test)
        builder.unreachable()
        builder.position_at_end(end)

    def _tile(self, first_row: Any, column: Any, height: int, width: int) -> None:
        """Emit one tile, whose height × width sums are held in registers throughout."""
        builder, index = self.builder, first_row.type
        rows = [builder.add(first_row, index(r)) for r in range(height)]
        vector, first_byte = self.vector, builder.mul(column, index(REGISTER_BYTES // self.vector.count))
        offsets = [builder.add(first_byte, index(c * REGISTER_BYTES)) for c in range(width)]
        sums = {}
        for r, c in product(range(height), range(width)):
            first = ir.Constant(vector, None)
            if self.start:
                first = emit_load(builder, builder.gep(self.start[0].row(rows[r]), [offsets[c]]), vector)
            sums[r, c] = cgutils.alloca_once_value(builder, first)
        rows_of_a = [builder.load(builder.gep(self.table, [row])) if self.table else row for row in rows]
        places_in_a = [_opaque(builder, builder.mul(row, self.a.row_stride)) for row in rows_of_a]
        with self._along_depth(builder.gep(self.b.data, [offsets[0]])) as (a, b):
            pieces = [emit_load(builder, builder.gep(b, [index(c * REGISTER_BYTES)]), vector) for c in range(width)]
            for r in range(height):
                entry = builder.gep(a, [places_in_a[r]])
                factor = emit_load(builder, entry, vector if self.table else vector.element)
                factor = factor if self.table else emit_splat(builder, factor, vector)
                for c, piece in enumerate(pieces):
                    term = builder.fmul(factor, piece, flags=FUSE)
                    builder.store(builder.fadd(builder.load(sums[r, c]), term, flags=FUSE), sums[r, c])
        for (r, c), total in sums.items():
            emit_store(builder, builder.gep(self.out.row(rows[r]), [offsets[c]]), builder.load(total))

    @contextmanager
    def _along_depth(self, first_of_b: Any) -> Iterator[tuple[Any, Any]]:
        """Emit a loop over the summed index, and yield the address of that column of a, and of that row of b."""
        builder, depth = self.builder, self.b.rows if self.table else self.a.columns
        steps = [depth.type(REGISTER_BYTES) if self.table else self.a.column_stride, self.b.row_stride]
        *pointers, left = (cgutils.alloca_once_value(builder, each) for each in (self.a.data, first_of_b, depth))
        body, end = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed(">", depth, depth.type(0)), body, end)
        builder.position_at_end(body)
        yield builder.load(pointers[0]), builder.load(pointers[1])
        if self.ahead:
            emit_prefetch(builder, builder.load(self.ahead[0]))
            pointers, steps = [*pointers, self.ahead[0]], [*steps, self.ahead[1]]
        for pointer, step in zip(pointers, steps, strict=True):
            builder.store(_opaque(builder, builder.gep(builder.load(pointer), [step])), pointer)
        builder.store(_opaque(builder, builder.sub(builder.load(left), depth.type(1))), left)
        builder.cbranch(builder.icmp_signed("!=", builder.load(left), depth.type(0)), body, end)
        builder.position_at_end(end)


def _opaque(builder: Any, value: Any) -> Any:
    """Hide the value from the optimiser, which would unroll these short loops and chain each address to the last."""
    return builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], side_effect=False)


@intrinsic
def _panel(_: Any, operands: Any, table: Any, column: Any, width: Any, address: Any, step: Any) -> Any:
    """Compute all rows of the product, `width` registers wide. `operands` is (out, a, b) or (out, a, b, start).

    Unless `step` is None, it prefetches from `address` on. It returns where it got to.
    """
    if table not in (types.none, types.intp[::1], types.intp[::1].copy(readonly=True)):
        raise TypingError(f"the rows must be a contiguous array of intp, got {table}")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        matrices = [_Matrix(context, builder, *pair) for pair in zip(operands, values, strict=True)]
        rows = None if table == types.none else context.make_array(table)(context, builder, arguments[1]).data
        place = cgutils.alloca_once_value(builder, builder.inttoptr(arguments[4], cgutils.voidptr_t))
        ahead = None if step == types.none else (place, arguments[5])
        for registers in TILE_ROWS:
            with builder.if_then(builder.icmp_signed("==", arguments[3], arguments[3].type(registers))):
                _Product(builder, vector_of(register_for(operands[0])), matrices, rows, ahead).panel(
                    arguments[2], registers
                )
        return builder.ptrtoint(builder.load(place), arguments[4].type)

    return types.intp(operands, table, types.intp, types.intp, types.intp, step), emit


@jit(_nrt=False, inline="always")
def _cover_with_tiles(operands: tuple[Array, ...], table: Array | None, address: int, step: int | None) -> None:
    column, columns, lanes = 0, operands[0].shape[1], lanes_of(operands[0])
    while column < columns:
        remaining = (columns - column) // lanes
        # A tile one register wide runs at half speed, so four registers go as two and two.
        width = 2 if remaining == 4 else min(remaining, TILE_REGISTERS)
        address = _panel(operands, table, column, width, address, step)
        column += width * lanes


@jit(_signatures(2), _nrt=False)
def multiply(out: Array, a: Array, b: Array) -> None:
    """Set out = a b.

    >>> from negfbench.toolkit import matmul, simd
    >>> a, b, out = np.ones((2, 3)), np.ones((3, simd.LANES)), np.empty((2, simd.LANES))
    >>> matmul.multiply(out, a, b)
    >>> print(out[:, 0])
    [3. 3.]
    """
    _cover_with_tiles((out, a, b), None, 0, None)


@jit(_signatures(3), _nrt=False)
def multiply_add(out: Array, a: Array, b: Array, start: Array) -> None:
    """Set out = a b + start, where `start` may be `out`.

    >>> from negfbench.toolkit import matmul, simd
    >>> a, b, out = np.ones((2, 3)), np.ones((3, simd.LANES)), np.ones((2, simd.LANES))
    >>> matmul.multiply_add(out, a, b, out)
    >>> print(out[:, 0])
    [4. 4.]
    """
    _cover_with_tiles((out, a, b, start), None, 0, None)


@jit(_nrt=False, inline="always")
def multiply_lanes(out: Array, a: Array, rows: Array, b: Array) -> None:
    """Set out = a[rows] b, lane by lane: every entry of all three is a register, and a's rows are contiguous.

    `rows` is a contiguous array of `intp`. It is for products so small that a call would show, and so is inlined.

    >>> from negfbench.toolkit import matmul, simd
    >>> a, b = np.repeat([[1.0], [2.0]], simd.LANES, axis=1), np.full((1, simd.LANES), 3.0)
    >>> out = np.empty((2, simd.LANES))
    >>> matmul.multiply_lanes(out, a, np.array([1, 0], np.intp), b)
    >>> print(out[:, 0])
    [6. 3.]
    """
    _cover_with_tiles((out, a, b), rows, 0, None)


@jit(_nrt=False, inline="always")
def multiply_add_lanes(out: Array, a: Array, rows: Array, b: Array) -> None:
    """Add a[rows] b to `out` in each lane on its own, with the same arguments as `multiply_lanes`.

    >>> from negfbench.toolkit import matmul, simd
    >>> a, b = np.repeat([[1.0], [2.0]], simd.LANES, axis=1), np.full((1, simd.LANES), 3.0)
    >>> out = np.ones((2, simd.LANES))
    >>> matmul.multiply_add_lanes(out, a, np.array([1, 0], np.intp), b)
    >>> print(out[:, 0])
    [7. 4.]
    """
    _cover_with_tiles((out, a, b, out), rows, 0, None)


@jit(_nrt=False, inline="always")
def multiply_add_prefetching(out: Array, a: Array, b: Array, upcoming: Array) -> None:
    """Add a b to `out`, and fetch the contiguous real array `upcoming` into the cache, a little at each turn.

    >>> from negfbench.toolkit import matmul, simd
    >>> a, b, out = np.ones((2, 3)), np.ones((3, simd.LANES)), np.ones((2, simd.LANES))
    >>> matmul.multiply_add_prefetching(out, a, b, np.ones(64))
    >>> print(out[:, 0])
    [4. 4.]
    """
    multiply_onto_prefetching(out, a, b, out, upcoming)


@jit(_nrt=False, inline="always")
def multiply_onto_prefetching(out: Array, a: Array, b: Array, start: Array, upcoming: Array) -> None:
    """Set out = a b + start, and fetch `upcoming` as `multiply_add_prefetching` does.

    >>> from negfbench.toolkit import matmul, simd
    >>> a, b, out = np.ones((2, 3)), np.ones((3, simd.LANES)), np.empty((2, simd.LANES))
    >>> matmul.multiply_onto_prefetching(out, a, b, np.zeros_like(out), np.ones(64))
    >>> print(out[:, 0])
    [3. 3.]
    """
    _multiply_add_ahead(out, a, b, start, np.intp(upcoming.ctypes.data), upcoming.size * upcoming.itemsize)


# Passing so many arrays to a function would cost a small product some 4 %.
@jit(_signatures(3, types.intp, types.intp), _nrt=False, forceinline=True)
def _multiply_add_ahead(out: Array, a: Array, b: Array, start: Array, address: int, size_bytes: int) -> None:
    turns = out.size * a.shape[1] // (lanes_of(out) * SUMS_IN_A_TILE)
    _cover_with_tiles((out, a, b, start), None, address, size_bytes // max(1, turns))
