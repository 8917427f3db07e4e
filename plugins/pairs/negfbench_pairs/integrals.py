"""The blocks of V_pq,rs = v_pqsr that are needed. p, q and r are in the system's basis, and i, j and k occupied.

On a lattice, V_pq,rs = V_pq δ_pr δ_qs. For a real general v, a ladder takes N⁴o² flops, and the rings 4 N⁴o.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array

from .amplitudes import by_first, by_last, on_first, permuted
from .matrices import add, adjoint, inner, product, real_product

# So many complex numbers fit the second-level cache with room to spare.
IN_CACHE = 2**13

Integrals = tuple[Array, Array, Array]
"""V as [(p, q, r), s], and its even and its odd part. A lattice has V_pq, and two empty matrices."""


def integrals_of(interaction: nb.Interaction) -> Integrals:
    """V commutes with P, so it acts by itself on the part of an array that is even in p and q, and on the odd one.

    As T = P T P, such a part has the same sign in i and j. So only p ≥ q and i ≥ j are needed.
    """
    if isinstance(interaction, nb.Diagonal | nb.Symmetric):
        V = np.diag(interaction.U) if isinstance(interaction, nb.Diagonal) else interaction.V.copy()
        return V, np.empty((0, 0)), np.empty((0, 0))
    V = interaction.dense().swapaxes(2, 3).copy()

    def part(sign: int) -> Array:
        p, q = np.tril_indices(len(V), min(sign, 0))
        rows = V[p, q]
        return np.ascontiguousarray((rows[:, p, q] + sign * rows[:, q, p]) / np.where(p == q, 4, 2))

    return V.reshape(-1, len(V)), part(1), part(-1)


@inner
def ladder(V: Integrals, T: Array) -> Array:
    """V T, for T = P T P."""
    (n, o), (whole, even_V, odd_V), out = T.shape[:2], V, np.empty_like(T)
    if not len(even_V):
        for p, i, q in np.ndindex(n, o, n):
            for j in range(o):
                out[p, i, q, j] = whole[p, q] * T[p, i, q, j]
        return out
    even = np.empty((len(even_V), _place(o, 0)), np.complex128)
    odd = np.empty((len(odd_V), _place(o - 1, 0)), np.complex128)
    for p in range(n):
        for q in range(p + 1):
            for i in range(o):
                for j in range(i + 1):
                    even[_place(p, q), _place(i, j)] = T[p, i, q, j] + T[p, j, q, i]
                    if q < p and j < i:
                        odd[_place(p - 1, q), _place(i - 1, j)] = T[p, i, q, j] - T[p, j, q, i]
    even, odd = _applied(even_V, even), _applied(odd_V, odd)
    for p in range(n):
        for q in range(p + 1):
            for i in range(o):
                for j in range(i + 1):
                    same = even[_place(p, q), _place(i, j)]
                    opposite = odd[_place(p - 1, q), _place(i - 1, j)] if q < p and j < i else 0j
                    out[p, i, q, j] = out[q, j, p, i] = same + opposite
                    out[p, j, q, i] = out[q, i, p, j] = same - opposite
    return out


@inner
def _place(row: int, column: int) -> int:
    """In a lower triangle, row by row."""
    return row * (row + 1) // 2 + column


@inner
def rings(V: Integrals, u_o: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """V_pj,iq and V_pj,qi as [p, i, q, j], and Σ V_pq,rk first[r, i, q, k] + V_pq,kr second[r, i, q, k] as [p, i]."""
    (n, o), whole = u_o.shape, V[0]
    if not len(V[1]):
        X, D, traced = np.empty_like(first), np.zeros_like(first), np.zeros_like(u_o)
        for p, i, q in np.ndindex(n, o, n):
            for j in range(o):
                X[p, i, q, j] = whole[p, q] * u_o[p, i] * u_o[q, j].conjugate()
                D[p, i, p, j] += whole[p, q] * u_o[q, i] * u_o[q, j].conjugate()
                traced[p, i] += whole[p, q] * (first[p, i, q, j] * u_o[q, j] + second[q, i, q, j] * u_o[p, j])
        return X, D, traced
    # V_pq,rk.
    H, bra, D = _applied(whole, u_o).reshape(n, n, n, o), adjoint(u_o), np.zeros_like(first)
    traced, second = product(by_first(H), by_last(permuted(first, (2, 0, 3, 1)))), permuted(second, (2, 0, 3, 1))
    at_once = max(1, IN_CACHE // max(1, n * n * o))
    for start in range(0, n, at_once):
        stop = min(n, start + at_once)
        # V_qp,rk for some p.
        swapped = permuted(H[start:stop].reshape(1, stop - start, n, n * o), (0, 2, 1, 3)).reshape(
            n, stop - start, n, o
        )
        add(traced, 1.0, product(by_first(swapped), by_last(second[start:stop])))
        add(D[start:stop], 1.0, permuted(on_first(bra, swapped), (1, 3, 2, 0)))
    return permuted(on_first(bra, H), (1, 3, 2, 0)), D, traced


@inner
def _applied(matrix: Array, columns: Array) -> Array:
    """A real matrix acts on real and imaginary parts at once."""
    if matrix.itemsize == 8:
        return real_product(matrix.view(np.float64), columns.view(np.float64)).view(np.complex128)
    return product(matrix.view(np.complex128), columns)
