"""A file of spinors looks like any other. Only its numbers tell, if they are those of a mean field's own orbitals."""

import numpy as np

from ...model.interactions import General
from ...model.system import System

# Of the largest entry of the Fock matrix.
DIAGONAL, NOT_DIAGONAL = 1e-4, 1e-3


def looks_like_spinors(system: System, electrons: int, spin: int) -> bool:
    """Whether the Fock matrix is diagonal with one electron in each of the first orbitals, and is not with two."""
    # Spatial orbitals whose electrons all have one spin are spinors too, and two of them often come without their MS2.
    if not isinstance(system.interaction, General) or not max(2, abs(spin)) < electrons < system.size:
        return False
    v = system.interaction.v

    def off_diagonal(filled: int, capacity: int) -> float:
        direct, exchange = (
            np.einsum("ikkj->ij", v[:, :filled, :filled]),
            np.einsum("ikjk->ij", v[:, :filled, :, :filled]),
        )
        fock = np.abs(system.h + capacity * direct - exchange)
        return float(np.triu(fock, 1).max() / max(fock.max(), 1e-300))

    return off_diagonal(electrons, 1) < DIAGONAL and off_diagonal(electrons // 2, 2) > NOT_DIAGONAL
