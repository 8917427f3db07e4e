"""Σ as real matrix products, in which no large array is ever transposed.

A complex array is held as its two parts along an axis c, and a complex matrix acts on it by its real form. That takes
four real products where `gemm` takes three, but needs no sums between them, each of which is a pass through memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import negfbench as nb

Array = Any
Sigma = Callable[[Array, Array], Array]

# The entries that an intermediate may have: to stay in a processor's cache, or to keep a GPU busy.
ENTRIES_ON_CPU, ENTRIES_ON_GPU = 2**18, 2**24
# Each slab reads all of v, which must be worth it. With more than a sixth of v in one, memory would grow.
FEWEST_IN_SLAB, FEWEST_SLABS = 4, 6


@dataclass(frozen=True)
class Library:
    xp: Any
    device: Any
    compiled: Callable[[Callable[..., Any]], Callable[..., Any]]

    def put(self, array: np.ndarray) -> Array:
        return self.xp.asarray(np.array(array, order="C"), device=self.device)

    def function(self, formula: Callable[..., Any]) -> Callable[..., Any]:
        return self.compiled(partial(formula, self.xp))

    @property
    def is_cpu(self) -> bool:
        return "cpu" in str(self.device).lower()


class Slabs:
    """How an index and a stack are cut up, if each value of the index has so many `entries` for each matrix."""

    def __init__(self, library: Library, size: int, entries: int, wanted: int) -> None:
        allowed = ENTRIES_ON_CPU if library.is_cpu else ENTRIES_ON_GPU
        fewest = FEWEST_IN_SLAB if library.is_cpu else size // FEWEST_SLABS
        count = -(-size // (wanted or max(1, fewest, allowed // entries)))
        length = -(-size // count)
        self.slices = [slice(start, min(size, start + length)) for start in range(0, size, length)]
        self.xp, self.matrices = library.xp, max(1, allowed // (entries * length))

    def in_pieces(self, sigma: Sigma) -> Sigma:
        def whole(G: Array, Gbar: Array) -> Array:
            if (count := G.shape[0]) <= self.matrices:
                return sigma(G, Gbar)
            pieces = [slice(start, min(count, start + self.matrices)) for start in range(0, count, self.matrices)]
            return self.xp.concat([sigma(G[piece, ...], Gbar[piece, ...]) for piece in pieces])

        return whole


def real_form(xp: Any, M: Array) -> Array:
    """Return the real matrices [(x, c), (c', y)] that act as M_xy does on the parts c' of a complex array."""
    real, imag = xp.real(M), xp.imag(M)
    rows = xp.stack([xp.concat([real, -imag], axis=-1), xp.concat([imag, real], axis=-1)], axis=-2)
    return xp.reshape(rows, (*M.shape[:-2], 2 * M.shape[-2], 2 * M.shape[-1]))


def as_complex(xp: Any, real: Array, imag: Array) -> Array:
    return xp.astype(real, xp.complex128) + 1j * xp.astype(imag, xp.complex128)


def diagonal(library: Library, interaction: nb.Diagonal, slab: int) -> Sigma:
    """Σ_ij = U_i U_j G_ij Ḡ_ji G_ij."""
    UU = library.put(np.outer(interaction.U, interaction.U).astype(complex))
    return partial(library.compiled(lambda UU, G, Gbar: UU * G * G * Gbar.mT), UU)


def symmetric(library: Library, interaction: nb.Symmetric, slab: int) -> Sigma:
    """Σ_ij = 2 G_ij [V (G ∘ Ḡᵀ) V]_ij − Σ_l G_il V_lj Σ_k V_ik Ḡ_lk G_kj, with l in slabs. That is 4 N⁴ flops."""
    n, V = interaction.size, library.put(interaction.V)
    slabs = Slabs(library, n, 2 * n**2, slab)
    V_slabs = [library.put(interaction.V[l, None, :]) for l in slabs.slices]

    @library.function
    def begin(xp: Any, V: Array, G: Array, Gbar: Array) -> tuple[Array, ...]:
        polarisation = G * Gbar.mT
        bubble = as_complex(xp, V @ xp.real(polarisation) @ V, V @ xp.imag(polarisation) @ V)
        # Row k of G as its parts, and for each k or i a column over l in its real form.
        parts = xp.stack([xp.real(G), xp.imag(G)], axis=-2)
        forms = [[real_form(xp, M[..., l, None]) for M in (Gbar.mT, xp.conj(G))] for l in slabs.slices]
        return 2 * G * bubble, parts, forms, xp.zeros_like(parts)

    @library.function
    def add_slab(xp: Any, total: Array, V: Array, V_slab: Array, parts: Array, Gbar: Array, G: Array) -> Array:
        count = parts.shape[0]
        inner = xp.reshape(V @ xp.reshape(Gbar @ parts, (count, n, -1)), (count, n, -1, 2, n))
        inner *= V_slab
        return total + G.mT @ xp.reshape(inner, (count, n, -1, n))

    @library.function
    def finish(xp: Any, bubble: Array, exchange: Array) -> Array:
        return bubble - as_complex(xp, exchange[..., 0, :], exchange[..., 1, :])

    def sigma(G: Array, Gbar: Array) -> Array:
        bubble, parts, forms, total = begin(V, G, Gbar)
        for V_slab, pair in zip(V_slabs, forms, strict=True):
            total = add_slab(total, V, V_slab, parts, *pair)
        return finish(bubble, total)

    return slabs.in_pieces(sigma)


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
    slabs, parts_of_v = Slabs(library, n, 2 * n**3, slab), 1 + np.iscomplexobj(v)
    rows, columns = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    packed = library.put(_parts(v[columns, :, :, rows].transpose(2, 1, 0), axis=0).reshape(parts_of_v * n, -1))
    w_slabs = [library.put(_slab_of_w(v, q)) for q in slabs.slices]
    pair_of = np.empty((n, n), np.int64)
    pair_of[columns, rows] = pair_of[rows, columns] = np.arange(len(rows))
    unpacking = library.put(pair_of.ravel()) if interaction.eightfold else None

    @library.function
    def begin(xp: Any, G: Array, Gbar: Array) -> tuple[Array, ...]:
        Gt = real_form(xp, G.mT)
        Gt_slabs = [
            xp.reshape(Gt[:, 2 * q.start : 2 * q.stop, : parts_of_v * n], (-1, parts_of_v * n)) for q in slabs.slices
        ]
        return Gt_slabs, real_form(xp, Gbar)[:, None, ...], Gt[:, None, ...], xp.zeros_like(Gt[:, : parts_of_v * n, :])

    @library.function
    def add_slab(xp: Any, total: Array, v: Array, w: Array, unpacking: Array, *forms: Array) -> Array:
        (Gt_slab, Gbar, Gt), count, length = forms, total.shape[0], w.shape[0]
        # One name for all, so that each is freed as soon as the next is there.
        array = Gbar @ xp.reshape(Gt_slab @ v, (count, length, 2 * n, -1))
        if unpacking is not None:
            array = xp.take(xp.reshape(array, (-1, array.shape[-1])), unpacking, axis=1)
        array = Gt @ xp.reshape(array, (count, length * n, 2 * n, n))
        return total + xp.sum(w @ xp.reshape(array, (count, length, n * n, 2 * n)), axis=1)

    @library.function
    def finish(xp: Any, total: Array) -> Array:
        sigma = as_complex(xp, total[..., :n], total[..., n:]).mT
        return sigma if parts_of_v == 1 else sigma[..., :n] + 1j * sigma[..., n:]

    def sigma(G: Array, Gbar: Array) -> Array:
        Gt_slabs, Gbar_form, Gt, total = begin(G, Gbar)
        for w, Gt_slab in zip(w_slabs, Gt_slabs, strict=True):
            total = add_slab(total, packed, w, unpacking, Gt_slab, Gbar_form, Gt)
        return finish(total)

    return slabs.in_pieces(sigma)


def _slab_of_w(v: np.ndarray, q: slice) -> np.ndarray:
    """Return w as [q, (c, j), (s, m)]."""
    w = _parts((2 * v[:, q].swapaxes(0, 1) - v[q]).swapaxes(1, 3), axis=1)
    return w.reshape(*w.shape[:2], -1)


def _parts(array: np.ndarray, axis: int) -> np.ndarray:
    return np.concatenate([array.real, array.imag], axis) if np.iscomplexobj(array) else array
