"""The Hartree-Fock ground state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .spin import spin_signs
from .system import System, changed, mean_field_energy, require_system, scaled
from .validation import Array, dagger

ITERATIONS = 200
LONGEST_STEP = 0.5
# A broken continuous symmetry leaves flat directions, which must not count as instabilities.
FLAT_CURVATURE = 1e-5
SETTLED = 1e-11
LARGEST_DENSE = 150

TOLERANCE = 1e-11
DIIS_ITERATIONS = 100
DIIS_DEPTH = 8
SMALLEST_GAP = 1e-4
USUAL_SCALES = 16
MEND = "give the initial occupations yourself, or change the filling"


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
        """Return F among the occupied and among the virtual orbitals."""
        return dagger(self.occupied) @ self.fock @ self.occupied, dagger(self.virtual) @ self.fock @ self.virtual

    def may_mix(self) -> Array:
        """Return which virtual and occupied orbitals may mix, as [a, i]. At a fixed N↑ − N↓, their spins must agree."""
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
    """Return the levels and eigenvectors of a Hermitian matrix, in the order in which a ground state fills them."""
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
    """Return the step from the lowest mode of [[0, gᵀ], [g, H]], or None at a stable minimum.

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


@dataclass(frozen=True)
class HartreeFock:
    """ρ per spin, the total energy, and the orbitals as columns by rising energy, the filled ones first."""

    rho: Array
    energy: float
    orbitals: Array
    orbital_energies: Array


def hartree_fock(system: System) -> HartreeFock:
    """Return the lowest stable solution of [F, ρ] = 0, with F = h + Σ_HF[ρ], that three guesses lead to.

    DIIS is quick, but it can stall, and it settles on saddle points too. So each result is taken on downhill with
    the orbital Hessian until no rotation lowers the energy. Real integrals keep real orbitals. It is restricted,
    or for spin orbitals generalised, or unrestricted where the system fixes its `spin`.

    The result has `rho`, `energy`, `orbitals` and `orbital_energies`.

    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> round(nb.hartree_fock(dimer).energy, 6)
    -1.5
    """
    require_system(system)
    if system.n_electrons is None:
        raise InputError("a ground state needs an electron count: System(h, interaction, n_electrons=...)")
    if 1 / USUAL_SCALES <= system.energy_scale <= USUAL_SCALES:
        return _solved(system, system.n_electrons // system.capacity, 1.0)
    # The tolerances are made for energies near 1, and a power of two changes no digit.
    unit = 2.0 ** round(np.log2(system.energy_scale))
    in_own_units = changed(scaled(system, 1 / unit), h=system.h / unit, e_core=system.e_core / unit)
    return _solved(in_own_units, system.n_electrons // system.capacity, unit)


def gap_of(system: System, state: HartreeFock) -> float:
    """Return the least energy that lifts an electron. If the system fixes its spin, the electron keeps its own."""
    filled, levels = (system.n_electrons or 0) // system.capacity, state.orbital_energies
    is_up = np.linalg.norm(state.orbitals[: system.size // 2], axis=0) > 0.5
    allowed = (is_up[filled:, None] == is_up[:filled]) | (system.spin is None)
    lifts = (levels[filled:, None] - levels[:filled])[allowed]
    return float(lifts.min()) if len(lifts) else system.energy_scale


def _solved(system: System, filled: int, unit: float) -> HartreeFock:
    starts: dict[float, Determinant] = {}
    for orbitals in _guesses(system, filled):
        found = _diis(Determinant(system, orbitals))
        starts.setdefault(round(found.energy, 8), found)
    lowest = min((descend(start) for start in starts.values()), key=lambda state: state.energy)
    if (gap := lowest.gap()) < SMALLEST_GAP * min(1.0, np.abs(lowest.fock).max() or 1.0):
        kind, other = ("", "") if system.spin_orbitals else ("closed-shell ", "use spin_orbitals, ")
        raise InputError(
            f"there is no {kind}Hartree-Fock state: the gap at the Fermi level is zero ({unit * gap:.1e}, "
            f"at E = {unit * lowest.energy:.8f}), so the shell is open; {other}{MEND}"
        )
    state = _diis(lowest)
    if not _converged(state, 1e3 * TOLERANCE) or state.energy > lowest.energy + 1e-7:
        raise InputError(f"Hartree-Fock did not converge: [F, ρ] stays at {np.abs(state.residual).max():.1e}; {MEND}")
    levels, orbitals = filling_order(system, state.fock)
    return HartreeFock(state.rho, unit * state.energy, orbitals, unit * levels)


def _guesses(system: System, filled: int) -> list[Array]:
    """Return three sets of starting orbitals: those of an even density, those of h alone, and the basis itself."""
    even = np.eye(system.size) * filled / system.size
    fock = system.h + system.mean_field(even)
    in_turn = np.diag(np.arange(system.size))
    return [filling_order(system, matrix)[1].astype(fock.dtype) for matrix in (fock, system.h, 1.0 * in_turn)]


def _converged(state: Determinant, tolerance: float) -> bool:
    return bool(np.abs(state.residual).max() <= tolerance * max(1.0, np.abs(state.fock).max()))


def _diis(state: Determinant) -> Determinant:
    """Run Pulay's iteration. If it does not converge, return the lowest state on its way."""
    lowest, history = state, [state]
    for _ in range(DIIS_ITERATIONS):
        if _converged(state, TOLERANCE):
            return state
        state = Determinant(state.system, filling_order(state.system, _extrapolate(history))[1])
        history = [*history, state][-DIIS_DEPTH:]
        lowest = state if state.energy < lowest.energy + 1e-12 else lowest
    return lowest


def _extrapolate(history: list[Determinant]) -> Array:
    """Return Σ c_k F_k with Σ c_k = 1 and the least |Σ c_k [F_k, ρ_k]|."""
    residuals = np.array([state.residual.ravel() for state in history]).view(float)
    focks = np.array([state.fock for state in history])
    weights = np.linalg.lstsq((residuals - residuals[-1]).T, -residuals[-1], rcond=1e-12)[0]
    return focks[-1] + np.tensordot(weights, focks - focks[-1], 1)
