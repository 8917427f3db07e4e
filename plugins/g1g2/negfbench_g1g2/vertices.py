"""What V does to a two-particle matrix g[i,j,k,l] = g_(ij),(kl), where V_(ij),(kl) = v_ijlk."""

from typing import NamedTuple, Protocol

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, in_threads, jit

from .channels import add_rings, from_blocks, in_pass, pair_count, ring_matrix, to_blocks, to_rings

SMALL_BYTES = 2**16


class Mix(NamedTuple):
    """own + swapped · P, as a factor on the right."""

    own: float
    swapped: float = 0.0


PLAIN = Mix(1.0)


class Vertex(Protocol):
    def on_product(self, rho: Array, out: Array) -> None:
        """V (ρ⊗ρ)."""

    def ladder(self, tensor: Array) -> None:
        """V times a tensor that commutes with P, in its place."""

    def add_ring(self, of_V: Mix, g: Array, of_g: Mix, of_ring: Mix, B: Array) -> None:
        """B += Tr₃[V₁₃ g₂₃], with each of the three times its `Mix`."""

    def traced(self, of_V: Mix, g: Array) -> Array:
        """Tr₂(V g)."""


def vertex_of(interaction: nb.Interaction, scratch: Array) -> Vertex:
    """It may overwrite the two arrays of `scratch`, which are shaped as the blocks of `channels.py`, in any call."""
    if isinstance(interaction, nb.Diagonal):
        return LatticeVertex(np.diag(interaction.U))
    return (
        LatticeVertex(interaction.V)
        if isinstance(interaction, nb.Symmetric)
        else GeneralVertex(interaction.dense(), scratch)
    )


class LatticeVertex:
    """V = Σ_ij V_ij |ij⟩⟨ij|, so nothing here costs more than N⁴."""

    def __init__(self, V: Array) -> None:
        self.V = V

    def on_product(self, rho: Array, out: Array) -> None:
        np.multiply((self.V[:, :, None] * rho[:, None])[..., None], rho[:, None], out=out)

    def ladder(self, tensor: Array) -> None:
        tensor.view(float)[...] *= self.V[:, :, None, None]

    def add_ring(self, of_V: Mix, g: Array, of_g: Mix, of_ring: Mix, B: Array) -> None:
        if of_V.swapped:
            in_pass(_add_exchange_ring, len(g), g, of_V.swapped * self.V, g, *of_g, *of_ring, B)
        densities = of_g.own * np.einsum("ajal->ajl", g) + of_g.swapped * np.einsum("ajla->ajl", g)
        direct = np.tensordot(of_V.own * self.V, densities, 1)
        np.einsum("ijil->ijl", B)[...] += of_ring.own * direct
        np.einsum("ijli->ijl", B)[...] += of_ring.swapped * direct

    def traced(self, of_V: Mix, g: Array) -> Array:
        mixed = of_V.own * np.einsum("ibkb->ibk", g) + of_V.swapped * np.einsum("bikb->ibk", g)
        return np.einsum("ib,ibk->ik", self.V, mixed)


class GeneralVertex:
    """In the bases of `channels.py`, a ladder or a ring takes N⁶ flops for a real v, and 2 N⁶ for a complex one.

    The ring of a real v does not mix its two kinds of rows. That of real orbitals, without P, has only the first.
    """

    def __init__(self, v: Array, scratch: Array) -> None:
        self.V, self.scratch = np.ascontiguousarray(v.swapaxes(2, 3)), scratch
        self._blocks: Array | None = None
        self._rings: dict[Mix, list[tuple[slice, Array]]] = {}
        self._traces: dict[Mix, Array] = {}

    def _mixed(self, mix: Mix) -> Array:
        return self.V if mix == PLAIN else mix.own * self.V + mix.swapped * self.V.swapaxes(2, 3)

    def on_product(self, rho: Array, out: Array) -> None:
        n, rho = len(rho), np.ascontiguousarray(rho)
        half = self.scratch.reshape(-1)[: n**4].reshape(out.shape)

        def share(start: int, stop: int) -> None:
            _product(self.V[start:stop].reshape(-1, n), rho, half[start:stop].reshape(-1, n))
            np.matmul(rho.T, half[start:stop], out=out[start:stop])

        in_threads(share, n, 12 * n**5)

    def ladder(self, tensor: Array) -> None:
        before, after = self.scratch
        if self._blocks is None:
            to_blocks(self.V.astype(complex), before)
            self._blocks = before.copy() if np.iscomplexobj(self.V) else before.real.copy()
        to_blocks(tensor, before)
        product_in_threads(self._blocks, before, after)
        from_blocks(after, tensor)

    def add_ring(self, of_V: Mix, g: Array, of_g: Mix, of_ring: Mix, B: Array) -> None:
        n, rows = len(g), 2 * pair_count(len(g))
        before, after = (each.reshape(-1).view(float)[: rows * n * n].reshape(rows, -1) for each in self.scratch)
        if of_V not in self._rings:
            self._rings[of_V] = self._ring_blocks(of_V)
        used = self._rings[of_V][-1][0].stop
        to_rings(g, *of_g, before[:used].reshape(-1, rows // 2, n, n))
        for own, block in self._rings[of_V]:
            product_in_threads(block, before[own], after[own])
        add_rings(after[:used].reshape(-1, rows // 2, n, n), *of_ring, B)

    def _ring_blocks(self, mix: Mix) -> list[tuple[slice, Array]]:
        """Those on the diagonal that are not zero, with their rows. The vertex is at (ix),(ky), and g at (yj),(xl)."""
        matrix = ring_matrix(self._mixed(mix).transpose(0, 2, 3, 1))
        pairs = matrix.shape[1]
        if np.iscomplexobj(self.V):
            return [(slice(0, 2 * pairs), matrix.reshape(2 * pairs, -1))]
        kinds = 1 if np.ptp(matrix[1]) <= 1e-13 * np.ptp(matrix[0]) else 2
        return [(slice(kind * pairs, (kind + 1) * pairs), matrix[kind, :, kind].copy()) for kind in range(kinds)]

    def traced(self, of_V: Mix, g: Array) -> Array:
        """V is Hermitian, and both commute with P, so this is Σ V*_yzxi g_yzxk."""
        n = len(g)
        if of_V not in self._traces:
            self._traces[of_V] = self._mixed(of_V).reshape(-1, n).T.conj()
        left, right = self._traces[of_V], g.reshape(-1, n)

        def share(start: int, stop: int) -> Array:
            return _product(left[:, start:stop], right[start:stop], np.empty((n, n), complex))

        first, *others = in_threads(share, n**3, 8 * n**5)
        return sum(others, first)


def product_in_threads(left: Array, right: Array, out: Array) -> None:
    """Each thread has some columns of `right`."""

    def share(start: int, stop: int) -> None:
        _product(left, right[..., start:stop], out[..., start:stop])

    # For a small basis, the way through `in_threads` would show.
    if out.nbytes < SMALL_BYTES:
        _product(left, right, out)
    else:
        in_threads(share, out.shape[-1], out.nbytes * left.shape[-1] * left.itemsize / 32)


def _product(left: Array, right: Array, out: Array) -> Array:
    """A real `left` acts on real and imaginary parts at once."""
    np.matmul(left, right.view(left.dtype), out=out.view(left.dtype))
    return out


@jit()
def _add_exchange_ring(
    start: int, stop: int, V: Array, g: Array, a: float, b: float, c: float, d: float, B: Array
) -> None:
    """B += m (c + dP), with m_ijkl = V_ik [g (a + bP)]_ijkl."""
    g, B, V_i = g[start:stop], B[start:stop], V[start:stop]
    for i, j, k in np.ndindex(g.shape[:3]):
        for l in range(len(V)):
            own, swapped = g[i, j, k, l], g[i, j, l, k]
            first, second = c * a * V_i[i, k] + d * b * V_i[i, l], c * b * V_i[i, k] + d * a * V_i[i, l]
            B[i, j, k, l] += complex(first * own.real + second * swapped.real, first * own.imag + second * swapped.imag)
