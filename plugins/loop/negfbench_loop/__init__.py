"""The equations as printed, in explicit Python loops. Read this kernel first."""

from functools import partial
from itertools import product

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma


def diagonal(U: Array, G: Array, Gbar: Array) -> Array:
    """Σ_ij = U_i U_j G_ij Ḡ_ji G_ij."""
    sigma = np.zeros_like(G)
    for i, j in product(range(len(G)), repeat=2):
        sigma[i, j] = U[i] * U[j] * G[i, j] * Gbar[j, i] * G[i, j]
    return sigma


def symmetric(V: Array, G: Array, Gbar: Array) -> Array:
    """Σ_ij = Σ_kl V_ik V_jl Ḡ_lk (2 G_ij G_kl − G_il G_kj)."""
    sigma = np.zeros_like(G)
    for i, j, k, l in product(range(len(G)), repeat=4):
        sigma[i, j] += V[i, k] * V[j, l] * Gbar[l, k] * (2 * G[i, j] * G[k, l] - G[i, l] * G[k, j])
    return sigma


def general(v: Array, G: Array, Gbar: Array) -> Array:
    """Σ_ij = Σ_nqs (2 T¹_nqsj T³_isqn − T¹_qnjs T³_isnq), with

    T¹_nqsj = Σ_m v_mqsj G_nm,   T²_ispn = Σ_r v_irpn Ḡ_sr,   T³_isqn = Σ_p G_pq T²_ispn.
    """
    T1, T2, T3 = np.zeros((3, *v.shape), complex)
    sigma = np.zeros_like(G)
    basis = range(len(G))
    for n, q, s, j, m in product(basis, repeat=5):
        T1[n, q, s, j] += v[m, q, s, j] * G[n, m]
    for i, s, p, n, r in product(basis, repeat=5):
        T2[i, s, p, n] += v[i, r, p, n] * Gbar[s, r]
    for i, s, q, n, p in product(basis, repeat=5):
        T3[i, s, q, n] += G[p, q] * T2[i, s, p, n]
    for i, j, n, q, s in product(basis, repeat=5):
        sigma[i, j] += 2 * T1[n, q, s, j] * T3[i, s, q, n] - T1[q, n, j, s] * T3[i, s, n, q]
    return sigma


def factory(interaction: nb.Interaction) -> Sigma:
    if isinstance(interaction, nb.Diagonal):
        one = partial(diagonal, interaction.U)
    elif isinstance(interaction, nb.Symmetric):
        one = partial(symmetric, interaction.V)
    else:
        one = partial(general, interaction.dense())
    return lambda G, Gbar: np.array([one(*pair) for pair in zip(G, Gbar, strict=True)])


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    return [nb.Kernel(name="loop", summary="Python loops, the equations as printed", factory=factory)]
