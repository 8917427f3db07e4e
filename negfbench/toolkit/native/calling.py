"""Call a C function by its address. Through ctypes, each matrix would cost microseconds."""

from typing import Any

import numpy as np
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
    """Call the C function void f(int, ..., void *, ...) at `address`."""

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


@jit()
def _on_a_cache_line(count: int) -> Array:
    whole = np.empty(count + 4, np.complex128)
    start = (64 - np.intp(whole.ctypes.data) % 64) % 64 // 16
    return whole[start : start + count]


# With its types stated, it compiles as the kernel is set up, and not within a timed call.
@jit(types.void(types.boolean, *_SIGNATURE.args))
def call_aligned(takes_stack: bool, address: int, operand: int, G: Array, Gbar: Array, out: Array) -> None:
    """Call the function on copies that start on a cache line, as vector instructions may demand."""
    size, count = G.shape[1], len(G) if takes_stack else 1
    entries = count * size * size
    own_G, own_Gbar, own_out = _on_a_cache_line(entries), _on_a_cache_line(entries), _on_a_cache_line(entries)
    flat_G, flat_Gbar, flat_out = G.reshape(-1), Gbar.reshape(-1), out.reshape(-1)
    pointers = (operand, own_G.ctypes.data, own_Gbar.ctypes.data, own_out.ctypes.data)
    for start in range(0, len(flat_G), entries):
        for index in range(entries):
            own_G[index], own_Gbar[index] = flat_G[start + index], flat_Gbar[start + index]
        if takes_stack:
            _call(address, (size, count), pointers)
        else:
            _call(address, (size,), pointers)
        for index in range(entries):
            flat_out[start + index] = own_out[index]
