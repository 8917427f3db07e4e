"""The compiled products of `quarter.py`, for some of the cubes. With v_abdc = V_(ab),(cd), a transform goes

    1.  F_c,bd = Σ_a x_na v_abdc                   for a few n at once
    2.  S_j,bd = Σ_c y_cj F_c,bd                   for j ≤ n
    3.  U_d,p  = Σ_b S_j,bd x_pb                   for one j at a time, and p ≤ n
    4.  t_p,r  = Σ_d U_d,p y_dr                    for r ≤ n.

With eight-fold symmetry, v_abdc = v_adbc, so steps 1 and 2 need only the pairs b ≥ d. F and S have a row for the real
and one for the imaginary part. The matrices of steps 3 and 4 are *mixed*, with the two parts in turn along each row.
The *form* of a complex matrix is the real one that applies it to mixed rows. Rows are padded to whole registers.
"""

from typing import NamedTuple

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, jit
from negfbench.toolkit.matmul import TILE_WIDTH, multiply, multiply_add, multiply_add_prefetching
from negfbench.toolkit.simd import LANES, aligned_zeros, padded, splat, store

# v is read once for this many values of step 1.
AT_ONCE = 8


class Packed(NamedTuple):
    v: Array
    """As [strip of pairs, c, (a, real or imaginary), pair in the strip]."""
    transposed: Array
    """With the last two axes swapped."""
    pairs: Array
    """The b and the d of each."""
    is_symmetric: bool


def packed(interaction: nb.General) -> Packed:
    n, v = interaction.size, interaction.v
    b, d = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    depth, strips = 2 * n if np.iscomplexobj(v) else n, -(-len(b) // TILE_WIDTH)
    forward = aligned_zeros((strips, n, depth, TILE_WIDTH))
    transposed = aligned_zeros((strips, n, TILE_WIDTH, padded(depth)))
    for strip in range(strips):
        own = slice(strip * TILE_WIDTH, (strip + 1) * TILE_WIDTH)
        values = np.ascontiguousarray(v[:, b[own], d[own]].T).view(float)
        transposed[strip, :, : values.shape[1], :depth] = values
        forward[strip, :, :, : values.shape[1]] = values.swapaxes(1, 2)
    return Packed(forward, transposed, np.column_stack([b, d]).astype(np.uint64), interaction.eightfold)


class Room(NamedTuple):
    """The arrays of one thread. Fresh memory for each call would have to be paged in again."""

    F: Array
    S: Array
    S_transposed: Array
    direct: Array
    """One cube of t, before the exchange."""
    matrices: Array
    """Eight mixed ones, which each function names for itself."""


def room_for(v: Packed) -> Room:
    strips, n = v.v.shape[:2]
    pairs, width = strips * TILE_WIDTH, padded(2 * n)
    F = aligned_zeros((2 * AT_ONCE, strips, n, TILE_WIDTH))
    return Room(F, *map(aligned_zeros, [(2, 2 * n, pairs), (pairs, width), (n, n, width), (8, n, width)]))


def forms_of(*matrices: Array) -> Array:
    n = len(matrices[0])
    forms = aligned_zeros((len(matrices), 2 * n, padded(2 * n)))
    _set_forms(np.array(matrices, complex), forms)
    return forms


@jit(_nrt=False)
def _set_forms(matrices: Array, forms: Array) -> None:
    for place, row, column in np.ndindex(matrices.shape):
        entry, form = matrices[place, row, column], forms[place]
        form[2 * row, 2 * column], form[2 * row, 2 * column + 1] = entry.real, entry.imag
        form[2 * row + 1, 2 * column], form[2 * row + 1, 2 * column + 1] = -entry.imag, entry.real


@jit()
def set_sources(
    cubes: Array, starts: Array, v: Packed, room: Room, lefts: Array, rights: Array, lasts: Array, out: Array
) -> None:
    """The sum of two transforms, each with the forms of its xᵀ, its y, and its y for step 4, and then the exchange."""
    n = v.v.shape[1]
    F, S, _, direct, matrices = room
    matrix, U = matrices[0], matrices[1]
    factors = np.empty((2 * AT_ONCE, v.v.shape[2]))
    for first in range(0, len(cubes), AT_ONCE // 2):
        block = cubes[first : first + AT_ONCE // 2]
        for place in range(2 * len(block)):
            _set_factors(lefts[place % 2], block[place // 2], factors[2 * place : 2 * place + 2])
        _step_1(factors[: 4 * len(block)], v.v, F)
        for place, cube in enumerate(block):
            side, used = cube + 1, padded(2 * cube + 2)
            for term in range(2):
                _step_2(rights[term], F[4 * place + 2 * term :], S[term, : 2 * side])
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
    n = v.v.shape[1]
    ket, ket_transposed, bra, bra_transposed = u[0], u[1], u[2], u[3]
    F, S, S_transposed, factors = room.F, room.S[0], room.S_transposed, np.empty((2 * AT_ONCE, v.v.shape[2]))
    matrix, U, C, back = room.matrices[0], room.matrices[1], room.matrices[2], room.matrices[3]
    room.matrices[4:] = 0.0
    of_kets, of_second, of_first = room.matrices[4:6], room.matrices[6:], np.zeros((2 * n, v.transposed.shape[3]))
    for first in range(0, len(cubes), AT_ONCE):
        block = cubes[first : first + AT_ONCE]
        for place, cube in enumerate(block):
            _set_factors(bra, cube, factors[2 * place : 2 * place + 2])
        _step_1(factors[: 2 * len(block)], v.v, F)
        for place, cube in enumerate(block):
            side, used, own = cube + 1, padded(2 * cube + 2), F[2 * place :]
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
            _back_through_step_2(ket_transposed, own, S[: 2 * side], S_transposed, of_kets[:, :, :used])
        sums = np.zeros((2 * len(block), of_first.shape[1]))
        _back_through_step_1(F, v.transposed, sums)
        for place, cube in enumerate(block):
            for row in range(2):
                for a in range(sums.shape[1]):
                    of_first[2 * cube + row, a] = sums[2 * place + row, a]
    return of_kets, of_second, of_first


@jit(_nrt=False)
def _set_factors(form: Array, n: int, out: Array) -> None:
    """Those of step 1 for the column n of a matrix. A real v meets only the rows of the real parts."""
    skip = len(form) // out.shape[1]
    for part in range(2):
        for a in range(out.shape[1]):
            out[part, a] = form[skip * a, 2 * n + part]


@jit(_nrt=False)
def _step_1(factors: Array, v: Array, F: Array) -> None:
    for strip in range(len(v)):
        for c in range(v.shape[1]):
            rows = F[: len(factors), strip, c]
            for row in range(len(rows)):
                for pair in range(0, TILE_WIDTH, LANES):
                    store(rows, (row, pair), splat(0.0))
            multiply_add_prefetching(rows, factors, v[strip, c], _after(v, strip, c))


@jit(_nrt=False)
def _back_through_step_1(F: Array, transposed: Array, sums: Array) -> None:
    for strip in range(len(transposed)):
        for c in range(transposed.shape[1]):
            multiply_add_prefetching(sums, F[: len(sums), strip, c], transposed[strip, c], _after(transposed, strip, c))


@jit(_nrt=False, inline="always")
def _after(v: Array, strip: int, c: int) -> Array:
    """The piece that is read next. A large v lies in no cache."""
    return v[strip, c + 1] if c + 1 < v.shape[1] else v[min(strip + 1, len(v) - 1), 0]


@jit(_nrt=False)
def _step_2(form: Array, F: Array, S: Array) -> None:
    for strip in range(F.shape[1]):
        own = S[:, strip * TILE_WIDTH : (strip + 1) * TILE_WIDTH]
        multiply(own, form[0::2, : len(S)].T, F[0, strip])
        multiply_add_prefetching(own, form[1::2, : len(S)].T, F[1, strip], F[0, min(strip + 1, F.shape[1] - 1)])


@jit(_nrt=False)
def _back_through_step_2(form: Array, F: Array, S: Array, S_transposed: Array, sums: Array) -> None:
    """S meets F in `sums`, and then goes back into its place."""
    for strip in range(F.shape[1]):
        pairs = slice(strip * TILE_WIDTH, (strip + 1) * TILE_WIDTH)
        for part in range(2):
            multiply_add(sums[part], F[part, strip], S_transposed[pairs], sums[part])
            multiply(F[part, strip], form[: len(S), part : len(form) : 2].T, S[:, pairs])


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
