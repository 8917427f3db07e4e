"""The Hartree-Fock ground state."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .orbital_descent import Determinant, descend, filling_order
from .system import System, changed, require_system, scaled
from .validation import Array

TOLERANCE = 1e-11
DIIS_ITERATIONS = 100
DIIS_DEPTH = 8
SMALLEST_GAP = 1e-4
USUAL_SCALES = 16
MEND = "give the initial occupations yourself, or change the filling"


@dataclass(frozen=True)
class HartreeFock:
    """ρ per spin, the total energy, and the orbitals as columns by rising energy, the filled ones first."""

    rho: Array
    energy: float
    orbitals: Array
    orbital_energies: Array


def hartree_fock(system: System) -> HartreeFock:
    """The lowest stable solution of [F, ρ] = 0, with F = h + Σ_HF[ρ], that three guesses lead to.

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
    """The least energy that lifts an electron. If the system fixes its spin, the electron keeps its own."""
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
    """The orbitals of an even density, of h alone, and the basis itself."""
    even = np.eye(system.size) * filled / system.size
    fock = system.h + system.mean_field(even)
    in_turn = np.diag(np.arange(system.size))
    return [filling_order(system, matrix)[1].astype(fock.dtype) for matrix in (fock, system.h, 1.0 * in_turn)]


def _converged(state: Determinant, tolerance: float) -> bool:
    return bool(np.abs(state.residual).max() <= tolerance * max(1.0, np.abs(state.fock).max()))


def _diis(state: Determinant) -> Determinant:
    """Pulay's iteration. If it does not converge, the lowest state on its way."""
    lowest, history = state, [state]
    for _ in range(DIIS_ITERATIONS):
        if _converged(state, TOLERANCE):
            return state
        state = Determinant(state.system, filling_order(state.system, _extrapolate(history))[1])
        history = [*history, state][-DIIS_DEPTH:]
        lowest = state if state.energy < lowest.energy + 1e-12 else lowest
    return lowest


def _extrapolate(history: list[Determinant]) -> Array:
    """Σ c_k F_k with Σ c_k = 1 and the least |Σ c_k [F_k, ρ_k]|."""
    residuals = np.array([state.residual.ravel() for state in history]).view(float)
    focks = np.array([state.fock for state in history])
    weights = np.linalg.lstsq((residuals - residuals[-1]).T, -residuals[-1], rcond=1e-12)[0]
    return focks[-1] + np.tensordot(weights, focks - focks[-1], 1)
