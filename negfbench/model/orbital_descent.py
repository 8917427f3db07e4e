"""Lower the Hartree-Fock energy by rotating orbitals, until it is a true local minimum."""

from collections.abc import Callable

import numpy as np

from .system import System, mean_field_energy
from .validation import Array, dagger

ITERATIONS = 200
LONGEST_STEP = 0.5
# A broken continuous symmetry leaves flat directions, which must not count as instabilities.
FLAT_CURVATURE = 1e-5
SETTLED = 1e-11
LARGEST_DENSE = 150


class Determinant:
    """The closed shell that fills the first columns of `orbitals`."""

    def __init__(self, system: System, orbitals: Array) -> None:
        assert system.n_electrons is not None
        self.system = system
        self.occupied, self.virtual = np.split(orbitals, [system.n_electrons // 2], axis=1)
        self.rho = self.occupied @ dagger(self.occupied)
        field = system.interaction.mean_field(self.rho)
        self.fock = system.h + field
        self.residual = self.fock @ self.rho - self.rho @ self.fock
        self.energy = float(mean_field_energy(system.h, field, self.rho)) + system.e_core

    def blocks(self) -> tuple[Array, Array]:
        """F among the occupied and among the virtual orbitals."""
        return dagger(self.occupied) @ self.fock @ self.occupied, dagger(self.virtual) @ self.fock @ self.virtual

    def gap(self) -> float:
        below, above = map(np.linalg.eigvalsh, self.blocks())
        return float(above.min(initial=np.inf) - below.max(initial=-np.inf))

    def rotated(self, kappa: Array) -> "Determinant":
        """Mix κ_ai of virtual orbital a into occupied orbital i."""
        mixed = np.hstack([self.occupied + self.virtual @ kappa, self.virtual - self.occupied @ dagger(kappa)])
        return Determinant(self.system, np.linalg.qr(mixed)[0])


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
    gradient = dagger(virtual) @ state.fock @ occupied
    if not gradient.size:
        return None
    below, above = state.blocks()
    flat = gradient.ravel().view(float)

    def unpacked(vector: Array) -> Array:
        return np.ascontiguousarray(vector[1:]).view(gradient.dtype).reshape(gradient.shape)

    def apply(vector: Array) -> Array:
        kappa = unpacked(vector)
        change = virtual @ kappa @ dagger(occupied)
        response = dagger(virtual) @ state.system.interaction.mean_field(change + dagger(change)) @ occupied
        curvature = above @ kappa - kappa @ below + response + FLAT_CURVATURE * kappa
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
