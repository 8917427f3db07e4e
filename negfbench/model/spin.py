"""Spin orbitals. Where their spin is known, the first half of the basis is up and the second half down."""

from collections.abc import Mapping

import numpy as np

from ..host.memory import require_memory
from .interactions import Diagonal, General, Interaction, Symmetric, adopted
from .validation import Array, largest_of

PAULI = {"Sx": [[0, 1], [1, 0]], "Sy": [[0, -1j], [1j, 0]], "Sz": [[1, 0], [0, -1]]}
GENERAL_FACTOR = 1.5


def for_both_spins(matrix: Array) -> Array:
    return np.kron(np.eye(2), matrix)


def spin_operators(weights: Array) -> dict[str, Array]:
    """Return Sx, Sy and Sz, summed over the spatial orbitals with these weights."""
    return {name: np.kron(np.array(pauli) / 2, np.diag(weights)) for name, pauli in PAULI.items()}


def pairs_spins(operators: Mapping[str, Array]) -> bool:
    """Return whether a system with these operators has the same spatial orbital at i and at i + N / 2."""
    flip = operators.get("Sx")
    return flip is not None and len(flip) % 2 == 0 and np.allclose(flip, spin_operators(np.ones(len(flip) // 2))["Sx"])


def spin_signs(size: int) -> Array:
    return np.repeat([1, -1], size // 2)


def interaction_for_both_spins(interaction: Interaction) -> Interaction:
    """Return the interaction with the same v between any two spins. A lattice interaction stays one."""
    if isinstance(interaction, Diagonal | Symmetric):
        V = np.diag(interaction.U) if isinstance(interaction, Diagonal) else interaction.V
        return Symmetric(np.tile(V, (2, 2)))
    v, size = interaction.dense(), interaction.size
    doubled = np.zeros((2, size) * 4, v.dtype)
    for first, second in np.ndindex(2, 2):
        doubled[first, :, second, :, second, :, first] = v
    return adopted(doubled.reshape((2 * size,) * 4))


def conserves_spin(h: Array, interaction: Interaction) -> bool:
    """Return whether N↑ − N↓ is a good quantum number."""
    if len(h) % 2:
        return False
    signs = spin_signs(len(h))
    if np.abs(h[signs[:, None] != signs]).max() > 1e-10 * np.abs(h).max():
        return False
    if not isinstance(interaction, General):
        return True
    change = signs[:, None, None] - signs[:, None] - signs
    flips = max(np.abs(block[change != -sign]).max() for sign, block in zip(signs, interaction.v, strict=True))
    return bool(flips <= 1e-10 * largest_of(interaction.v))


def kernel_interaction(interaction: Interaction) -> Interaction:
    """Return the interaction that the spin-compensated formulas are given for a system of spin orbitals.

    Its Σ is bubble − exchange, where theirs is 2 bubble − exchange. With v′ = (v_ijkl − v_jikl) / 3, their Σ_HF is
    right as it is, and their Σ times GENERAL_FACTOR. A density-density V is kept, and one `bubble` is taken off.
    """
    if isinstance(interaction, General):
        require_memory(1.2 * interaction.v.nbytes, f"a basis of {interaction.size} spin orbitals", "use fewer orbitals")
        v = np.subtract(interaction.v, interaction.v.swapaxes(0, 1), order="C")
        v /= 3
        return adopted(v)
    return interaction


def bubble(V: Array, G: Array, Gbar: Array) -> Array:
    """Return G_ij Σ_ab V_ia G_ab Ḡ_ba V_bj, for a stack."""
    left = (V @ np.multiply(G, Gbar.mT, order="C").view(float)).view(complex)
    return G * (left.reshape(-1, len(V)) @ V).reshape(G.shape)
