"""The second-Born self-energy, in the two forms that kernels are judged against.

Σ_ij = Σ v_irpn v_mqsj Ḡ_sr (2 G_nm G_pq − G_nq G_pm)
"""

import numpy as np

from .interactions import Diagonal, Interaction, Symmetric
from .validation import Array


def literal_terms(v: Array, G: Array, Gbar: Array) -> tuple[Array, Array]:
    """Bubble and exchange term as printed, with Σ = 2 bubble − exchange. Costs N⁸ per matrix."""
    bubble = np.einsum("irpn,mqsj,...nm,...sr,...pq->...ij", v, v, G, Gbar, G, optimize=False)
    exchange = np.einsum("irpn,mqsj,...nq,...sr,...pm->...ij", v, v, G, Gbar, G, optimize=False)
    return bubble, exchange


def literal_sigma(interaction: Interaction, G: Array, Gbar: Array) -> Array:
    bubble, exchange = literal_terms(interaction.dense(), G, Gbar)
    return 2 * bubble - exchange


def probed_sigma(interaction: Interaction, G: Array, Gbar: Array, x: Array, y: Array) -> Array:
    """xᵀΣy for each matrix of a stack, without forming Σ: N⁴ for a general v, N³ for a lattice."""
    GbarT = Gbar.swapaxes(1, 2)
    if isinstance(interaction, Diagonal):
        return (x * interaction.U) @ (G * G * GbarT) @ (y * interaction.U)
    if isinstance(interaction, Symmetric):
        V = interaction.V
        bubble = x @ (G * (V @ (G * GbarT) @ V)) @ y
        return 2 * bubble - (((V * x) @ G) * GbarT * ((G * y) @ V)).sum(axis=(1, 2))
    v = interaction.dense()
    left_rpn = np.einsum("i,irpn->rpn", x, v)
    right_mqs = np.einsum("mqsj,j->mqs", v, y)
    right_sqm = 2 * right_mqs.transpose(2, 1, 0) - right_mqs.transpose(2, 0, 1)
    return np.array(
        [np.sum(np.tensordot(gbar, g.T @ left_rpn @ g, 1) * right_sqm) for g, gbar in zip(G, Gbar, strict=True)]
    )


def relative_error(value: Array, expected: Array) -> float:
    """max |value − expected| / max |expected|; infinite if the value is not finite."""
    if not np.isfinite(value).all():
        return float("inf")
    return float(np.abs(value - expected).max() / max(np.abs(expected).max(), 1e-300))
