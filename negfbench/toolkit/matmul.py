"""Real matrix products on blocks that are already in cache.

BLAS copies both operands into its own layout on every call, which at inner sizes of 10 to 64 costs a third of the
time or more. These products read them in place. `a` may have any strides; the rows of all other operands are
contiguous, and `out` is a whole number of registers wide.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..model.validation import Array
from .compiling import jit
from .simd import DOUBLE, FUSE, LANES, REGISTER, emit_load, emit_splat, emit_store

__all__ = ["TILE_WIDTH", "multiply", "multiply_add"]

# Twelve sums, three pieces of b and one of a fill the sixteen registers of AVX2.
TILE_ROWS = 4
TILE_REGISTERS = 3
TILE_WIDTH = TILE_REGISTERS * LANES

_TARGET = types.Array(types.float64, 2, "A")
_SOURCE = _TARGET.copy(readonly=True)


class _Matrix:
    """A two-dimensional array in generated code."""

    def __init__(self, context: Any, builder: Any, array_type: Any, value: Any) -> None:
        array = context.make_array(array_type)(context, builder, value)
        self.builder, self.data = builder, builder.bitcast(array.data, cgutils.voidptr_t)
        self.rows, self.columns = cgutils.unpack_tuple(builder, array.shape)
        self.row_stride, self.column_stride = cgutils.unpack_tuple(builder, array.strides)

    def address(self, row: Any, column_bytes: Any) -> Any:
        return self.builder.gep(self.data, [self.builder.add(self.builder.mul(row, self.row_stride), column_bytes)])


def _emit_tile(builder: Any, matrices: list[_Matrix], row: Any, column: Any, height: int, width: int) -> None:
    """One tile of the product, with its height × width sums held in registers throughout."""
    out, a, b, *start = matrices
    index = row.type
    rows = [builder.add(row, index(r)) for r in range(height)]
    offsets = [builder.mul(builder.add(column, index(c * LANES)), index(8)) for c in range(width)]
    sums = {}
    for r, c in product(range(height), range(width)):
        first = emit_load(builder, start[0].address(rows[r], offsets[c])) if start else ir.Constant(REGISTER, None)
        sums[r, c] = cgutils.alloca_once_value(builder, first)
    with cgutils.for_range(builder, a.columns) as loop:
        pieces = [emit_load(builder, b.address(loop.index, offset)) for offset in offsets]
        for r in range(height):
            entry = emit_load(builder, a.address(rows[r], builder.mul(loop.index, a.column_stride)), DOUBLE)
            factor = emit_splat(builder, entry)
            for c, piece in enumerate(pieces):
                term = builder.fmul(factor, piece, flags=FUSE)
                builder.store(builder.fadd(builder.load(sums[r, c]), term, flags=FUSE), sums[r, c])
    for (r, c), total in sums.items():
        emit_store(builder, out.address(rows[r], offsets[c]), builder.load(total))


def _emit_panel(builder: Any, matrices: list[_Matrix], column: Any, width: int) -> None:
    rows = matrices[0].rows
    index = rows.type
    left_over = builder.urem(rows, index(TILE_ROWS))
    whole = builder.sub(rows, left_over)
    with cgutils.for_range_slice(builder, index(0), whole, index(TILE_ROWS)) as (row, _):
        _emit_tile(builder, matrices, row, column, TILE_ROWS, width)
    for height in range(1, TILE_ROWS):
        with builder.if_then(builder.icmp_signed("==", left_over, index(height))):
            _emit_tile(builder, matrices, whole, column, height, width)


@intrinsic
def _panel(_: Any, operands: Any, column: Any, width: Any) -> Any:
    """All rows of the product, `width` registers wide. `operands` is (out, a, b) or (out, a, b, start)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        operands, column, width = arguments
        values = cgutils.unpack_tuple(builder, operands)
        matrices = [_Matrix(context, builder, *pair) for pair in zip(signature.args[0], values, strict=True)]
        for registers in range(1, TILE_REGISTERS + 1):
            with builder.if_then(builder.icmp_signed("==", width, width.type(registers))):
                _emit_panel(builder, matrices, column, registers)

    return types.void(operands, types.intp, types.intp), emit


@jit(_nrt=False, inline="always")
def _cover_with_tiles(operands: tuple[Array, ...]) -> None:
    column, columns = 0, operands[0].shape[1]
    while column < columns:
        remaining = (columns - column) // LANES
        # A tile one register wide runs at half speed, so four registers go as two and two.
        width = 2 if remaining == 4 else min(remaining, TILE_REGISTERS)
        _panel(operands, column, width)
        column += width * LANES


@jit(types.void(_TARGET, _SOURCE, _SOURCE), _nrt=False)
def multiply(out: Array, a: Array, b: Array) -> None:
    """out = a b."""
    _cover_with_tiles((out, a, b))


@jit(types.void(_TARGET, _SOURCE, _SOURCE, _SOURCE), _nrt=False)
def multiply_add(out: Array, a: Array, b: Array, start: Array) -> None:
    """out = a b + start, where `start` may be `out`."""
    _cover_with_tiles((out, a, b, start))
