"""Two-particle matrices M[i,j,k,l] = M_(ij),(kl) in the bases in which they are smallest.

Pairs. What commutes with the swap P has a singlet and a triplet block, over the pairs i ≥ j:

    M±_(ij),(kl) = c_ij c_kl (M_ijkl + M_jilk ± M_ijlk ± M_jikl) / 2,      c = 1, or 1/√2 for equal indices.

A Hermitian block H is stored as the real matrix Re H + Im H. So a correlator takes a quarter of its entries, and keeps
its norm.

Rings. For each y ≥ x, the matrix m_jl = M_yjxl gives two Hermitian ones, m + m† and i (m − m†), stored likewise. If
M is Hermitian they hold all of it, and a Hermitian vertex acts on them as a real matrix.
"""

import numpy as np

from negfbench.toolkit import Array, jit

ROOT_OF_HALF = 0.5**0.5
TILE = 16


def pair_count(size: int) -> int:
    return size * (size + 1) // 2


@jit()
def to_blocks(M: Array, blocks: Array) -> None:
    n, row = len(M), 0
    for i in range(n):
        for j in range(i + 1):
            own, other, singlet, triplet, column = M[i, j], M[j, i], blocks[0, row], blocks[1, row], np.uint64(0)
            for k in range(n):
                for l in range(k + 1):
                    weight = 0.5 * (ROOT_OF_HALF if i == j else 1.0) * (ROOT_OF_HALF if k == l else 1.0)
                    direct, crossed = own[k, l] + other[l, k], own[l, k] + other[k, l]
                    singlet[column], triplet[column] = (
                        _times(weight, direct + crossed),
                        _times(weight, direct - crossed),
                    )
                    column += np.uint64(1)
            row += 1


@jit()
def from_blocks(blocks: Array, M: Array) -> None:
    n, row = len(M), 0
    for i in range(n):
        for j in range(i + 1):
            own, other, singlet, triplet, column = M[i, j], M[j, i], blocks[0, row], blocks[1, row], np.uint64(0)
            for k in range(n):
                for l in range(k + 1):
                    weight = (ROOT_OF_HALF if i != j else 1.0) * (ROOT_OF_HALF if k != l else 1.0)
                    even, odd = _times(weight, singlet[column]), _times(0.5, triplet[column])
                    own[k, l] = other[l, k] = even + odd
                    own[l, k] = other[k, l] = even - odd
                    column += np.uint64(1)
            row += 1


@jit()
def to_hermitian(stored: Array, blocks: Array) -> None:
    side = stored.shape[1]
    # In tiles, so that the transposed entries stay in cache.
    for block in range(2):
        for first in range(0, side, TILE):
            for row in range(np.uint64(side)):
                for column in range(np.uint64(first), np.uint64(min(side, first + TILE))):
                    own, mirrored = stored[block, row, column], stored[block, column, row]
                    blocks[block, row, column] = complex(0.5 * (own + mirrored), 0.5 * (own - mirrored))


@jit()
def store_commutator(blocks: Array, stored: Array) -> None:
    """−2i (Z − Z†) of each block Z."""
    side = stored.shape[1]
    for block in range(2):
        for first in range(0, side, TILE):
            for row in range(np.uint64(side)):
                for column in range(np.uint64(first), np.uint64(min(side, first + TILE))):
                    own, mirrored = blocks[block, row, column], blocks[block, column, row]
                    stored[block, row, column] = 2 * (own.imag + mirrored.imag - own.real + mirrored.real)


@jit()
def to_rings(g: Array, own: float, swapped: float, rings: Array) -> None:
    """Of own · g + swapped · gP, as [first or second, (y, x), j, l]."""
    n, row = len(g), 0
    plus, minus = np.empty((n, n)), np.empty((n, n))
    for y in range(n):
        for x in range(y + 1):
            for j in range(n):
                for l in range(n):
                    entry = _times(own, g[y, j, x, l]) + _times(swapped, g[y, j, l, x])
                    plus[j, l], minus[j, l] = entry.real + entry.imag, entry.real - entry.imag
            for j in range(n):
                for l in range(n):
                    rings[0, row, j, l], rings[1, row, j, l] = plus[j, l] + minus[l, j], minus[j, l] - plus[l, j]
            row += 1


@jit()
def add_rings(rings: Array, own: float, swapped: float, B: Array) -> None:
    """B += own · M + swapped · MP, for the M that has these rings."""
    n, row, m = len(B), 0, np.empty(B.shape[2:], np.complex128)
    for y in range(n):
        for x in range(y + 1):
            first, second = rings[0, row], rings[1, row]
            for j in range(n):
                for l in range(n):
                    one, two = first[j, l] + second[j, l], first[l, j] - second[l, j]
                    m[j, l] = complex(
                        0.25 * (one + two), 0.25 * (first[j, l] - second[j, l] - first[l, j] - second[l, j])
                    )
            for j in range(n):
                for l in range(n):
                    B[y, j, x, l] += _times(own, m[j, l])
                    if swapped:
                        B[y, j, l, x] += _times(swapped, m[j, l])
                    if x < y:
                        B[x, j, y, l] += _times(own, m[l, j].conjugate())
                        if swapped:
                            B[x, j, l, y] += _times(swapped, m[l, j].conjugate())
            row += 1


def ring_matrix(vertex: Array) -> Array:
    """The real matrix by which vertex[i, k, y, x] acts on the rings, as [first or second, (i, k)] twice."""
    y, x = np.tril_indices(len(vertex))
    matrix = np.empty((2, len(y), 2, len(y)))
    for row, (i, k) in enumerate(zip(y, x, strict=True)):
        rows = np.array([vertex[i, k] + vertex[k, i], 1j * (vertex[i, k] - vertex[k, i])])
        own, mirrored = rows[:, y, x], rows[:, x, y]
        matrix[:, row, 0], matrix[:, row, 1] = (own + mirrored).real / np.where(y == x, 4, 2), (own - mirrored).imag / 2
    return matrix


@jit(_nrt=False, inline="always")
def _times(factor: float, number: complex) -> complex:
    """numba would make the factor complex first."""
    return complex(factor * number.real, factor * number.imag)
