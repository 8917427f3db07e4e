"""The initial-correlations integral (Karlsson et al., arXiv:1806.05639).

All that was before t = 0 acts only through the correlator Γ that it left, which then moves with the mean field:

    J_ic(t) = i λ(t) Tr₂[V (U⊗U) Γ (U⊗U)†].

The factors U go onto V, so Γ is only read. That takes 8 N⁵ flops a step on a lattice, and 28 N⁵ for a general v.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, dagger


class InitialCorrelations:
    """Ranks share the last index of Γ."""

    def __init__(self, problem: nb.Problem) -> None:
        assert problem.initial
        self.interaction, size = problem.system.interaction, problem.system.size
        self.kick = np.eye(size) if problem.kick is None else problem.kick
        self.mine = problem.team.share(size)
        # Γ_(np),(jr) as [(r, p, n), j].
        self.correlator = problem.initial.arrays["correlator"][..., self.mine].transpose(3, 1, 0, 2).reshape(-1, size)

    def share(self, frame: Array) -> Array:
        """This rank's part of J_ic / λ."""
        u = frame @ self.kick
        return 1j * self._vertex(u).reshape(len(u), -1) @ self.correlator @ dagger(u)

    def _vertex(self, u: Array) -> Array:
        """Σ v_ibdc u*_br u_dp u_cn as [i, r, p, n]."""
        interaction, size, bra = self.interaction, len(u), u[:, self.mine].conj()
        if isinstance(interaction, nb.Diagonal | nb.Symmetric):
            V = np.diag(interaction.U) if isinstance(interaction, nb.Diagonal) else interaction.V
            return np.tensordot(V, bra[:, :, None] * u[:, None], 1)[..., None] * u[:, None, None]
        v = interaction.dense().reshape(size, size, -1)
        # A complex operand would make NumPy copy all of v to complex.
        first = bra.T @ v if np.iscomplexobj(v) else bra.real.T @ v + 1j * (bra.imag.T @ v)
        return u.T @ (first.reshape(-1, size) @ u).reshape(-1, size, size)
