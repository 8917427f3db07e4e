"""Σ as real matrix products, in which no large array is ever transposed.

A complex array is held as its two parts along an axis c, and a complex matrix acts on it by its real form. That takes
four real products where `gemm` takes three, but needs no sums between them, each of which is a pass through memory.
"""

from functools import partial
from typing import Any

import numpy as np

import negfbench as nb

from .library import Array, Library, Sigma, Slabs, slices


def real_form(xp: Any, M: Array) -> Array:
    """Return the real matrices [(x, c), (c', y)] that act as M_xy does on the parts c' of a complex array."""
    real, imag = xp.real(M), xp.imag(M)
    rows = xp.stack([xp.concat([real, -imag], axis=-1), xp.concat([imag, real], axis=-1)], axis=-2)
    return xp.reshape(rows, (*M.shape[:-2], 2 * M.shape[-2], 2 * M.shape[-1]))


def as_complex(xp: Any, real: Array, imag: Array) -> Array:
    return xp.astype(real, xp.complex128) + 1j * xp.astype(imag, xp.complex128)


def diagonal(library: Library, interaction: nb.Diagonal, slab: int) -> Sigma:
    """Σ_ij = U_i U_j G_ij Ḡ_ji G_ij."""
    return partial(library.function(_on_site), library.put(np.outer(interaction.U, interaction.U).astype(complex)))


def _on_site(xp: Any, UU: Array, G: Array, Gbar: Array) -> Array:
    return UU * G * G * xp.matrix_transpose(Gbar)


def symmetric(library: Library, interaction: nb.Symmetric, slab: int) -> Sigma:
    """Σ_ij = 2 G_ij [V (G ∘ Ḡᵀ) V]_ij − Σ_l G_il V_lj Σ_k V_ik Ḡ_lk G_kj, with l in slabs. That is 4 N⁴ flops."""
    n, V = interaction.size, library.put(interaction.V)
    slabs = Slabs(library, n, 2 * n**2, slab)
    V_slabs = [library.put(interaction.V[l, None, :]) for l in slabs.slices]
    begin = library.function(_bubble_and_factors, slabs.length)
    add_slab, finish = library.function(_add_exchange), library.function(_less_exchange)

    def sigma(G: Array, Gbar: Array) -> Array:
        bubble, parts, forms, total = begin(V, G, Gbar)
        for V_slab, pair in zip(V_slabs, forms, strict=True):
            total = add_slab(total, V, V_slab, parts, *pair)
        return finish(bubble, total)

    return slabs.in_pieces(sigma)


def _bubble_and_factors(xp: Any, length: int, V: Array, G: Array, Gbar: Array) -> tuple[Array, ...]:
    Gbar_t = xp.matrix_transpose(Gbar)
    polarisation = G * Gbar_t
    bubble = as_complex(xp, V @ xp.real(polarisation) @ V, V @ xp.imag(polarisation) @ V)
    # Row k of G as its parts, and for each k or i a column over l in its real form.
    parts = xp.stack([xp.real(G), xp.imag(G)], axis=-2)
    forms = [[real_form(xp, M[..., l, None]) for M in (Gbar_t, xp.conj(G))] for l in slices(V.shape[0], length)]
    return 2 * G * bubble, parts, forms, xp.zeros_like(parts)


def _add_exchange(xp: Any, total: Array, V: Array, V_slab: Array, parts: Array, Gbar: Array, G: Array) -> Array:
    count, n = parts.shape[:2]
    inner = xp.reshape(V @ xp.reshape(Gbar @ parts, (count, n, -1)), (count, n, -1, 2, n))
    inner *= V_slab
    return total + xp.matrix_transpose(G) @ xp.reshape(inner, (count, n, -1, n))


def _less_exchange(xp: Any, bubble: Array, exchange: Array) -> Array:
    return bubble - as_complex(xp, exchange[..., 0, :], exchange[..., 1, :])


def general(library: Library, interaction: nb.General, slab: int) -> Sigma:
    """Σ_ij = Σ v_irpn Ḡ_sr G_pq G_nm w_mqsj, with w_mqsj = 2 v_mqsj − v_qmsj formed once, and q in slabs.

    The pair a = (n, i) is a spectator in the first two steps, and with eight-fold symmetry only i ≤ n is needed.

                                          flops / N⁵:  eight-fold   real v   complex v
        1.  T_qcra   = Σ_p  G_pq  v_pra                     2          4         8
        2.  Y_qsca   = Σ_r  Ḡ_sr  T_qra                     4          8         8
        3.  X_qsmci  = Σ_n  G_nm  Y_qs(ni)                  8          8         8
        4.  Σ_jci    = Σ_qsm  w_qjsm  X_qsmci               4          4         8
    """
    n, v = interaction.size, interaction.v
    slabs, depth = Slabs(library, n, 2 * n**3, slab), n * (1 + np.iscomplexobj(v))
    rows, columns = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    packed = library.put(_parts(v[columns, :, :, rows].transpose(2, 1, 0), axis=0).reshape(depth, -1))
    w_slabs = [library.put(_slab_of_w(v, q)) for q in slabs.slices]
    pair_of = np.empty((n, n), np.int64)
    pair_of[columns, rows] = pair_of[rows, columns] = np.arange(len(rows))
    unpacking = library.put(pair_of.ravel()) if interaction.eightfold else None
    begin = library.function(_factors, slabs.length, depth)
    add_slab, finish = library.function(_four_steps), library.function(_from_parts)

    def sigma(G: Array, Gbar: Array) -> Array:
        Gt_slabs, Gbar_form, Gt, total = begin(G, Gbar)
        for w, Gt_slab in zip(w_slabs, Gt_slabs, strict=True):
            total = add_slab(total, packed, w, unpacking, Gt_slab, Gbar_form, Gt)
        return finish(total)

    return slabs.in_pieces(sigma)


def _factors(xp: Any, length: int, depth: int, G: Array, Gbar: Array) -> tuple[Array, ...]:
    """Return the real forms of steps 1, 2 and 3, and an empty sum. A real v needs only half of the first."""
    Gt = real_form(xp, xp.matrix_transpose(G))
    Gt_slabs = [xp.reshape(Gt[:, q, :depth], (-1, depth)) for q in slices(Gt.shape[1], 2 * length)]
    return Gt_slabs, real_form(xp, Gbar)[:, None, ...], Gt[:, None, ...], xp.zeros_like(Gt[:, :depth, :])


def _four_steps(xp: Any, total: Array, v: Array, w: Array, unpacking: Array, *forms: Array) -> Array:
    (Gt_slab, Gbar, Gt), count, length, n = forms, total.shape[0], w.shape[0], total.shape[2] // 2
    # One name for all, so that each is freed as soon as the next is there.
    array = Gbar @ xp.reshape(Gt_slab @ v, (count, length, 2 * n, -1))
    if unpacking is not None:
        array = xp.take(xp.reshape(array, (-1, array.shape[-1])), unpacking, axis=1)
    array = Gt @ xp.reshape(array, (count, length * n, 2 * n, n))
    return total + xp.sum(w @ xp.reshape(array, (count, length, n * n, 2 * n)), axis=1)


def _from_parts(xp: Any, total: Array) -> Array:
    """Return Σ from total[(part of w, j), (part of X, i)]."""
    n = total.shape[2] // 2
    sigma = xp.matrix_transpose(as_complex(xp, total[..., :n], total[..., n:]))
    return sigma if sigma.shape[-1] == n else sigma[..., :n] + 1j * sigma[..., n:]


def _slab_of_w(v: np.ndarray, q: slice) -> np.ndarray:
    """Return w as [q, (c, j), (s, m)]."""
    w = _parts((2 * v[:, q].swapaxes(0, 1) - v[q]).swapaxes(1, 3), axis=1)
    return w.reshape(*w.shape[:2], -1)


def _parts(array: np.ndarray, axis: int) -> np.ndarray:
    return np.concatenate([array.real, array.imag], axis) if np.iscomplexobj(array) else array
