"""Matrices L_a with (ij|kl) = Σ_a L_a,ij L_a,kl."""

import numpy as np
from scipy.linalg import get_lapack_funcs

import negfbench as nb
from negfbench.toolkit import Array, dagger

# The share of the largest integral that a factorisation may leave out.
REMAINDER = 1e-10


def cholesky_vectors(interaction: nb.Interaction) -> Array:
    """They are Hermitian, or i times that for an attractive part."""
    n = interaction.size
    if not isinstance(interaction, nb.General):
        V = interaction.V if isinstance(interaction, nb.Symmetric) else np.diag(vars(interaction)["U"])
        columns, roots = _factors(V)
        return (roots * columns).T[:, :, None] * np.eye(n)
    # As a matrix over pairs, (ij|lk) = Σ_a s_a M_a,ij M*_a,kl.
    columns, roots = _factors(interaction.v.transpose(0, 3, 2, 1).reshape(n * n, n * n))
    M = columns.T.reshape(-1, n, n)
    # With M = H + iK, M ⊗ M† is H ⊗ H + K ⊗ K, and a part that exchanging the two particles cancels.
    vectors = roots[:, None, None] * (M + dagger(M)) / 2
    if not interaction.eightfold:
        vectors = np.concatenate([vectors, roots[:, None, None] * (M - dagger(M)) / 2j])
    return vectors


def _factors(matrix: Array) -> tuple[Array, Array]:
    """Columns C and √s, with matrix = C diag(s) C† and each s either 1 or −1."""
    largest = np.abs(matrix).max()
    (pivoted_cholesky,) = get_lapack_funcs(["pstrf"], [matrix])
    triangle, order, rank, _ = pivoted_cholesky(matrix, tol=REMAINDER * largest, lower=True)
    columns = np.tril(triangle[:, :rank])[np.argsort(order)]
    probe = np.random.default_rng(0).normal(size=len(matrix))
    if np.abs(matrix @ probe - columns @ (dagger(columns) @ probe)).max() <= 100 * REMAINDER * largest * len(matrix):
        return columns, np.ones(rank)
    # It is not positive.
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.abs(values)), np.where(values < 0, 1j, 1)
