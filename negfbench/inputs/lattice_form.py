"""Recognise integrals that are really a lattice interaction, which costs N² or N⁴ instead of N⁵."""

import numpy as np

from ..model.interactions import Diagonal, General, Interaction, Symmetric
from ..model.validation import Array

NEGLIGIBLE = 1e-13


def from_density_density(V: Array) -> Interaction:
    """The cheapest kind for V_ij = (ii|jj)."""
    on_site = np.abs(V - np.diag(V.diagonal())).max() <= NEGLIGIBLE * np.abs(V).max()
    return Diagonal(V.diagonal()) if on_site else Symmetric(V)


def cheapest_kind(interaction: General) -> Interaction:
    magnitudes = np.abs(interaction.v)
    largest = magnitudes.max()
    np.einsum("ijji->ij", magnitudes)[...] = 0
    if magnitudes.max() > NEGLIGIBLE * largest:
        return interaction
    return from_density_density(np.einsum("ijji->ij", interaction.v).real)
