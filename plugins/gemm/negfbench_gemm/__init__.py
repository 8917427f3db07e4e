"""The tuned kernel: fewest flops, with real-by-complex products as real GEMMs."""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma


def times(left: Array, right: Array) -> Array:
    """left @ right for a complex right, as a real product if left is real."""
    if np.iscomplexobj(left):
        return left @ right
    return (left @ np.ascontiguousarray(right).view(float)).view(complex)


def general(interaction: nb.General) -> Sigma:
    """Σ_ij = Σ w_mqsj G_nm Y_(in)sq, with Y_(in)sq = Σ Ḡ_sr v_irpn G_pq formed once per distinct pair (in)."""
    v, n = interaction.v, interaction.size
    rows, columns = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    pair = np.empty((n, n), int)
    pair[columns, rows] = pair[rows, columns] = np.arange(len(rows))
    packed = v[rows, :, :, columns].reshape(-1, n)
    w = (2 * v - v.swapaxes(0, 1)).transpose(3, 0, 2, 1).reshape(n, -1)

    def one(G: Array, Gbar: Array) -> Array:
        Y = (Gbar @ times(packed, G).reshape(-1, n, n)).reshape(-1, n * n)
        X = np.empty((n**3, n), complex)
        for i in range(n):
            X[:, i] = (G.T @ Y[pair[i]]).ravel()
        return times(w, X).T

    return lambda G, Gbar: np.array([one(*pair) for pair in zip(G, Gbar, strict=True)])


def symmetric(V: Array) -> Sigma:
    """Σ_ij = 2 G_ij [V (G ∘ Ḡᵀ) V]_ij − Σ_l G_il V_jl Σ_k V_ik Ḡ_lk G_kj."""

    def sigma(G: Array, Gbar: Array) -> Array:
        out = 2 * G * times(V, times(V, Gbar * G.mT).mT)
        for l in range(len(V)):
            out -= G[:, :, l, None] * V[l] * times(V, Gbar[:, l, :, None] * G)
        return out

    return sigma


def factory(interaction: nb.Interaction) -> Sigma:
    if isinstance(interaction, nb.General):
        return general(interaction)
    if isinstance(interaction, nb.Symmetric):
        return symmetric(interaction.V)
    assert isinstance(interaction, nb.Diagonal)
    UU = np.outer(interaction.U, interaction.U)
    return lambda G, Gbar: G * G * Gbar.mT * UU


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    return [nb.Kernel(name="gemm", summary="the tuned kernel: fewest flops", factory=factory)]
