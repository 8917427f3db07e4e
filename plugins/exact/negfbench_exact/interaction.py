"""The two-body operator on ψ[up string, down string].

A closed shell keeps ψ symmetric. Each function here returns a Z with V̂ψ = Z + Zᵀ, which halves the work.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import sparse

import negfbench as nb
from negfbench.toolkit import Array

from .strings import Strings


def times(operator: sparse.csr_array, psi: Array) -> Array:
    if np.iscomplexobj(operator):
        return operator @ psi
    return (operator @ psi.view(float)).view(complex)


def half_interaction(interaction: nb.Interaction, strings: Strings) -> Callable[[Array], Array]:
    if isinstance(interaction, nb.Diagonal):
        return _density_density(np.diag(interaction.U), strings)
    if isinstance(interaction, nb.Symmetric):
        return _density_density(interaction.V, strings)
    return _general(interaction.dense().transpose(0, 3, 1, 2), strings)


def _density_density(V: Array, strings: Strings) -> Callable[[Array], Array]:
    """V̂ = ½ Σ_ij V_ij n_i n_j − ½ Σ_i V_ii n_i, with n counting both spins."""
    filled = strings.occupations()
    between_spins = filled @ V @ filled.T
    same_spin = (between_spins.diagonal() - filled @ V.diagonal()) / 2
    half = between_spins / 2 + same_spin[:, None]
    return lambda psi: half * psi


def _general(eri: Array, strings: Strings) -> Callable[[Array], Array]:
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
        terms.append((half_W, moves.row, moves.col, moves.data[:, None]))

    def apply(psi: Array) -> Array:
        out = times(same_spin, psi)
        for half_W, targets, sources, signs in terms:
            out[targets] += signs * times(half_W, psi.take(sources, axis=1)).T
        return out

    return apply
