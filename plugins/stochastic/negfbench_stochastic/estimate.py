"""R = Σ_a ±L_a with random signs has the mean R ⊗ R = v. With an independent R′ for the other vertex, and M = R G R′,

    Σ = mean of [2 M tr(M Ḡ) − M Ḡ M].

The samples are drawn once, so Σ is a fixed function of G and Ḡ, linear in Ḡ, and the same on every rank. Each pair
is also used the other way round. That keeps Σ(t,t′) = −Σ(t′,t)†, and with it the conservation laws.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma

from .vectors import cholesky_vectors

# Entries of M that are held at once.
PIECE_ENTRIES = 2**14
MOST_ENTRIES = 2**27


def prepare(interaction: nb.Interaction, samples: int, seed: int) -> Sigma:
    n, pairs = interaction.size, (samples + 1) // 2
    if samples * n**2 > MOST_ENTRIES:
        raise nb.Unsupported(f"samples × N_b² is past the limit of {MOST_ENTRIES:,}")
    vectors, rng = cholesky_vectors(interaction).reshape(-1, n * n), np.random.default_rng(seed)
    pieces, length = [], max(1, PIECE_ENTRIES // (2 * n * n))
    for first in range(0, pairs, length):
        signs = rng.choice([-1.0, 1.0], (2 * min(length, pairs - first), len(vectors)))
        R = (signs @ vectors).astype(complex).reshape(-1, 2, n, n)
        wanted = samples - 2 * first
        pieces.append((R.reshape(-1, n, n)[:wanted], R[:, ::-1].reshape(-1, n, n)[:wanted]))

    def one(G: Array, Gbar: Array) -> Array:
        total = np.zeros((n, n), complex)
        for R, R_prime in pieces:
            M = (R.reshape(-1, n) @ G).reshape(R.shape) @ R_prime
            loop = (M.reshape(-1, n) @ Gbar).reshape(R.shape)
            total += 2 * (np.trace(loop, axis1=1, axis2=2) @ M.reshape(len(M), -1)).reshape(n, n)
            total -= loop.swapaxes(0, 1).reshape(n, -1) @ M.reshape(-1, n)
        return total / samples

    return lambda G, Gbar: np.array([one(*pair) for pair in zip(G, Gbar, strict=True)])
