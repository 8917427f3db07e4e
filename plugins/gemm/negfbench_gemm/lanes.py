"""For small bases, each lane of a register works on another matrix of the stack, so nothing is padded.

A group of matrices is held as [row, (column, real or imaginary, lane)].
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from negfbench.toolkit import Array, Sigma, in_threads, jit
from negfbench.toolkit.simd import LANES, load, load_parts, store, store_parts

COMPLEX = 2 * LANES
"""Real numbers in one entry of a group."""


def over_groups(work: Callable[..., None], flops: float, *operands: Any) -> Sigma:
    """`work(start, stop, *operands, G, Gbar, out)` fills the groups from `start` to `stop`."""

    def sigma(G: Array, Gbar: Array) -> Array:
        out = np.empty(G.shape, complex)
        # For one group, going through in_threads would be a tenth of the call.
        if len(G) <= LANES:
            work(0, min(len(G), 1), *operands, G, Gbar, out)
        else:
            in_threads(work, -(-len(G) // LANES), len(G) * flops, *operands, G, Gbar, out)
        return out

    return sigma


@jit()
def aligned(rows: int, columns: int) -> Array:
    """An empty matrix in which no register straddles two cache lines."""
    buffer = np.empty(rows * columns + 8)
    start = -buffer.ctypes.data // 8 % 8
    return buffer[start : start + rows * columns].reshape(rows, columns)


@jit(_nrt=False, inline="always")
def entry(group: Array, row: int, column: int) -> tuple[Any, Any]:
    return load(group, (row, column * COMPLEX)), load(group, (row, column * COMPLEX + LANES))


@jit(_nrt=False, inline="always")
def set_entry(group: Array, row: int, column: int, real: Any, imag: Any) -> None:
    store(group, (row, column * COMPLEX), real)
    store(group, (row, column * COMPLEX + LANES), imag)


@jit(_nrt=False)
def gather(stack: Array, index: int, group: Array) -> None:
    """`stack` has each matrix as one row."""
    n = len(group)
    for i in range(n):
        for j in range(n):
            real, imag = load_parts(stack, (index * LANES, i * n + j))
            set_entry(group, i, j, real, imag)


@jit(_nrt=False)
def scatter(group: Array, index: int, stack: Array) -> None:
    n = len(group)
    for i in range(n):
        for j in range(n):
            real, imag = entry(group, i, j)
            store_parts(stack, (index * LANES, i * n + j), real, imag)


@jit()
def flat(stack: Array) -> Array:
    return stack.reshape(len(stack), stack.shape[1] ** 2)
