"""Σ_ij = 2 G_ij [V (G ∘ Ḡᵀ) V]_ij − Σ_l G_il V_lj [V B_l]_ij, with (B_l)_kj = Ḡ_lk G_kj.

The exchange term is N products of the real V with a complex matrix, 4 N⁴ flops; all else is N³. Columns j are
independent, so they go through in narrow strips, for which B_l and V B_l never leave the cache. A strip is held as
its real parts followed by its imaginary parts.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit
from negfbench.toolkit.matmul import TILE_WIDTH, multiply
from negfbench.toolkit.simd import LANES, aligned_zeros, load, padded, splat, store


def prepare(interaction: nb.Symmetric, flops: float) -> Sigma:
    n = interaction.size
    strips = -(-n // TILE_WIDTH)
    V = aligned_zeros((n, padded(n) + LANES))
    V[:, :n] = interaction.V

    def sigma(G: Array, Gbar: Array) -> Array:
        out = np.empty(G.shape, complex)
        # For one strip, going through in_threads would be a tenth of the call.
        if len(G) * strips == 1:
            _strips(0, 1, strips, V, G, Gbar, out)
        else:
            in_threads(_strips, len(G) * strips, len(G) * flops, strips, V, G, Gbar, out)
        return out

    return sigma


@jit()
def _strips(start: int, stop: int, strips: int, V: Array, G: Array, Gbar: Array, out: Array) -> None:
    """Fill strips `start` to `stop`, counted through the whole stack."""
    n = len(V)
    polarisation, buffers = np.empty((2, n, n)), aligned_zeros((4, n, 2 * TILE_WIDTH))
    for item in range(start, stop):
        b, strip = divmod(item, strips)
        if strip == 0 or item == start:
            for k in range(n):
                for l in range(n):
                    entry = G[b, k, l] * Gbar[b, l, k]
                    polarisation[0, k, l], polarisation[1, k, l] = entry.real, entry.imag
        _strip(V, G[b], Gbar[b], polarisation, strip * TILE_WIDTH, buffers, out[b])


@jit(_nrt=False)
def _strip(V: Array, G: Array, Gbar: Array, polarisation: Array, first: int, buffers: Array, out: Array) -> None:
    n = len(V)
    count = min(TILE_WIDTH, n - first)
    width, half = padded(count), padded(2 * count) // 2
    g, right, product, exchange = buffers[0], buffers[1], buffers[2], buffers[3]
    for k in range(n):
        for j in range(width):
            entry = G[k, first + j] if j < count else 0j
            g[k, j], g[k, width + j] = entry.real, entry.imag
            exchange[k, j] = exchange[k, width + j] = 0.0

    # With the width a constant, the loops along a strip unroll.
    if width == LANES:
        _add_exchange(V, G, Gbar, first, buffers, half, LANES)
    elif width == 2 * LANES:
        _add_exchange(V, G, Gbar, first, buffers, half, 2 * LANES)
    else:
        _add_exchange(V, G, Gbar, first, buffers, half, TILE_WIDTH)

    for part in range(2):
        multiply(right[:, part * width : (part + 1) * width], polarisation[part], V[:, first:])
    multiply(product[:, : 2 * width], V[:, :n], right)
    for i in range(n):
        for j in range(count):
            bubble = G[i, first + j] * complex(product[i, j], product[i, width + j])
            out[i, first + j] = bubble + bubble - complex(exchange[i, j], exchange[i, width + j])


@jit(_nrt=False, inline="always")
def _add_exchange(V: Array, G: Array, Gbar: Array, first: int, buffers: Array, half: int, width: int) -> None:
    """In the N⁴ product the imaginary parts start at `half`, with less padding before them than elsewhere."""
    n = len(V)
    g, right, product, exchange = buffers[0], buffers[1], buffers[2], buffers[3]
    for l in range(n):
        for k in range(n):
            real, imag = splat(Gbar[l, k].real), splat(Gbar[l, k].imag)
            # Backwards, so that the imaginary parts overwrite what the real ones spill.
            for j in range(width - LANES, -1, -LANES):
                x, y = load(g, (k, j)), load(g, (k, width + j))
                store(right, (k, j), real * x - imag * y)
                store(right, (k, half + j), real * y + imag * x)
        multiply(product[:, : 2 * half], V[:, :n], right)
        for i in range(n):
            real, imag = splat(G[i, l].real), splat(G[i, l].imag)
            for j in range(0, width, LANES):
                V_lj = load(V, (l, first + j))
                x, y = V_lj * load(product, (i, j)), V_lj * load(product, (i, half + j))
                store(exchange, (i, j), load(exchange, (i, j)) + real * x - imag * y)
                store(exchange, (i, width + j), load(exchange, (i, width + j)) + real * y + imag * x)
