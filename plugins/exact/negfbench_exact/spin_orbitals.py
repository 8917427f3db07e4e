"""Wave functions ψ[string, 1] of spin orbitals, for any h."""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import sparse

import negfbench as nb
from negfbench.toolkit import Array

from .strings import Strings, times


class SpinOrbitals:
    def __init__(self, system: nb.System, particles: int) -> None:
        self.system, self.strings = system, Strings(system.size, particles)
        self.shape = (self.strings.count, 1)
        filled, interaction = self.strings.occupations(), system.interaction
        self._wanted = np.ones(self.shape)
        if system.spin is not None:
            self._wanted[:, 0] = filled @ np.repeat([1, -1], system.size // 2) == system.spin
        if isinstance(interaction, nb.Symmetric):
            energies = (((filled @ interaction.V) * filled).sum(axis=1) - filled @ interaction.V.diagonal()) / 2
            self._interaction: Callable[[Array], Array] = lambda psi: energies[:, None] * psi
        else:
            self._interaction = _general(interaction.dense().transpose(0, 3, 1, 2), self.strings)

    @classmethod
    def sectors(cls, system: nb.System, particles: int) -> list[Self]:
        return [cls(system, particles)]

    @classmethod
    def holding(cls, system: nb.System, particles: int, psi: Array | None) -> Self:
        return cls(system, particles)

    def determinant(self, occupied: Array) -> Array:
        return self.strings.determinant(occupied)[:, None]

    def projected(self, psi: Array) -> Array:
        """Onto the system's N↑ − N↓, if it has one."""
        return self._wanted * psi

    def rotated(self, psi: Array, u: Array) -> Array:
        return self.strings.rotated(psi, u)

    def hamiltonian(self, psi: Array, one_body: sparse.csr_array, coupling: float) -> Array:
        return times(one_body, psi) + coupling * self._interaction(psi)

    def observe(self, psi: Array) -> tuple[Array, float]:
        """ρ, and ⟨V̂⟩ − tr Σ_HF ρ / 2."""
        psi = psi / np.linalg.norm(psi)
        rho = self.strings.density_matrix(psi)
        return rho, (np.vdot(psi, self._interaction(psi)) - np.vdot(rho, self.system.mean_field(rho)) / 2).real


def _general(eri: Array, strings: Strings) -> Callable[[Array], Array]:
    """V̂ = ½ Σ (pq|rs) E_pq E_rs − ½ Σ_pqs (pq|qs) E_ps."""
    pairs, count = strings.size**2, strings.count
    # Its rows are E_rs for each pair in turn, and those of its transpose therefore E_sr.
    excite = sparse.csr_array(
        (strings.sign.astype(float), (strings.pair * count + strings.target, strings.source)), (pairs * count, count)
    )
    kernel = np.ascontiguousarray(eri.swapaxes(0, 1).reshape(pairs, pairs) / 2)
    one_body = strings.operator(-np.einsum("pqqs->ps", eri) / 2)

    def apply(psi: Array) -> Array:
        moved = times(kernel, times(excite, psi).reshape(pairs, count))
        return times(excite.T, moved.reshape(-1, 1)) + times(one_body, psi)

    return apply
