"""Arrays like T_ab,ij = T_ba,ji, which lift the orbitals i and j to a and b.

They are held as [a, i, b, j]. As a matrix of (a, i) and (b, j) that is symmetric, and a ring is a matrix product.
"""

import numpy as np

from negfbench.toolkit import Array


def exchanged(T: Array) -> Array:
    """T P."""
    return T.swapaxes(1, 3)


def mirrored(T: Array) -> Array:
    """P T P."""
    return T.transpose(2, 3, 0, 1)


def spin_summed(T: Array) -> Array:
    """T̃ = 2 T − T P."""
    return 2 * T - exchanged(T)


def as_matrix(T: Array) -> Array:
    return T.reshape(T.shape[0] * T.shape[1], T.shape[2] * T.shape[3])


def by_first(T: Array) -> Array:
    return T.reshape(len(T), T.shape[1] * T.shape[2] * T.shape[3])


def by_last(T: Array) -> Array:
    return T.reshape(T.shape[0] * T.shape[1] * T.shape[2], T.shape[3])


def on_first(matrix: Array, T: Array) -> Array:
    """(matrix ⊗ 1) T."""
    return (matrix @ by_first(T)).reshape(len(matrix), *T.shape[1:])


def on_last(T: Array, matrix: Array) -> Array:
    """T (1 ⊗ matrix)."""
    return (by_last(T) @ matrix).reshape(T.shape)


def on_both(matrix: Array, T: Array) -> Array:
    """(matrix ⊗ matrix) T, for T = P T P."""
    return on_first(matrix, np.ascontiguousarray(mirrored(on_first(matrix, T))))


def both_on(T: Array, matrix: Array) -> Array:
    """T (matrix ⊗ matrix), for T = P T P."""
    return on_last(np.ascontiguousarray(mirrored(on_last(T, matrix))), matrix)
