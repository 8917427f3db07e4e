"""Σ_ij = Σ_nqs L_in,qs W_nj,qs for one tiny matrix, where calls cost more than flops.

    L_in,qs = Σ_rp v_irpn (G_pq Ḡ_sr),      W_nj,qs = Σ_m G_nm (2 v_mqsj − v_qmsj).

L takes 4 N⁶ flops, but each of the two is then a single product, with the pairs (q, s) along the registers.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, jit
from negfbench.toolkit.matmul import multiply
from negfbench.toolkit.simd import LANES, load, padded, splat, store


def prepare(interaction: nb.General, flops: float) -> Sigma:
    n, v = interaction.size, interaction.v
    parts = [np.real, np.imag] if np.iscomplexobj(v) else [np.real]
    left = np.hstack([part(v).transpose(0, 3, 1, 2).reshape(n * n, -1) for part in parts])
    w = (2 * v - v.swapaxes(0, 1)).transpose(0, 3, 1, 2).reshape(n, n, -1)
    right = np.pad(np.concatenate([part(w) for part in parts]), [(0, 0), (0, 0), (0, padded(n * n) - n * n)])
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right).reshape(len(right), -1)

    def sigma(G: Array, Gbar: Array) -> Array:
        out = np.empty(G.shape, complex)
        _matrices(left, right, G, Gbar, out)
        return out

    return sigma


@jit()
def _matrices(v: Array, w: Array, G: Array, Gbar: Array, out: Array) -> None:
    """Real parts come before imaginary ones: along the rows of L and its factor, and down those of W."""
    n, width = G.shape[1], padded(G.shape[1] ** 2)
    both, L = np.zeros((v.shape[1], 2 * width)), np.empty((n * n + 1, 2 * width))
    form, W = np.empty((2 * n, len(w))), np.empty((2 * n, n * width))
    for b in range(len(G)):
        _factors(G[b], Gbar[b], both, form)
        multiply(L[: n * n], v, both)
        multiply(W, form, w)
        for i in range(n):
            for j in range(n):
                real, imag = splat(0.0), splat(0.0)
                for k in range(n):
                    for pair in range(0, width, LANES):
                        x, y = load(L, (i * n + k, pair)), load(L, (i * n + k, width + pair))
                        c, d = load(W, (k, j * width + pair)), load(W, (n + k, j * width + pair))
                        real, imag = real + (x * c - y * d), imag + (x * d + y * c)
                # The last row of L is spare.
                store(L, (n * n, 0), real)
                store(L, (n * n, LANES), imag)
                total = 0j
                for lane in range(LANES):
                    total += complex(L[n * n, lane], L[n * n, LANES + lane])
                out[b, i, j] = total


@jit(_nrt=False, inline="always")
def _factors(G: Array, Gbar: Array, both: Array, form: Array) -> None:
    """G_pq Ḡ_sr and G_nm, as real matrices. What meets the imaginary part of v is times i."""
    n, width = len(G), both.shape[1] // 2
    is_complex = form.shape[1] > n
    for p in range(n):
        for q in range(n):
            form[p, q], form[n + p, q] = G[p, q].real, G[p, q].imag
            if is_complex:
                form[p, n + q], form[n + p, n + q] = -G[p, q].imag, G[p, q].real
            for r in range(n):
                for s in range(n):
                    entry, row, column = G[p, q] * Gbar[s, r], np.uint64(r * n + p), np.uint64(q * n + s)
                    both[row, column], both[row, np.uint64(width) + column] = entry.real, entry.imag
    if is_complex:
        for rp in range(n * n):
            for qs in range(width):
                both[n * n + rp, qs], both[n * n + rp, width + qs] = -both[rp, width + qs], both[rp, qs]
