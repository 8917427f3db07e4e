"""Two-particle matrices M[i,j,k,l] = M_(ij),(kl) in the bases in which they are smallest.

Pairs. What commutes with the swap P has a singlet and a triplet block, over the pairs i ≥ j:

    M±_(ij),(kl) = c_ij c_kl (M_ijkl + M_jilk ± M_ijlk ± M_jikl) / 2,      c = 1, or 1/√2 for equal indices.

A Hermitian block H is stored as the real matrix Re H + Im H. So a correlator takes a quarter of its entries, and keeps
its norm.

Rings. For each y ≥ x, the matrix m_jl = M_yjxl gives two Hermitian ones, m + m† and i (m − m†), stored likewise. If
M is Hermitian they hold all of it, and a Hermitian vertex acts on them as a real matrix.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from negfbench.toolkit import Array, in_threads, jit

ROOT_OF_HALF = 0.5**0.5
TILE = 16
# A pass through a byte takes as long as about this many flops.
FLOPS_PER_BYTE = 4


def pair_count(size: int) -> int:
    return size * (size + 1) // 2


def in_pass(work: Callable[..., None], count: int, like: Array, *arguments: Any) -> None:
    """Share range(count) among threads, for a pass through an array `like` this one."""
    in_threads(work, count, FLOPS_PER_BYTE * like.nbytes, *arguments)


def to_blocks(M: Array, blocks: Array) -> None:
    in_pass(_to_blocks, blocks.shape[1], M, M, blocks)


def from_blocks(blocks: Array, M: Array) -> None:
    in_pass(_from_blocks, blocks.shape[1], M, blocks, M)


def to_hermitian(stored: Array, blocks: Array) -> None:
    in_pass(_to_hermitian, blocks.shape[1], blocks, stored, blocks)


def store_commutator(blocks: Array, stored: Array) -> None:
    """−2i (Z − Z†) of each block Z."""
    in_pass(_store_commutator, blocks.shape[1], blocks, blocks, stored)


def to_rings(g: Array, own: float, swapped: float, rings: Array) -> None:
    """Of own · g + swapped · gP, as [first or second, (y, x), j, l]. `rings` may have room for the first alone."""
    in_pass(_to_rings, rings.shape[1], g, g, own, swapped, rings)


def add_rings(rings: Array, own: float, swapped: float, B: Array) -> None:
    """B += own · M + swapped · MP, for the M that has these rings. The second are zero if they are left out."""
    in_pass(_add_rings, len(B), B, rings, own, swapped, B)


@jit(_nrt=False, inline="always")
def _pair(row: int) -> tuple[int, int]:
    i = int((np.sqrt(8 * row + 1) - 1) / 2)
    return i, row - i * (i + 1) // 2


@jit()
def _to_blocks(start: int, stop: int, M: Array, blocks: Array) -> None:
    for row in range(start, stop):
        i, j = _pair(row)
        own, other, singlet, triplet, column = M[i, j], M[j, i], blocks[0, row], blocks[1, row], np.uint64(0)
        for k in range(len(M)):
            for l in range(k + 1):
                weight = 0.5 * (ROOT_OF_HALF if i == j else 1.0) * (ROOT_OF_HALF if k == l else 1.0)
                direct, crossed = own[k, l] + other[l, k], own[l, k] + other[k, l]
                singlet[column], triplet[column] = _times(weight, direct + crossed), _times(weight, direct - crossed)
                column += np.uint64(1)


@jit()
def _from_blocks(start: int, stop: int, blocks: Array, M: Array) -> None:
    for row in range(start, stop):
        i, j = _pair(row)
        own, other, singlet, triplet, column = M[i, j], M[j, i], blocks[0, row], blocks[1, row], np.uint64(0)
        for k in range(len(M)):
            for l in range(k + 1):
                weight = (ROOT_OF_HALF if i != j else 1.0) * (ROOT_OF_HALF if k != l else 1.0)
                even, odd = _times(weight, singlet[column]), _times(0.5, triplet[column])
                own[k, l] = other[l, k] = even + odd
                own[l, k] = other[k, l] = even - odd
                column += np.uint64(1)


@jit()
def _to_hermitian(start: int, stop: int, stored: Array, blocks: Array) -> None:
    side = stored.shape[1]
    # In tiles, so that the transposed entries stay in cache.
    for block in range(2):
        for first in range(0, side, TILE):
            for row in range(np.uint64(start), np.uint64(stop)):
                for column in range(np.uint64(first), np.uint64(min(side, first + TILE))):
                    own, mirrored = stored[block, row, column], stored[block, column, row]
                    blocks[block, row, column] = complex(0.5 * (own + mirrored), 0.5 * (own - mirrored))


@jit()
def _store_commutator(start: int, stop: int, blocks: Array, stored: Array) -> None:
    side = stored.shape[1]
    for block in range(2):
        for first in range(0, side, TILE):
            for row in range(np.uint64(start), np.uint64(stop)):
                for column in range(np.uint64(first), np.uint64(min(side, first + TILE))):
                    own, mirrored = blocks[block, row, column], blocks[block, column, row]
                    stored[block, row, column] = 2 * (own.imag + mirrored.imag - own.real + mirrored.real)


@jit()
def _to_rings(start: int, stop: int, g: Array, own: float, swapped: float, rings: Array) -> None:
    n = len(g)
    plus, minus = np.empty((n, n)), np.empty((n, n))
    for row in range(start, stop):
        y, x = _pair(row)
        for j in range(n):
            for l in range(n):
                entry = _times(own, g[y, j, x, l]) + _times(swapped, g[y, j, l, x])
                plus[j, l], minus[j, l] = entry.real + entry.imag, entry.real - entry.imag
        for j in range(n):
            for l in range(n):
                rings[0, row, j, l] = plus[j, l] + minus[l, j]
                if len(rings) == 2:
                    rings[1, row, j, l] = minus[j, l] - plus[l, j]


@jit()
def _add_rings(start: int, stop: int, rings: Array, own: float, swapped: float, B: Array) -> None:
    """Threads share j, as several rings add to the same entry."""
    zeros = np.zeros(B.shape[2:])
    for row in range(rings.shape[1]):
        (y, x), first, second = _pair(row), rings[0, row], rings[1, row] if len(rings) == 2 else zeros
        for j in range(np.uint64(start), np.uint64(stop)):
            for l in range(np.uint64(len(B))):
                a, b = first[j, l] + second[j, l], first[j, l] - second[j, l]
                c, d = first[l, j] + second[l, j], first[l, j] - second[l, j]
                # m_jl and m*_lj.
                m, mirrored = complex(0.25 * (a + d), 0.25 * (b - c)), complex(0.25 * (b + c), 0.25 * (a - d))
                B[y, j, x, l] += _times(own, m)
                if swapped:
                    B[y, j, l, x] += _times(swapped, m)
                if x < y:
                    B[x, j, y, l] += _times(own, mirrored)
                    if swapped:
                        B[x, j, l, y] += _times(swapped, mirrored)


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
