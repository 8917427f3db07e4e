"""The correlator of a density-density interaction, V = Σ_ab V_ab |ab⟩⟨ab|: 24 N⁵ flops per evaluation.

The direct part of T̃ is Σ_ab P_a,nj V_ab P_b,pr with P_a,nj = X_na Y_aj. Only that part, less its adjoint, is
accumulated, as D[r, p, n, j]. The exchange part is D with n and p swapped, and is added when contracting.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Team


class SymmetricCorrelator:
    def __init__(self, interaction: nb.Symmetric, team: Team, spins: int) -> None:
        n = interaction.size
        self.V, self.spins = interaction.V, spins
        self.rows = team.share(n)
        self.shape: tuple[int, ...] = (self.rows.stop - self.rows.start, n, n, 2 * n)

    def source(self, X: Array, Y: Array, coupling: float, out: Array) -> None:
        n = len(X)
        P = np.empty((2, n, n, n), complex)
        np.multiply(X.T[:, :, None], Y[:, None, :], out=P[0])
        np.conjugate(P[0].mT, out=P[1])
        # P_b,pr as [b, r, p] is the conjugate of the other half.
        partners = P[::-1, :, self.rows].conj().reshape(2, n, -1)
        weighted = (coupling * self.V @ partners.view(float)).view(complex)
        weighted[1] *= -1
        np.matmul(weighted.reshape(2 * n, -1).T, P.reshape(2 * n, -1), out=out.view(complex).reshape(-1, n * n))

    def contract(self, slab: Array, u: Array) -> Array:
        """J_ij = Σ_b V_ib ⟨ib| C |jb⟩."""
        n = len(u)
        densities = np.multiply(u[:, self.rows, None].conj(), u[:, None, :], order="C").reshape(n, -1)
        potentials = (self.V @ densities.view(float)).view(complex).reshape(n, -1, n)
        # The weight of D[r, p, n, ·] in row i, with the swap of n and p moved from D onto it.
        direct = potentials[:, :, :, None] * u[:, None, None, :]
        weights = direct - direct.mT
        if self.spins == 2:
            weights += direct
        return weights.reshape(n, -1) @ slab.view(complex).reshape(-1, n) @ u.conj().T

    def pack(self, C: Array) -> Array:
        slab = C.transpose(3, 1, 0, 2)[self.rows]
        direct = (2 * slab + slab.swapaxes(1, 2)) / 3 if self.spins == 2 else slab / 2
        return np.ascontiguousarray(direct).view(float)

    def unpack(self, stored: Array) -> Array:
        D = stored.view(complex).transpose(2, 1, 3, 0)
        return self.spins * D - D.swapaxes(0, 1)
