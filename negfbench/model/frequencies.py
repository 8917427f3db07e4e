"""How fast a system can move, which a time step has to resolve."""

import numpy as np

from .interactions import Diagonal, Interaction, Symmetric
from .validation import Array


def level_spread(matrix: Array) -> float:
    return float(np.ptp(np.linalg.eigvalsh(matrix)))


def interaction_frequency(interaction: Interaction, spins: int = 2) -> float:
    """max_i √(Σ_jkl v*_ijkl (spins v_ijkl − v_jikl)), the memory kernel at equal times. For Hubbard, |U|."""
    if isinstance(interaction, Diagonal):
        return float(np.abs(interaction.U).max())
    if isinstance(interaction, Symmetric):
        squares = interaction.V**2
        return float(np.sqrt((spins * squares.sum(axis=1) - squares.diagonal()).max()))
    squared = max(float(np.vdot(block, spins * block - block.swapaxes(1, 2)).real) for block in interaction.dense())
    return max(0.0, squared) ** 0.5
