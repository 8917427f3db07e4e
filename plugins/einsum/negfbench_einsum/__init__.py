"""The contractions of Tuovinen, Covito and Sentef in NumPy: the baseline of every ratio.

Pairs are contracted in the paper's order, because NumPy's own path search can pick a ruinous one.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma

# A stack goes through in pieces whose intermediates stay in cache.
INTERMEDIATE_ENTRIES = 2**15

contract = partial(np.einsum, optimize=["einsum_path", (0, 1)])


def diagonal(UU: Array, G: Array, Gbar: Array) -> Array:
    """Σ = U Uᵀ ∘ G ∘ Ḡᵀ ∘ G."""
    return UU * G * Gbar.mT * G


def symmetric(V: Array, G: Array, Gbar: Array) -> Array:
    """Σ = 2 G ∘ [V (Ḡᵀ ∘ G) V] − Σ_kl V_ik V_jl G_il Ḡ_lk G_kj.

    The paper loops over the off-diagonal exchange term. Here it is N matrix products, one for each l.
    """
    bubble = G * (V @ (Gbar.mT * G) @ V)
    inner_lij = V @ (Gbar[:, :, :, None] * G[:, None])
    return 2 * bubble - np.einsum("bil,blij->bij", G, inner_lij * V[:, None, :])


def general(v: Array, G: Array, Gbar: Array) -> Array:
    """Σ_ij = Σ_nqs (2 T¹_nqsj T³_isqn − T¹_qnjs T³_isnq)."""
    T1 = contract("mqsj,bnm->bnqsj", v, G)
    T2 = contract("irpn,bsr->bispn", v, Gbar)
    T3 = contract("bpq,bispn->bisqn", G, T2)
    return 2 * contract("bnqsj,bisqn->bij", T1, T3) - contract("bqnjs,bisnq->bij", T1, T3)


def in_pieces(formula: Callable[..., Array], operand: Array, rank: int) -> Sigma:
    # Converted once, since NumPy would copy a real operand to complex on every call.
    operand = operand.astype(complex)
    length = max(1, INTERMEDIATE_ENTRIES // len(operand) ** rank)

    def sigma(G: Array, Gbar: Array) -> Array:
        if len(G) <= length:
            return formula(operand, G, Gbar)
        pieces = [slice(start, start + length) for start in range(0, len(G), length)]
        return np.concatenate([formula(operand, G[piece], Gbar[piece]) for piece in pieces])

    return sigma


def factory(interaction: nb.Interaction) -> Sigma:
    if isinstance(interaction, nb.Diagonal):
        return partial(diagonal, np.outer(interaction.U, interaction.U).astype(complex))
    if isinstance(interaction, nb.Symmetric):
        return in_pieces(symmetric, interaction.V, rank=3)
    return in_pieces(general, interaction.dense(), rank=4)


def flops(interaction: nb.Interaction) -> float:
    n = interaction.size
    return {"diagonal": 18 * n**2, "symmetric": 8 * n**4, "general": 40 * n**5}[interaction.kind]


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    summary = "the paper's contractions in NumPy (the baseline)"
    return [nb.Kernel(name="einsum", summary=summary, factory=factory, flops=flops)]
