"""The whole correlator of a general interaction, for small bases: 72 N⁵ flops for a real v, 80 N⁵ for a complex one.

C̃ is anti-Hermitian, so only D = ∫ λ T̃ dt is kept, and C̃ = D − D†. With Ṽ = (u⊗u)† V (u⊗u),

    Tr₂(Ṽ C̃) = Tr₂(Ṽ D) − Tr₂(D Ṽ)†,

and both traces need only the same slab of D and Ṽ, so ranks never exchange more than the N × N result.
A two-particle matrix M_(np),(jr) is stored as [r, n, p, j].
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Team, dagger


class WholeCorrelator:
    def __init__(self, interaction: nb.General, team: Team) -> None:
        v, n = interaction.v, interaction.size
        self.rows = team.share(n)
        self.shape: tuple[int, ...] = (self.rows.stop - self.rows.start, n, n, 2 * n)
        # V_(np),(jr) = v_nprj.
        self.V_conj, self.W = (
            np.ascontiguousarray(tensor.transpose(0, 1, 3, 2)).reshape(n**3, n)
            for tensor in (v.conj(), 2 * v - v.swapaxes(0, 1))
        )
        self.buffers = np.empty((2, *self.shape)).view(complex)

    def _sandwich(self, left: Array, M: Array, right: Array, factor: float, out: Array) -> None:
        """factor · (left⊗left) M (right⊗right). Each product takes the first index and puts the new one last."""
        n, columns = len(left), np.ascontiguousarray(factor * right[:, self.rows])
        scratch = self.buffers[0]
        if np.iscomplexobj(M):
            np.matmul(M, columns, out=scratch.reshape(n**3, -1))
        else:
            np.matmul(M, columns.view(float), out=scratch.reshape(n**3, -1).view(float))
        np.matmul(scratch.reshape(n, -1).T, left.T, out=out.reshape(-1, n))
        np.matmul(out.reshape(n, -1).T, left.T, out=scratch.reshape(-1, n))
        np.matmul(scratch.reshape(n, -1).T, right, out=out.reshape(-1, n))

    def source(self, X: Array, Y: Array, coupling: float, out: Array) -> None:
        self._sandwich(X, self.W, Y, coupling, out.view(complex))

    def contract(self, slab: Array, u: Array) -> Array:
        n, rotated_conj, slab = len(u), self.buffers[1], slab.view(complex)
        self._sandwich(u.T, self.V_conj, u.conj(), 1.0, rotated_conj)
        first = rotated_conj.reshape(-1, n).T @ slab.reshape(-1, n)
        second = (slab.reshape(-1, n, n * n) @ rotated_conj.reshape(-1, n, n * n).mT).sum(axis=0)
        return u @ (first - dagger(second)) @ dagger(u)

    def pack(self, C: Array) -> Array:
        return np.multiply(C.transpose(3, 0, 1, 2)[self.rows], 0.5, order="C").view(float)

    def unpack(self, stored: Array) -> Array:
        D = stored.view(complex).transpose(1, 2, 3, 0)
        return D - D.transpose(2, 3, 0, 1).conj()
