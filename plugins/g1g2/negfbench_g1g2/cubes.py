"""The compiled products of `quarter.py`, for a range of cubes. With v_abdc = V_(ab),(cd), a transform goes

    1.  F_c,bd = Σ_a x_na v_abdc                   for a few n at once
    2.  S_j,bd = Σ_c y_cj F_c,bd                   for j ≤ n
    3.  U_d,p  = Σ_b S_j,bd x_pb                   for one j at a time, and p ≤ n
    4.  t_p,r  = Σ_d U_d,p y_dr                    for r ≤ n.

With eight-fold symmetry, v_abdc = v_adbc, so steps 1 and 2 need only the pairs b ≥ d. F and S have a row for the real
and one for the imaginary part. The matrices of steps 3 and 4 are *mixed*, with the two parts in turn along each row.
The *form* of a complex matrix is the real one that applies it to mixed rows. Rows are padded to whole registers.
"""

import math
from typing import NamedTuple

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, jit
from negfbench.toolkit.matmul import multiply, multiply_add
from negfbench.toolkit.simd import padded

# v is read once for this many values of step 1.
AT_ONCE = 6


class Packed(NamedTuple):
    v: Array
    """As [c, (a, real or imaginary), pair]."""
    transposed: Array
    """As [c, pair, (a, real or imaginary)]."""
    pairs: Array
    """The b and the d of each."""
    is_symmetric: bool


def packed(interaction: nb.General) -> Packed:
    n, v = interaction.size, interaction.v
    b, d = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    depth = 2 * n if np.iscomplexobj(v) else n
    forward, transposed = _zeros(n, depth, padded(len(b))), _zeros(n, len(b), padded(depth))
    for c in range(n):
        transposed[c, :, :depth] = np.ascontiguousarray(v[:, b, d, c].T).view(float)
        forward[c, :, : len(b)] = transposed[c, :, :depth].T
    return Packed(forward, transposed, np.column_stack([b, d]).astype(np.uint64), interaction.eightfold)


class Room(NamedTuple):
    """The large arrays of one thread. Fresh memory for each call would have to be paged in again."""

    F: Array
    S: Array
    S_transposed: Array
    direct: Array


def room_for(v: Packed) -> Room:
    n, pairs, width = len(v.v), v.v.shape[2], padded(2 * len(v.v))
    return Room(_zeros(AT_ONCE, 2, n, pairs), _zeros(2, 2 * n, pairs), _zeros(pairs, width), _zeros(n, n, width))


def _zeros(*shape: int) -> Array:
    """No register straddles two cache lines."""
    buffer = np.zeros(math.prod(shape) + 8)
    start = -buffer.ctypes.data // 8 % 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


def form_of(matrix: Array) -> Array:
    form = np.zeros((len(matrix), 2, padded(2 * len(matrix)) // 2), complex)
    form[:, 0, : len(matrix)], form[:, 1, : len(matrix)] = matrix, 1j * matrix
    return form.view(float).reshape(2 * len(matrix), -1)


@jit()
def set_sources(
    cubes: Array, starts: Array, v: Packed, room: Room, lefts: Array, rights: Array, lasts: Array, out: Array
) -> None:
    """The sum of two transforms, each with the forms of its xᵀ, its y, and its y for step 4, and then the exchange."""
    n, width = len(v.v), lefts.shape[2]
    F, S, _, direct = room
    matrix, U = np.zeros((n, width)), np.empty((n, width))
    factors = np.empty((2 * AT_ONCE, v.v.shape[1]))
    for first in range(0, len(cubes), AT_ONCE // 2):
        block = cubes[first : first + AT_ONCE // 2]
        for place in range(2 * len(block)):
            _set_factors(lefts[place % 2], block[place // 2], factors[2 * place : 2 * place + 2])
        _step_1(factors[: 4 * len(block)], v.v, F)
        for place, cube in enumerate(block):
            side, used = cube + 1, padded(2 * cube + 2)
            for term in range(2):
                _step_2(rights[term], F[2 * place + term], S[term, : 2 * side])
            for j in range(side):
                for term in range(2):
                    _unpack(S[term, 2 * j], S[term, 2 * j + 1], v, matrix)
                    multiply(U[:, :used], matrix[:, : 2 * n], lefts[term])
                    _transposed_product(direct[j, :side, :used], U, lasts[term], term == 1)
            _with_exchange(direct, side, out[starts[cube] :])


@jit()
def derivatives(
    cubes: Array, starts: Array, v: Packed, room: Room, u: Array, stored: Array
) -> tuple[Array, Array, Array]:
    """Of Σ Ṽ C̃* by u and by u*. `u` has the forms of u, uᵀ, u* and u†. Each step is met by C̃* on its way back.

    They come as two real products each, of the real and of the imaginary part of a factor: by the u of both kets as
    [part, d, mixed r], by the second u* as [part, p, mixed b], and by the first as [(n, part), a].
    """
    n, width, pairs = len(v.v), u.shape[2], v.v.shape[2]
    ket, ket_transposed, bra, bra_transposed = u[0], u[1], u[2], u[3]
    F, S, S_transposed, factors = room.F, room.S[0], room.S_transposed, np.empty((2 * AT_ONCE, v.v.shape[1]))
    matrix, U, C, back = np.zeros((n, width)), np.empty((n, width)), np.zeros((n, width)), np.empty((n, width))
    of_kets, of_second, of_first = (
        np.zeros((2, n, width)),
        np.zeros((2, n, width)),
        np.zeros((2 * n, v.transposed.shape[2])),
    )
    for first in range(0, len(cubes), AT_ONCE):
        block = cubes[first : first + AT_ONCE]
        for place, cube in enumerate(block):
            _set_factors(bra, cube, factors[2 * place : 2 * place + 2])
        _step_1(factors[: 2 * len(block)], v.v, F)
        for place, cube in enumerate(block):
            side, used, own = cube + 1, padded(2 * cube + 2), F[place]
            _step_2(ket, own, S[: 2 * side])
            for j in range(side):
                _slice_of(stored[starts[cube] :], side, j, C)
                _unpack(S[2 * j], S[2 * j + 1], v, matrix)
                multiply(U[:, :used], matrix[:, : 2 * n], bra)
                multiply(back[:side], C[:side, : 2 * side], ket_transposed)
                for part in range(2):
                    kets, bras = of_kets[part, :, :used], of_second[part, :side]
                    multiply_add(kets, U[:, part : 2 * side : 2], C, kets)
                    multiply_add(bras, back[:side, part : 2 * n : 2], matrix, bras)
                _transposed_product(matrix, back[:side], bra_transposed, False)
                _fold(matrix, v, S[2 * j], S[2 * j + 1], S_transposed[:, 2 * j :])
            S_transposed[:, 2 * side : used] = 0.0
            for part in range(2):
                multiply_add(of_kets[part, :, :used], own[part], S_transposed, of_kets[part, :, :used])
                multiply(own[part], ket_transposed[: 2 * side, part : 2 * n : 2].T, S[: 2 * side])
        rows, sums = F.reshape(2 * AT_ONCE, n, pairs)[: 2 * len(block)], of_first[2 * block[0] : 2 * block[-1] + 2]
        for c in range(n):
            multiply_add(sums, rows[:, c, : len(v.pairs)], v.transposed[c], sums)
    return of_kets, of_second, of_first


@jit(_nrt=False)
def _set_factors(form: Array, n: int, out: Array) -> None:
    """Those of step 1 for the column n of a matrix. A real v meets only the rows of the real parts."""
    skip = len(form) // out.shape[1]
    for part in range(2):
        for a in range(out.shape[1]):
            out[part, a] = form[skip * a, 2 * n + part]


@jit()
def _step_1(factors: Array, v: Array, F: Array) -> None:
    rows = F.reshape(2 * AT_ONCE, len(v), v.shape[2])[: len(factors)]
    for c in range(len(v)):
        multiply(rows[:, c], factors, v[c])


@jit(_nrt=False)
def _step_2(form: Array, F: Array, S: Array) -> None:
    multiply(S, form[0::2, : len(S)].T, F[0])
    multiply_add(S, form[1::2, : len(S)].T, F[1], S)


@jit(_nrt=False)
def _transposed_product(out: Array, mixed: Array, form: Array, adds: bool) -> None:
    """out = mixedᵀ times the matrix of this form, or out += that."""
    real, imag = mixed[:, 0 : 2 * len(out) : 2].T, mixed[:, 1 : 2 * len(out) : 2].T
    if adds:
        multiply_add(out, real, form[0::2], out)
    else:
        multiply(out, real, form[0::2])
    multiply_add(out, imag, form[1::2], out)


@jit(_nrt=False, inline="always")
def _unpack(real: Array, imag: Array, v: Packed, out: Array) -> None:
    """Into a mixed [d, b]. Unsigned indices spare numba its test for negative ones."""
    one, two = np.uint64(1), np.uint64(2)
    for pair in range(len(v.pairs)):
        b, d = v.pairs[pair, 0], v.pairs[pair, 1]
        x, y = real[pair], imag[pair]
        out[d, two * b], out[d, two * b + one] = x, y
        if v.is_symmetric:
            out[b, two * d], out[b, two * d + one] = x, y


@jit(_nrt=False, inline="always")
def _fold(mixed: Array, v: Packed, real: Array, imag: Array, columns: Array) -> None:
    """The adjoint of `_unpack`, into two rows and into two columns."""
    one, two = np.uint64(1), np.uint64(2)
    for pair in range(len(v.pairs)):
        b, d = v.pairs[pair, 0], v.pairs[pair, 1]
        x, y = mixed[d, two * b], mixed[d, two * b + one]
        if v.is_symmetric and b != d:
            x, y = x + mixed[b, two * d], y + mixed[b, two * d + one]
        real[pair] = columns[pair, 0] = x
        imag[pair] = columns[pair, 1] = y


@jit(_nrt=False, inline="always")
def _slice_of(cube: Array, side: int, j: int, out: Array) -> None:
    """Its mixed [p, r] at this j."""
    for p in range(side):
        for r in range(side):
            entry = cube[np.uint64((p * side + r) * side + j)]
            out[p, np.uint64(2 * r)], out[p, np.uint64(2 * r + 1)] = entry.real, entry.imag
        out[p, 2 * side : padded(2 * side)] = 0.0


@jit(_nrt=False)
def _with_exchange(direct: Array, side: int, out: Array) -> None:
    """From a mixed t[j, p, r], the conjugate of 2 t − t^(r↔j) as [p, r, j].

    An entry with k indices equal to n occurs k times in its cube, and gets 1 / k.
    """
    n, index = side - 1, np.uint64
    for p in range(side):
        for r in range(side):
            count, row = 1 + (p == n) + (r == n), out[(p * side + r) * side :]
            weight = 1 / count
            for j in range(side):
                if j == n:
                    weight = 1 / (count + 1)
                real = 2 * direct[j, p, index(2 * r)] - direct[r, p, index(2 * j)]
                imag = 2 * direct[j, p, index(2 * r + 1)] - direct[r, p, index(2 * j + 1)]
                row[j] = complex(weight * real, -weight * imag)
