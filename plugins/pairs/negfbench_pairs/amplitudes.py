"""Compiled algebra on arrays like T_ab,ij = T_ba,ji, which lift the orbitals i and j to a and b.

They are held as [a, i, b, j]. As a matrix of (a, i) and (b, j) that is symmetric, and a ring is a matrix product.
"""

import numpy as np

from negfbench.toolkit import Array, jit

from .matrices import INNER, adjoint, adjoint_product, inner, product, transposed


@inner
def as_matrix(T: Array) -> Array:
    return T.reshape(T.shape[0] * T.shape[1], T.shape[2] * T.shape[3])


@inner
def by_first(T: Array) -> Array:
    return T.reshape(len(T), T.shape[1] * T.shape[2] * T.shape[3])


@inner
def by_last(T: Array) -> Array:
    return T.reshape(T.shape[0] * T.shape[1] * T.shape[2], T.shape[3])


# Without a signature, it would be compiled anew for each order of the axes.
@jit("complex128[:, :, :, ::1](complex128[:, :, :, ::1], UniTuple(intp, 4))", **INNER)
def permuted(T: Array, axes: tuple[int, int, int, int]) -> Array:
    view = T.transpose(axes)
    out: Array = np.empty(view.shape, np.complex128)
    for a in range(out.shape[0]):
        for i in range(out.shape[1]):
            for b in range(out.shape[2]):
                for j in range(out.shape[3]):
                    out[a, i, b, j] = view[a, i, b, j]
    return out


@inner
def with_exchange(own: float, swapped: float, T: Array) -> Array:
    """T (own + swapped · P), where T P has i and j swapped."""
    out = np.empty_like(T)
    for a in range(T.shape[0]):
        for i in range(T.shape[1]):
            for j in range(T.shape[3]):
                for b in range(T.shape[2]):
                    x, y = T[a, i, b, j], T[a, j, b, i]
                    out[a, i, b, j] = complex(own * x.real + swapped * y.real, own * x.imag + swapped * y.imag)
    return out


@inner
def spin_summed(T: Array) -> Array:
    """T̃ = 2 T − T P."""
    return with_exchange(2.0, -1.0, T)


@inner
def mirrored(T: Array) -> Array:
    """P T P."""
    return transposed(as_matrix(T), np.bool_(False)).reshape(T.shape[2], T.shape[3], T.shape[0], T.shape[1])


@inner
def on_first(matrix: Array, T: Array) -> Array:
    """(matrix ⊗ 1) T."""
    return product(matrix, by_first(T)).reshape(len(matrix), T.shape[1], T.shape[2], T.shape[3])


@inner
def on_last(T: Array, matrix: Array) -> Array:
    """T (1 ⊗ matrix)."""
    return product(by_last(T), matrix).reshape(T.shape)


@inner
def over_the_last_three(left: Array, right: Array) -> Array:
    """Tr₂(left right†)."""
    return product(by_first(left), adjoint(by_first(right)))


@inner
def over_the_first_three(left: Array, right: Array) -> Array:
    """Tr₂(left† right)."""
    return adjoint_product(by_last(left), by_last(right))
