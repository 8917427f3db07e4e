"""What V does to a two-particle matrix g[i,j,k,l] = g_(ij),(kl), where V_(ij),(kl) = v_ijlk."""

from typing import Protocol

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, jit


class Vertex(Protocol):
    """A tensor that it returns lasts until the next call."""

    def on_product(self, rho: Array) -> Array:
        """V (ρ⊗ρ)."""

    def on(self, g: Array) -> Array:
        """V g."""

    def ring(self, a: float, b: float, g: Array, c: float = 1, d: float = 0) -> Array:
        """Tr₃[(aV + bVP)₁₃ (cg + dgP)₂₃]."""

    def traced(self, a: float, b: float, g: Array) -> Array:
        """Tr₂[(aV + bVP) g]."""


def vertex_of(interaction: nb.Interaction) -> Vertex:
    if isinstance(interaction, nb.Diagonal):
        return LatticeVertex(np.diag(interaction.U))
    return LatticeVertex(interaction.V) if isinstance(interaction, nb.Symmetric) else GeneralVertex(interaction.dense())


class LatticeVertex:
    """V = Σ_ij V_ij |ij⟩⟨ij|, so nothing here costs more than N⁴."""

    def __init__(self, V: Array) -> None:
        self.V, self.out = V, np.empty((len(V),) * 4, complex)

    def on_product(self, rho: Array) -> Array:
        _weighted_product(self.V, rho, self.out)
        return self.out

    def on(self, g: Array) -> Array:
        np.multiply(self.V[:, :, None, None], g.view(float), out=self.out.view(float))
        return self.out

    def ring(self, a: float, b: float, g: Array, c: float = 1, d: float = 0) -> Array:
        if b:
            _combine(g, c, d, self.out)
            self.out.view(float)[...] *= b * self.V[:, None, :, None]
        else:
            self.out.fill(0)
        densities = c * np.einsum("ajal->ajl", g) + d * np.einsum("ajla->ajl", g)
        np.einsum("ijil->ijl", self.out)[...] += np.tensordot(a * self.V, densities, 1)
        return self.out

    def traced(self, a: float, b: float, g: Array) -> Array:
        return np.einsum("ib,ibk->ik", self.V, a * np.einsum("ibkb->ibk", g) + b * np.einsum("bikb->ibk", g))


class GeneralVertex:
    """A ladder or a ring is one product of N² × N² matrices: 4 N⁶ flops for a real v, and 8 N⁶ for a complex one."""

    def __init__(self, v: Array) -> None:
        self.V = np.ascontiguousarray(v.swapaxes(2, 3))
        self.out, self.scratch = np.empty((2, *v.shape), complex)
        self._rings: dict[tuple[float, float], Array] = {}
        self._traces: dict[tuple[float, float], Array] = {}

    def _times(self, left: Array, right: Array, columns: int, out: Array) -> Array:
        """`left` has that many columns. A real one acts on real and imaginary parts at once."""
        kind = complex if np.iscomplexobj(left) else float
        left = left.reshape(-1, columns)
        np.matmul(left, right.reshape(columns, -1).view(kind), out=out.reshape(len(left), -1).view(kind))
        return out

    def on_product(self, rho: Array) -> Array:
        return np.matmul(rho.T, self._times(self.V, rho, len(rho), self.scratch), out=self.out)

    def on(self, g: Array) -> Array:
        return self._times(self.V, g, len(g) ** 2, self.out)

    def ring(self, a: float, b: float, g: Array, c: float = 1, d: float = 0) -> Array:
        """As [(i,k), (y,x)] times [(y,x), (j,l)], with the vertex at (ix),(ky) and g at (yj),(xl)."""
        if (a, b) not in self._rings:
            self._rings[a, b] = np.ascontiguousarray((a * self.V + b * self.V.swapaxes(2, 3)).transpose(0, 2, 3, 1))
        _combine(g, c, d, self.scratch.swapaxes(1, 2))
        return self._times(self._rings[a, b], self.scratch, len(g) ** 2, self.out).swapaxes(1, 2)

    def traced(self, a: float, b: float, g: Array) -> Array:
        """g is Hermitian, so its rows serve for its columns."""
        if (a, b) not in self._traces:
            self._traces[a, b] = (a * self.V + b * self.V.swapaxes(2, 3)).reshape(len(g), -1).conj().astype(complex)
        return (self._traces[a, b] @ g.reshape(len(g), -1).T).conj()


@jit()
def _weighted_product(V: Array, rho: Array, out: Array) -> None:
    for i, j, k in np.ndindex(out.shape[:3]):
        factor = V[i, j] * rho[i, k]
        for l in range(len(V)):
            out[i, j, k, l] = factor * rho[j, l]


@jit()
def _combine(g: Array, own: float, swapped: float, out: Array) -> None:
    for i, j, k in np.ndindex(g.shape[:3]):
        for l in range(len(g)):
            first, second = g[i, j, k, l], g[i, j, l, k]
            out[i, j, k, l] = complex(
                own * first.real + swapped * second.real, own * first.imag + swapped * second.imag
            )
