"""Σ_ij = U_i U_j G_ij Ḡ_ji G_ij.

Two complex products and a scaling, 14 N² flops. Memory is the limit, so all of it happens in one pass, with the
transpose of Ḡ folded into the loads.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit
from negfbench.toolkit.simd import LANES, complex_product, load, load_column, prefetch, splat, store


def prepare(interaction: nb.Diagonal, flops: float) -> Sigma:
    # Once for the real and once for the imaginary lane.
    U = np.repeat(interaction.U, 2)

    def sigma(G: Array, Gbar: Array) -> Array:
        out = np.empty(G.shape, complex)
        # For one matrix, going through in_threads would be a tenth of the call.
        if len(G) == 1:
            _matrices(0, 1, U, G, Gbar, out)
        else:
            in_threads(_matrices, len(G), len(G) * flops, U, G, Gbar, out)
        return out

    return sigma


@jit()
def _matrices(start: int, stop: int, U: Array, G: Array, Gbar: Array, out: Array) -> None:
    n, step = G.shape[1], LANES // 2
    whole = n - n % step
    for b in range(start, stop):
        for i in range(n):
            U_i = splat(U[2 * i])
            for j in range(0, whole, step):
                # The processor cannot foresee reads down a column, so the next Ḡ is fetched row by row.
                prefetch(Gbar, (b + 1, i, j))
                g = load(G, (b, i, j))
                scaled = U_i * load(U, (2 * j,)) * load_column(Gbar, (b, j, i))
                store(out, (b, i, j), complex_product(complex_product(scaled, g), g))
            for j in range(whole, n):
                out[b, i, j] = U[2 * i] * U[2 * j] * Gbar[b, j, i] * G[b, i, j] * G[b, i, j]
