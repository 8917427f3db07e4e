"""Σ_ij = 2 G_ij [V (G ∘ Ḡᵀ) V]_ij − Σ_l V_jl G_il [V B_j]_il, with (B_j)_kl = Ḡ_lk G_kj, one matrix to a lane.

Only V B_j costs N⁴. A few l at a time keep it, and all that goes into it, in the first-level cache.
"""

import negfbench as nb
from negfbench.toolkit import Array, Sigma, jit
from negfbench.toolkit.matmul import multiply
from negfbench.toolkit.simd import splat

from .lanes import COMPLEX, aligned, entry, flat, gather, over_groups, scatter, set_entry

BLOCK, WIDEST_BLOCK = 4, 6

# The products are so small that a call would show.
_multiply_inline = jit(_nrt=False, inline="always")(multiply.py_func)


def prepare(interaction: nb.Symmetric, flops: float) -> Sigma:
    return over_groups(_groups, flops, interaction.V.copy())


@jit()
def _groups(start: int, stop: int, V: Array, G: Array, Gbar: Array, out: Array) -> None:
    n = len(V)
    # Rows whose length is a power of two would compete for the same few cache sets.
    g, gbar, sigma = aligned(n, (n + 1) * COMPLEX), aligned(n, (n + 1) * COMPLEX), aligned(n, (n + 1) * COMPLEX)
    P, VP = aligned(n, n * COMPLEX), aligned(n, n * COMPLEX)
    P_by_entry, VP_by_entry = P.reshape(n, n, COMPLEX), VP.reshape(n, n, COMPLEX)
    B, X = aligned(n, WIDEST_BLOCK * COMPLEX), aligned(n, WIDEST_BLOCK * COMPLEX)
    for index in range(start, stop):
        gather(flat(G), index, g)
        gather(flat(Gbar), index, gbar)
        _bubble(V, g, gbar, P, VP, P_by_entry, VP_by_entry, sigma)
        first = 0
        while first < n:
            count = BLOCK if n - first > WIDEST_BLOCK else n - first
            _subtract_exchange(V, g, gbar, first, count, B, X, sigma)
            first += count
        scatter(sigma, index, flat(out))


@jit(_nrt=False)
def _bubble(
    V: Array, g: Array, gbar: Array, P: Array, VP: Array, P_by_entry: Array, VP_by_entry: Array, sigma: Array
) -> None:
    n = len(V)
    for k in range(n):
        for l in range(n):
            (x, y), (c, d) = entry(g, k, l), entry(gbar, l, k)
            set_entry(P, k, l, x * c - y * d, x * d + y * c)
    multiply(VP, V, P)
    for i in range(n):
        multiply(P_by_entry[i], V, VP_by_entry[i])
        for j in range(n):
            (x, y), (c, d) = entry(g, i, j), entry(P, i, j)
            x, y = x + x, y + y
            set_entry(sigma, i, j, x * c - y * d, x * d + y * c)


@jit(_nrt=False)
def _subtract_exchange(
    V: Array, g: Array, gbar: Array, first: int, count: int, B: Array, X: Array, sigma: Array
) -> None:
    # With the count a constant, the loops over l unroll.
    if count == BLOCK:
        _subtract_block(V, g, gbar, first, BLOCK, B, X, sigma)
    elif count == WIDEST_BLOCK:
        _subtract_block(V, g, gbar, first, WIDEST_BLOCK, B, X, sigma)
    else:
        _subtract_block(V, g, gbar, first, count, B, X, sigma)


@jit(_nrt=False, inline="always")
def _subtract_block(V: Array, g: Array, gbar: Array, first: int, count: int, B: Array, X: Array, sigma: Array) -> None:
    n = len(V)
    for j in range(n):
        for k in range(n):
            x, y = entry(g, k, j)
            for l in range(count):
                c, d = entry(gbar, first + l, k)
                set_entry(B, k, l, x * c - y * d, x * d + y * c)
        _multiply_inline(X[:, : count * COMPLEX], V, B)
        weights = V[j, first:]
        for i in range(n):
            real, imag = entry(sigma, i, j)
            for l in range(count):
                (x, y), (c, d), weight = entry(g, i, first + l), entry(X, i, l), splat(weights[l])
                real, imag = real - weight * (x * c - y * d), imag - weight * (x * d + y * c)
            set_entry(sigma, i, j, real, imag)
