"""Lower the Hartree-Fock energy by rotating orbitals, until it is a true local minimum."""

from collections.abc import Callable

import numpy as np

from .spin import spin_signs
from .system import System, mean_field_energy
from .validation import Array, dagger

ITERATIONS = 200
LONGEST_STEP = 0.5
# A broken continuous symmetry leaves flat directions, which must not count as instabilities.
FLAT_CURVATURE = 1e-5
SETTLED = 1e-11
LARGEST_DENSE = 150


class Determinant:
    """The determinant that fills the first columns of `orbitals`."""

    def __init__(self, system: System, orbitals: Array) -> None:
        assert system.n_electrons is not None
        self.system = system
        self.occupied, self.virtual = np.split(orbitals, [system.n_electrons // system.capacity], axis=1)
        self.rho = self.occupied @ dagger(self.occupied)
        field = system.mean_field(self.rho)
        self.fock = system.h + field
        self.residual = self.fock @ self.rho - self.rho @ self.fock
        self.energy = float(mean_field_energy(system.h, field, self.rho, system.capacity)) + system.e_core

    def blocks(self) -> tuple[Array, Array]:
        """F among the occupied and among the virtual orbitals."""
        return dagger(self.occupied) @ self.fock @ self.occupied, dagger(self.virtual) @ self.fock @ self.virtual

    def may_mix(self) -> Array:
        """Which virtual and occupied orbitals, as [a, i]. At a fixed N↑ − N↓, only those of one spin."""
        if self.system.spin is None:
            return np.ones((self.virtual.shape[1], self.occupied.shape[1]), bool)
        signs = spin_signs(self.system.size)
        return np.outer(signs @ np.abs(self.virtual) ** 2, signs @ np.abs(self.occupied) ** 2) > 0

    def gap(self) -> float:
        below, above = self.blocks()
        partners, gaps = self.may_mix().T, [np.inf]
        for virtual in np.unique(partners, axis=0) if partners.size else ():
            occupied = (virtual == partners).all(axis=1)
            if virtual.any():
                lowest = np.linalg.eigvalsh(above[np.ix_(virtual, virtual)])[0]
                gaps.append(lowest - np.linalg.eigvalsh(below[np.ix_(occupied, occupied)])[-1])
        return float(min(gaps))

    def rotated(self, kappa: Array) -> "Determinant":
        """Mix κ_ai of virtual orbital a into occupied orbital i."""
        mixed = np.hstack([self.occupied + self.virtual @ kappa, self.virtual - self.occupied @ dagger(kappa)])
        return Determinant(self.system, np.linalg.qr(mixed)[0])


def filling_order(system: System, matrix: Array) -> tuple[Array, Array]:
    """The levels and eigenvectors of a Hermitian matrix, with those that a ground state fills first."""
    if system.spin is None or system.n_electrons is None:
        return tuple(np.linalg.eigh(matrix))  # type: ignore[return-value]
    half = system.size // 2
    levels, orbitals, empty = np.empty(2 * half), np.zeros_like(matrix), np.empty(2 * half, bool)
    for own, sign in ((slice(half), 1), (slice(half, None), -1)):
        levels[own], orbitals[own, own] = np.linalg.eigh(matrix[own, own])
        empty[own] = np.arange(half) >= (system.n_electrons + sign * system.spin) // 2
    order = np.lexsort((levels, empty))
    return levels[order], orbitals[:, order]


def descend(state: Determinant) -> Determinant:
    for _ in range(ITERATIONS):
        kappa = _downhill(state)
        if kappa is None:
            break
        trials = (state.rotated(kappa / 2**halvings) for halvings in range(20))
        lower = next((trial for trial in trials if trial.energy < state.energy), None)
        if lower is None:
            break
        state = lower
    return state


def _downhill(state: Determinant) -> Array | None:
    """The step from the lowest mode of [[0, gᵀ], [g, H]], or None at a stable minimum.

    g = F_vo and Hκ = F_vv κ − κ F_oo + Σ_HF[δρ]_vo. This is Newton's step with just the level shift that makes it
    go downhill, and at a saddle point it is the unstable direction.
    """
    occupied, virtual = state.occupied, state.virtual
    allowed = state.may_mix()
    gradient = allowed * (dagger(virtual) @ state.fock @ occupied)
    if not gradient.size:
        return None
    below, above = state.blocks()
    flat = gradient.ravel().view(float)

    def unpacked(vector: Array) -> Array:
        return allowed * np.ascontiguousarray(vector[1:]).view(gradient.dtype).reshape(gradient.shape)

    def apply(vector: Array) -> Array:
        kappa = unpacked(vector)
        change = virtual @ kappa @ dagger(occupied)
        response = dagger(virtual) @ state.system.mean_field(change + dagger(change)) @ occupied
        curvature = allowed * (above @ kappa - kappa @ below + response + FLAT_CURVATURE * kappa)
        return np.append(flat @ vector[1:], vector[0] * flat + curvature.ravel().view(float))

    value, vector = _lowest_mode(apply, len(flat) + 1)
    if value > -SETTLED:
        return None
    return unpacked(vector) / np.copysign(max(abs(vector[0]), np.linalg.norm(vector[1:]) / LONGEST_STEP), vector[0])


def _lowest_mode(apply: Callable[[Array], Array], size: int) -> tuple[float, Array]:
    if size <= LARGEST_DENSE:
        values, vectors = np.linalg.eigh([apply(unit) for unit in np.eye(size)])
        return values[0], vectors[:, 0]
    from scipy.sparse.linalg import LinearOperator, eigsh

    # ARPACK's tolerance is relative to the eigenvalue, which would otherwise be near zero.
    shifted = LinearOperator((size, size), lambda vector: apply(vector) + vector, dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    values, vectors = eigsh(shifted, k=1, which="SA", v0=start, ncv=40, tol=1e-10)
    return values[0] - 1, vectors[:, 0]
