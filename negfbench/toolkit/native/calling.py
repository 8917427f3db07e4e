"""Call a C function by its address. Through ctypes, each matrix would cost microseconds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...model.validation import Array
from ..compiling import jit

_OUTPUT = types.Array(types.complex128, 3, "C")
_INPUT = _OUTPUT.copy(readonly=True)
_SIGNATURE = types.void(types.intp, types.intp, _INPUT, _INPUT, _OUTPUT)


@intrinsic
def _call(_: Any, address: Any, integers: Any, pointers: Any) -> Any:
    """void f(int, ..., void *, ...)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = [builder.trunc(each, ir.IntType(32)) for each in cgutils.unpack_tuple(builder, arguments[1])]
        values += [builder.inttoptr(each, cgutils.voidptr_t) for each in cgutils.unpack_tuple(builder, arguments[2])]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return types.void(address, integers, pointers), emit


@jit(_SIGNATURE)
def call_on_each(address: int, operand: int, G: Array, Gbar: Array, out: Array) -> None:
    for b in range(len(G)):
        _call(address, (G.shape[1],), (operand, G[b].ctypes.data, Gbar[b].ctypes.data, out[b].ctypes.data))


@jit(_SIGNATURE)
def call_on_stack(address: int, operand: int, G: Array, Gbar: Array, out: Array) -> None:
    _call(address, (G.shape[1], len(G)), (operand, G.ctypes.data, Gbar.ctypes.data, out.ctypes.data))
