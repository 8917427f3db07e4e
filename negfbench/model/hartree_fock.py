"""The restricted Hartree-Fock ground state."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .system import System, mean_field_energy
from .validation import Array, dagger

TOLERANCE = 1e-11
ITERATIONS = 200
DIIS_DEPTH = 8


@dataclass(frozen=True)
class HartreeFock:
    """ρ per spin, the total energy, and the orbitals as columns by rising energy."""

    rho: Array
    energy: float
    orbitals: Array
    orbital_energies: Array


def hartree_fock(system: System) -> HartreeFock:
    """Solve [F, ρ] = 0 with F = h + Σ_HF[ρ], by Pulay's DIIS from the orbitals of h."""
    if system.n_electrons is None:
        raise InputError("a ground state needs an electron count: System(h, interaction, n_electrons=...)")
    focks: list[Array] = []
    residuals: list[Array] = []
    fock = system.h
    for _ in range(ITERATIONS):
        occupied = np.linalg.eigh(fock)[1][:, : system.n_electrons // 2]
        rho = occupied @ dagger(occupied)
        field = system.interaction.mean_field(rho)
        fock = system.h + field
        residual = fock @ rho - rho @ fock
        if np.abs(residual).max() <= TOLERANCE * max(1.0, np.abs(fock).max()):
            levels, orbitals = np.linalg.eigh(fock)
            energy = float(mean_field_energy(system.h, field, rho)) + system.e_core
            return HartreeFock(rho, energy, orbitals, levels)
        focks = [*focks, fock][-DIIS_DEPTH:]
        residuals = [*residuals, residual.ravel()][-DIIS_DEPTH:]
        fock = _extrapolate(focks, residuals)
    raise InputError(f"Hartree-Fock did not converge in {ITERATIONS} iterations; is the shell open?")


def _extrapolate(focks: list[Array], residuals: list[Array]) -> Array:
    """Σ c_k F_k with Σ c_k = 1 and the least |Σ c_k r_k|."""
    differences = np.array(residuals) - residuals[-1]
    stacked = np.concatenate([differences.real, differences.imag], axis=1)
    target = np.concatenate([residuals[-1].real, residuals[-1].imag])
    weights = np.linalg.lstsq(stacked.T, -target, rcond=1e-12)[0]
    return focks[-1] + np.tensordot(weights, np.array(focks) - focks[-1], 1)
