"""Stacks of complex matrices as tall real ones, which is how the in-cache products take them.

A row (x, y, x, y, ...) of a stack, times the real form of M, is that row of the stack times M. A product is a whole
number of registers wide, so it goes to a padded buffer, and may read a few numbers past the end of a stack.
"""

import numpy as np
from numba.extending import register_jitable

from negfbench.toolkit import Array, jit
from negfbench.toolkit.matmul import multiply
from negfbench.toolkit.simd import LANES, aligned_zeros

# Complex entries of a stack that are taken at once. Three such pieces fit in the first-level cache.
PIECE_ENTRIES = 600


def zeros(*shape: int) -> Array:
    """Complex, aligned to a cache line, and with room for a product to read past the end."""
    count = 2 * int(np.prod(shape))
    stack: Array = aligned_zeros((count + LANES,))[:count].view(complex)
    return stack.reshape(shape)


def tall(stacks: Array) -> Array:
    """Each stack along the last three axes as one real matrix, without a copy."""
    return stacks.view(float).reshape(*stacks.shape[:-3], -1, 2 * stacks.shape[-1])


@register_jitable
def piece_rows(size: int) -> int:
    return max(1, PIECE_ENTRIES // size**2) * size


@jit(_nrt=False)
def real_form(matrix: Array, factor: complex, out: Array) -> None:
    """Of factor · matrix, which is given as real rows."""
    for k in range(len(matrix)):
        for j in range(len(matrix)):
            entry = factor * complex(matrix[k, 2 * j], matrix[k, 2 * j + 1])
            out[2 * k, 2 * j], out[2 * k, 2 * j + 1] = entry.real, entry.imag
            out[2 * k + 1, 2 * j], out[2 * k + 1, 2 * j + 1] = -entry.imag, entry.real


@jit(_nrt=False, inline="always")
def times_form(source: Array, form: Array, buffer: Array, target: Array) -> None:
    """Set `target` to the rows of `source` times the matrix that has this real form."""
    if target.shape[1] == 2:
        x, y = form[0, 0], form[0, 1]
        for row in range(target.shape[0]):
            real, imaginary = source[row, 0], source[row, 1]
            target[row, 0], target[row, 1] = x * real - y * imaginary, y * real + x * imaginary
    else:
        multiply(buffer[: len(target)], source, form)
        for row in range(target.shape[0]):
            for column in range(target.shape[1]):
                target[row, column] = buffer[row, column]
