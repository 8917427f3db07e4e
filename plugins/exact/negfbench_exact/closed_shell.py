"""Wave functions ψ[up string, down string], with as many electrons of each spin.

ψᵀ = ψ for an even total spin, as in a closed shell, and −ψ for an odd one. So Ĥψ = Z ± Zᵀ, and finding only Z halves
the work.
"""

from collections.abc import Callable
from itertools import product
from typing import Self

import numpy as np
from scipy import sparse

import negfbench as nb
from negfbench.toolkit import Array

from .strings import Strings, times


class ClosedShell:
    def __init__(self, system: nb.System, particles: int, parity: int = 1) -> None:
        self.interaction, self.parity = system.interaction, parity
        self.strings = Strings(system.size, particles)
        self.shape = (self.strings.count, self.strings.count)
        self._half_interaction = _half_interaction(system.interaction, self.strings, parity)

    @classmethod
    def sectors(cls, system: nb.System, particles: int) -> list[Self]:
        return [cls(system, particles, parity) for parity in ((1, -1) if 0 < particles < system.size else (1,))]

    @classmethod
    def holding(cls, system: nb.System, particles: int, psi: Array | None) -> Self:
        return cls(system, particles, 1 if psi is None or np.vdot(psi, psi.T).real > 0 else -1)

    def determinant(self, occupied: Array) -> Array:
        amplitudes = self.strings.determinant(occupied)
        return np.outer(amplitudes, amplitudes)

    def projected(self, psi: Array) -> Array:
        return (psi + self.parity * psi.T) / 2

    def rotated(self, psi: Array, u: Array) -> Array:
        return self.projected(self.strings.rotated(self.strings.rotated(psi, u).T, u).T)

    def hamiltonian(self, psi: Array, one_body: sparse.csr_array, coupling: float) -> Array:
        half = times(one_body, psi) + coupling * self._half_interaction(psi)
        return half + half.T if self.parity > 0 else half - half.T

    def observe(self, psi: Array) -> tuple[Array, float]:
        """ρ, and ⟨V̂⟩ − tr Σ_HF ρ."""
        psi = psi / np.linalg.norm(psi)
        rho = self.strings.density_matrix(psi)
        mean_field = np.vdot(rho, self.interaction.mean_field(rho))
        return rho, (2 * np.vdot(psi, self._half_interaction(psi)) - mean_field).real


def _half_interaction(interaction: nb.Interaction, strings: Strings, parity: int) -> Callable[[Array], Array]:
    if isinstance(interaction, nb.Diagonal):
        return _density_density(np.diag(interaction.U), strings)
    if isinstance(interaction, nb.Symmetric):
        return _density_density(interaction.V, strings)
    return _general(interaction.dense().transpose(0, 3, 1, 2), strings, parity)


def _density_density(V: Array, strings: Strings) -> Callable[[Array], Array]:
    """V̂ = ½ Σ_ij V_ij n_i n_j − ½ Σ_i V_ii n_i, with n counting both spins."""
    filled = strings.occupations()
    between_spins = filled @ V @ filled.T
    same_spin = (between_spins.diagonal() - filled @ V.diagonal()) / 2
    half = between_spins / 2 + same_spin[:, None]
    return lambda psi: half * psi


def _general(eri: Array, strings: Strings, parity: int) -> Callable[[Array], Array]:
    """V̂ = Σ_pq E↑_pq W↓_pq + Σ_spin ½ [Σ_pq E_pq W_pq − Σ_pqs (pq|qs) E_ps], with W_pq = Σ_rs (pq|rs) E_rs."""
    size = len(eri)
    same_spin = strings.operator(-np.einsum("pqqs->ps", eri) / 2)
    terms = []
    for p, q in product(range(size), repeat=2):
        unit = np.zeros((size, size))
        unit[p, q] = 1
        E, half_W = strings.operator(unit), strings.operator(eri[p, q] / 2)
        same_spin += E @ half_W
        moves = E.tocoo()
        terms.append((half_W, moves.row, moves.col, parity * moves.data[:, None]))

    def apply(psi: Array) -> Array:
        out = times(same_spin, psi)
        for half_W, targets, sources, signs in terms:
            out[targets] += signs * times(half_W, psi.take(sources, axis=1)).T
        return out

    return apply
