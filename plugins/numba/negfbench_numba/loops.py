"""Loops ordered so that the innermost one runs along contiguous real numbers and vectorises.

Each function fills rows `start` to `stop` of the stack, counted through all its matrices, so that threads can
share a single matrix as well as a stack.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit

FASTMATH = {"contract", "reassoc"}


def prepare(interaction: nb.Interaction, flops: float) -> Sigma:
    size = interaction.size
    operands: tuple[Array, ...]
    if isinstance(interaction, nb.Diagonal):
        loops, operands = diagonal, (interaction.U,)
    elif isinstance(interaction, nb.Symmetric):
        loops, operands = symmetric, (interaction.V,)
    else:
        v = interaction.dense()
        w_jsqm = (2 * v - v.swapaxes(0, 1)).T
        loops, operands = general, (_parts(v), _parts(w_jsqm))

    def sigma(G: Array, Gbar: Array) -> Array:
        out = np.empty_like(G)
        in_threads(loops, len(G) * size, len(G) * flops, *operands, G, Gbar, out)
        return out

    nothing = np.empty((0, size, size), complex)
    sigma(nothing, nothing)
    return sigma


def _parts(tensor: Array) -> Array:
    """[first index, real or imaginary part, the other indices]; a real tensor has one part."""
    parts = (tensor.real, tensor.imag) if np.iscomplexobj(tensor) else (tensor,)
    return np.ascontiguousarray(np.stack(parts, axis=1)).reshape(len(tensor), len(parts), -1)


@jit(fastmath=FASTMATH)
def diagonal(start: int, stop: int, U: Array, G: Array, Gbar: Array, out: Array) -> None:
    """Σ_ij = U_i U_j G_ij Ḡ_ji G_ij."""
    n = len(U)
    for b in range(start // n, (stop + n - 1) // n):
        for i in range(max(0, start - b * n), min(n, stop - b * n)):
            for j in range(n):
                out[b, i, j] = U[i] * U[j] * G[b, i, j] * Gbar[b, j, i] * G[b, i, j]


@jit(fastmath=FASTMATH)
def symmetric(start: int, stop: int, V: Array, G: Array, Gbar: Array, out: Array) -> None:
    """Σ_ij = 2 G_ij Σ_l V_jl B_l − Σ_k V_ik G_kj X_kj, for each i.

    B_l = Σ_k V_ik Ḡ_lk G_kl, and X_kj = Σ_l (G_il Ḡ_lk) V_jl is the only part that costs N⁴ in all.
    """
    n = len(V)
    real, imag = np.empty(n), np.empty(n)
    for row in range(start, stop):
        b, i = divmod(row, n)
        out[b, i] = 0
        for l in range(n):
            bubble = 0j
            for k in range(n):
                bubble += V[i, k] * Gbar[b, l, k] * G[b, k, l]
            for j in range(n):
                out[b, i, j] += V[l, j] * bubble
        for j in range(n):
            out[b, i, j] *= 2 * G[b, i, j]
        for k in range(n):
            for l in range(n):
                product = V[i, k] * G[b, i, l] * Gbar[b, l, k]
                real[l], imag[l] = product.real, product.imag
            for j in range(n):
                x_real = x_imag = 0.0
                for l in range(n):
                    x_real += real[l] * V[j, l]
                    x_imag += imag[l] * V[j, l]
                out[b, i, j] -= G[b, k, j] * complex(x_real, x_imag)


@jit(fastmath=FASTMATH)
def _transform_first_index(matrix: Array, tensor: Array, line: Array, out: Array) -> None:
    """out[x, a] = Σ_b matrix[a, b] tensor[b, x]: the new index goes last, and the next one comes first."""
    n = len(matrix)
    rest = n * n
    real, imag = line[0], line[1]
    for a in range(n):
        line[:] = 0.0
        for b in range(n):
            factor = matrix[a, b]
            source_real, source_imag = tensor[0, b * rest :], tensor[-1, b * rest :]
            if len(tensor) == 1:
                for x in range(rest):
                    real[x] += factor.real * source_real[x]
                    imag[x] += factor.imag * source_real[x]
            else:
                for x in range(rest):
                    real[x] += factor.real * source_real[x] - factor.imag * source_imag[x]
                    imag[x] += factor.imag * source_real[x] + factor.real * source_imag[x]
        for x in range(rest):
            out[0, x * n + a], out[1, x * n + a] = real[x], imag[x]


@jit(fastmath=FASTMATH)
def general(start: int, stop: int, v: Array, w: Array, G: Array, Gbar: Array, out: Array) -> None:
    """Σ_ij = Σ_sqm T_sqm w_mqsj for each i, with T_sqm = Σ_rpn v_irpn Ḡ_sr G_pq G_nm and w = 2v − v^x."""
    n = len(v)
    first, second, line = np.empty((2, n**3)), np.empty((2, n**3)), np.empty((2, n * n))
    for row in range(start, stop):
        b, i = divmod(row, n)
        _transform_first_index(Gbar[b], v[i], line, first)
        _transform_first_index(G[b].T, first, line, second)
        _transform_first_index(G[b].T, second, line, first)
        for j in range(n):
            total = 0j
            for part in range(w.shape[1]):
                real = imag = 0.0
                for x in range(n**3):
                    real += first[0, x] * w[j, part, x]
                    imag += first[1, x] * w[j, part, x]
                total += complex(-imag, real) if part else complex(real, imag)
            out[b, i, j] = total
