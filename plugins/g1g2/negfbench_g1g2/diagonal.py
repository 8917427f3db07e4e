"""The correlator of an on-site interaction: 4 N⁵ flops per evaluation, and N⁴ / 4 real numbers.

W = V = Σ_a U_a |aa⟩⟨aa|, so C̃ acts only on the N (N + 1) / 2 symmetric pairs, and its source has rank 2N:

    T̃ − T̃† = Σ_a U_a (|A_a⟩⟨B_a| − |B_a⟩⟨A_a|),      A_a = X_a⊗X_a,   B_a = Y†_a⊗Y†_a.

C̃ is anti-Hermitian, so the real matrix R = Re C̃ + Im C̃ holds all of it: 2C̃ = (i + 1) R + (i − 1) Rᵀ.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Team, jit


class DiagonalCorrelator:
    def __init__(self, interaction: nb.Diagonal, team: Team) -> None:
        self.U = interaction.U
        self.pairs = np.array(np.triu_indices(interaction.size)).T.copy()
        self.rows = team.share(len(self.pairs))
        self.shape: tuple[int, ...] = (self.rows.stop - self.rows.start, len(self.pairs))

    def source(self, X: Array, Y: Array, coupling: float, out: Array) -> None:
        kets, bras = _source_factors(self.pairs, self.U, coupling, X, Y)
        np.dot(kets[self.rows], bras.T, out=out)

    def contract(self, slab: Array, u: Array) -> Array:
        """J_ij = U_i ⟨ii| C |ji⟩."""
        on_site = _on_site_bras(self.pairs, u)
        direct, transposed = np.dot(slab.T, on_site[self.rows]), np.dot(slab, on_site)
        return _close(self.pairs, self.U, u, direct, transposed, self.rows.start)

    def pack(self, C: Array) -> Array:
        first, second = self.pairs.T
        block = C[first[self.rows], second[self.rows]][:, first, second]
        return block.real + block.imag

    def unpack(self, stored: Array) -> Array:
        first, second = self.pairs.T
        number = np.empty((len(self.U),) * 2, int)
        number[first, second] = number[second, first] = np.arange(len(first))
        return ((0.5j + 0.5) * stored + (0.5j - 0.5) * stored.T)[number][:, :, number]


@jit()
def _source_factors(pairs: Array, U: Array, coupling: float, X: Array, Y: Array) -> tuple[Array, Array]:
    """Real factors of the source of R, from (Re + Im)(a b*) = (Re a + Im a) Re b + (Im a − Re a) Im b."""
    kets, bras = np.empty((len(pairs), 4 * len(U))), np.empty((len(pairs), 4 * len(U)))
    for pair in range(len(pairs)):
        n, p = pairs[pair, 0], pairs[pair, 1]
        for a in range(len(U)):
            A, B, weight = X[n, a] * X[p, a], np.conj(Y[a, n] * Y[a, p]), coupling * U[a]
            for column, ket, bra in ((4 * a, A, B), (4 * a + 2, B, -A)):
                kets[pair, column], bras[pair, column] = weight * (ket.real + ket.imag), bra.real
                kets[pair, column + 1], bras[pair, column + 1] = weight * (ket.imag - ket.real), bra.imag
    return kets, bras


@jit()
def _on_site_bras(pairs: Array, u: Array) -> Array:
    """⟨ii| u⊗u as [pair, (i, real or imaginary)]. A pair of two different orbitals stands for both orders."""
    bras = np.empty((len(pairs), len(u)), np.complex128)
    for pair in range(len(pairs)):
        n, p = pairs[pair, 0], pairs[pair, 1]
        for i in range(len(u)):
            bras[pair, i] = (1 + (n != p)) * u[i, n] * u[i, p]
    return bras.view(np.float64)


@jit()
def _close(pairs: Array, U: Array, u: Array, direct: Array, transposed: Array, first_row: int) -> Array:
    """Rotate the ket of ⟨ii| (u⊗u) C̃ back from the frame."""
    applied = (0.5 + 0.5j) * direct.view(np.complex128)
    applied[first_row : first_row + len(transposed)] += (0.5j - 0.5) * transposed.view(np.complex128)
    half = np.zeros_like(u)
    for pair in range(len(pairs)):
        j, r = pairs[pair, 0], pairs[pair, 1]
        for i in range(len(u)):
            entry = U[i] * applied[pair, i]
            half[i, j] += entry * np.conj(u[i, r])
            if j != r:
                half[i, r] += entry * np.conj(u[i, j])
    return half @ u.conj().T
