"""The blocks of V_pq,rs = v_pqsr that are needed. p, q and r are in the system's basis, and i, j and k occupied."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, dagger


class Rings(NamedTuple):
    X: Array
    """V_pj,iq as [p, i, q, j]."""
    D: Array
    """V_pj,qi, likewise."""
    traced: Callable[[Array, Array], Array]
    """From two such arrays, Σ V_pq,rk first[r, i, q, k] + V_pq,kr second[r, i, q, k] as [p, i]."""


class Integrals(Protocol):
    def source_and_ladder(self, u_o: Array, C: Array) -> tuple[Array, Array]:
        """V (u_o ⊗ u_o) and V C."""

    def rings(self, u_o: Array) -> Rings: ...


def integrals_of(interaction: nb.Interaction, filled: int) -> Integrals:
    if isinstance(interaction, nb.Diagonal):
        return Lattice(np.diag(interaction.U))
    return Lattice(interaction.V) if isinstance(interaction, nb.Symmetric) else General(interaction.dense(), filled)


class Lattice:
    """V_pq,rs = V_pq δ_pr δ_qs."""

    def __init__(self, V: Array) -> None:
        self.V, self._weights = V, V[:, None, :, None]

    def source_and_ladder(self, u_o: Array, C: Array) -> tuple[Array, Array]:
        return self._weights * np.multiply.outer(u_o, u_o), self._weights * C

    def rings(self, u_o: Array) -> Rings:
        X = self._weights * np.multiply.outer(u_o, u_o.conj())
        D = np.zeros_like(X)
        np.einsum("pipj->pij", D)[...] = np.tensordot(self.V, u_o[:, :, None] * u_o.conj()[:, None], 1)

        def traced(first: Array, second: Array) -> Array:
            direct = np.einsum("pq,piq->pi", self.V, np.einsum("piqk,qk->piq", first, u_o))
            return direct + np.einsum("pik,pk->pi", np.tensordot(self.V, np.einsum("qiqk->qik", second), 1), u_o)

        return Rings(X, D, traced)


class General:
    """For a real v, source and ladder take 2 N⁴o² flops together, and the rings 4 N⁴o."""

    def __init__(self, v: Array, filled: int) -> None:
        self.V = np.ascontiguousarray(v.swapaxes(2, 3))
        self._even, self._odd = Half(self.V, filled, 1), Half(self.V, filled, -1)

    def source_and_ladder(self, u_o: Array, C: Array) -> tuple[Array, Array]:
        both = np.stack([np.multiply.outer(u_o, u_o), C], axis=-1).reshape(-1, 2)
        source, ladder = (self._even.applied_to(both) + self._odd.applied_to(both)).T.copy()
        return source.reshape(C.shape), ladder.reshape(C.shape)

    def rings(self, u_o: Array) -> Rings:
        n, o = u_o.shape
        # V_pq,rk.
        H, bra = _product(self.V.reshape(-1, n), np.ascontiguousarray(u_o)).reshape(n, n, n * o), dagger(u_o)
        X = (bra @ H.reshape(n, n * n * o)).reshape(o, n, n, o).transpose(1, 3, 2, 0)
        D = (bra @ H).reshape(n, o, n, o).swapaxes(1, 3)

        def traced(first: Array, second: Array) -> Array:
            first, second = (each.transpose(2, 0, 3, 1).reshape(n, n * o, o) for each in (first, second))
            return H.reshape(n, n * n * o) @ first.reshape(n * n * o, o) + (H @ second).sum(axis=0)

        return Rings(np.ascontiguousarray(X), np.ascontiguousarray(D), traced)


class Half:
    """V commutes with P, so it acts by itself on the part of an array that is even in p and q, or on the odd one.

    As T = P T P, that part has the same sign in i and j. So only p ≥ q and i ≥ j are needed.
    """

    def __init__(self, V: Array, filled: int, sign: int) -> None:
        size, diagonal = len(V), 0 if sign == 1 else -1
        (p, q), (i, j) = np.tril_indices(size, diagonal), np.tril_indices(filled, diagonal)
        rows = V[p, q]
        self.sign, self.V = sign, np.ascontiguousarray((rows[:, p, q] + sign * rows[:, q, p]) / np.where(p == q, 4, 2))
        p, q, places = p[:, None], q[:, None], np.arange((size * filled) ** 2).reshape(size, filled, size, filled)
        self.own, self.swapped = places[p, i, q, j].ravel(), places[q, i, p, j].ravel()
        # For each entry of a whole array, its place in the result, its negative, or a zero at the end.
        count = len(self.own)
        self.spread = np.full(places.size, 2 * count)
        self.spread[self.swapped] = self.spread[places[p, j, q, i].ravel()] = count + np.arange(count)
        self.spread[self.own] = self.spread[places[q, j, p, i].ravel()] = np.arange(count)

    def applied_to(self, arrays: Array) -> Array:
        """Each array is a column."""
        part = arrays.take(self.own, axis=0) + self.sign * arrays.take(self.swapped, axis=0)
        image = _product(self.V, part.reshape(len(self.V), part.size // max(1, len(self.V)))).reshape(part.shape)
        return np.concatenate([image, self.sign * image, np.zeros((1, part.shape[1]))]).take(self.spread, axis=0)


def _product(matrix: Array, columns: Array) -> Array:
    """A real matrix acts on real and imaginary parts at once."""
    return matrix @ columns if np.iscomplexobj(matrix) else (matrix @ columns.view(float)).view(complex)
