"""Σ_ij = Σ_kl V_ik V_jl Ḡ_lk (2 G_ij G_kl − G_il G_kj), over the partners k of i and l of j: 4 z² N² flops."""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit


def kept_pairs(interaction: nb.Symmetric, threshold: float) -> Array:
    """Those whose |V_ij| is above this share of the largest."""
    return np.abs(interaction.V) > threshold * np.abs(interaction.V).max()


def pays(interaction: nb.Symmetric, kept: Array) -> bool:
    """Scattered sums run at a fifth of the rate of the dense 4 N⁴."""
    return bool(5 * kept.mean() ** 2 < 1)


def prepare(interaction: nb.Symmetric, kept: Array) -> Sigma:
    n = interaction.size
    # Unsigned indices spare numba its test for negative ones.
    starts, partners = np.append(0, kept.sum(axis=1).cumsum()).astype(np.uint64), kept.nonzero()[1].astype(np.uint64)
    values = interaction.V[kept]

    def sigma(G: Array, Gbar: Array) -> Array:
        out = np.empty(G.shape, complex)
        in_threads(_rows, len(G) * n, 20 * len(G) * len(values) ** 2, starts, partners, values, G, Gbar, out)
        return out

    sigma(*np.empty((2, 0, n, n), complex))
    return sigma


@jit(fastmath={"contract"})
def _rows(
    start: int, stop: int, starts: Array, partners: Array, values: Array, G: Array, Gbar: Array, out: Array
) -> None:
    """Rows `start` to `stop`, counted through the whole stack."""
    n = G.shape[1]
    Gbar_T, bubble, crossed = np.empty((n, n), np.complex128), np.empty(n, np.complex128), np.empty(n, np.complex128)
    for row in range(start, stop):
        b, i = divmod(row, n)
        g, result = G[b], out[b, i]
        if i == 0 or row == start:
            for k in range(n):
                for l in range(n):
                    Gbar_T[k, l] = Gbar[b, l, k]
        bubble[:] = result[:] = 0
        for pair in range(starts[i], starts[i + 1]):
            k, weight = partners[pair], values[pair]
            for l in range(n):
                weighted = complex(weight * Gbar_T[k, l].real, weight * Gbar_T[k, l].imag)
                bubble[l] += weighted * g[k, l]
                crossed[l] = weighted * g[i, l]
            for j in range(n):
                result[j] -= g[k, j] * _over_partners(starts, partners, values, j, crossed)
        for j in range(n):
            result[j] += (g[i, j] + g[i, j]) * _over_partners(starts, partners, values, j, bubble)


@jit(_nrt=False, inline="always")
def _over_partners(starts: Array, partners: Array, values: Array, j: int, x: Array) -> complex:
    """Σ_l V_jl x_l."""
    real = imag = 0.0
    for pair in range(starts[j], starts[j + 1]):
        real += values[pair] * x[partners[pair]].real
        imag += values[pair] * x[partners[pair]].imag
    return complex(real, imag)
