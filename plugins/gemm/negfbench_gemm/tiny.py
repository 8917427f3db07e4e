"""Σ_ij = Σ v_irpn Ḡ_sr G_pq G_nm w_mqsj for bases too small to fill a register.

Each lane works on another matrix of the stack instead. The four sums are done in turn, in 32 N⁵ flops.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit
from negfbench.toolkit.simd import LANES, load, splat, store


def prepare(interaction: nb.Interaction, flops: float) -> Sigma:
    v = interaction.dense()
    v_rpni, w_sqmj = (
        np.repeat(np.stack([tensor.real.ravel(), tensor.imag.ravel()], axis=1)[:, :, None], LANES, axis=2)
        for tensor in (v.transpose(1, 2, 3, 0), (2 * v - v.swapaxes(0, 1)).transpose(2, 1, 0, 3))
    )
    # The length of a tuple is a constant to the compiler, which then unrolls the sums.
    basis = tuple(range(interaction.size))

    def sigma(G: Array, Gbar: Array) -> Array:
        out = np.empty(G.shape, complex)
        # For one matrix, even asking about threads is a tenth of the call.
        if len(G) == 1:
            _matrices(0, 1, basis, v_rpni, w_sqmj, G, Gbar, out)
        else:
            in_threads(_matrices, len(G), len(G) * flops, basis, v_rpni, w_sqmj, G, Gbar, out)
        return out

    return sigma


@jit()
def _matrices(
    start: int, stop: int, basis: tuple[int, ...], v: Array, w: Array, G: Array, Gbar: Array, out: Array
) -> None:
    n = len(basis)
    buffers = np.zeros((4, n**4, 2, LANES))
    g, gbar_T, first, second = buffers[0], buffers[1], buffers[2], buffers[3]
    for b in range(start, stop, LANES):
        count = min(LANES, stop - b)
        for lane in range(count):
            for i in range(n):
                for j in range(n):
                    x, y = G[b + lane, i, j], Gbar[b + lane, j, i]
                    g[i * n + j, 0, lane], g[i * n + j, 1, lane] = x.real, x.imag
                    gbar_T[i * n + j, 0, lane], gbar_T[i * n + j, 1, lane] = y.real, y.imag
        _contract(first, v, gbar_T, n**3, n, n, n**3, 1)
        _contract(second, first, g, n**3, n, n, n**3, 1)
        _contract(first, second, g, n**3, n, n, n**3, 1)
        _contract(second, first, w, n, n**3, n, 1, n**3)
        for lane in range(count):
            for i in range(n):
                for j in range(n):
                    out[b + lane, i, j] = complex(second[i * n + j, 0, lane], second[i * n + j, 1, lane])


@jit(_nrt=False, inline="always")
def _contract(out: Array, a: Array, b: Array, rows: int, depth: int, n: int, k_step: int, row_step: int) -> None:
    """out[row, j] = Σ_k a[k, row] b[k, j]. The new index goes last, so the next one to be summed comes first."""
    for row in range(rows):
        for j in range(n):
            real = imag = splat(0.0)
            for k in range(depth):
                left, right = k * k_step + row * row_step, k * n + j
                x, y = load(a, (left, 0, 0)), load(a, (left, 1, 0))
                c, d = load(b, (right, 0, 0)), load(b, (right, 1, 0))
                real, imag = real + x * c - y * d, imag + x * d + y * c
            store(out, (row * n + j, 0, 0), real)
            store(out, (row * n + j, 1, 0), imag)
