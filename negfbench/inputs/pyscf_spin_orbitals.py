"""Systems of spin orbitals from PySCF mean fields: restricted, open-shell, unrestricted or generalised."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..host.memory import require_memory
from ..model.interactions import General
from ..model.spin import PAULI, conserves_spin, for_both_spins
from ..model.system import System, mean_field_energy
from ..model.validation import Array, dagger
from .lattice_form import cheapest_kind
from .pyscf_checks import (
    basis_window,
    positions,
    require_orthonormal,
    state_doubts,
    unexplained_energy,
    whole_occupations,
)
from .pyscf_integrals import Integrals, integrals_of


def in_spin_orbitals(
    mf: Any, frozen_core: int, n_orbitals: int | None, symmetry: int | None
) -> tuple[System, list[str]]:
    """The system, and what to warn of."""
    orbitals, sets = _orbitals_and_sets(mf)
    # A generalised mean field has one set, in which each spatial orbital counts twice.
    each, core, active, doubts = 2 // len(sets), [], [], []
    filled = [int(occupations.sum()) for _, _, occupations in sets]
    end = basis_window(frozen_core, n_orbitals, min(filled) / each, -(-max(filled) // each), len(sets[0][0]) // each)
    for columns, levels, occupations in sets:
        order = np.lexsort((levels, -occupations))
        core += [*columns[order[: each * frozen_core]]]
        active += [*columns[order[each * frozen_core : each * end]]]
        doubts += state_doubts(mf, levels[order], (each * frozen_core, each * end))
    kept, size = orbitals[:, core + active], len(orbitals) // 2
    require_memory(6 * kept.itemsize * len(kept.T) ** 4, f"a basis of {len(kept.T)} spin orbitals", "set n_orbitals")
    overlap = _spin_matrix(mf.get_ovlp(), size)
    require_orthonormal(dagger(kept) @ overlap @ kept)

    integrals = integrals_of(mf, symmetry, size)
    h, v = dagger(kept) @ _spin_matrix(mf.get_hcore(), size) @ kept, _integrals_in(integrals, kept)
    inner, outer = slice(len(core)), slice(len(core), None)
    field = np.einsum("ikkj->ij", v[:, inner, inner]) - np.einsum("ikjk->ij", v[:, inner, :, inner])
    e_core = mf.energy_nuc() + np.trace((h + field / 2)[inner, inner]).real
    h, interaction = (h + field)[outer, outer], cheapest_kind(General(v[outer, outer, outer, outer], symmetry=4))

    named = {name: np.kron(np.array(pauli) / 2, overlap[:size, :size]) for name, pauli in PAULI.items()}
    named |= {axis: for_both_spins(matrix) for axis, matrix in positions(mf, size).items()}
    operators = {name: (dagger(kept) @ matrix @ kept)[outer, outer] for name, matrix in named.items()}
    spin = filled[0] - filled[1] if len(sets) == 2 and conserves_spin(h, interaction) else None
    electrons = sum(filled) - len(core)
    system = System(h, interaction, electrons, e_core, operators=operators, spin_orbitals=True, spin=spin)
    rho = np.diag(np.concatenate([occupations for _, _, occupations in sets])[active])
    energy = None if hasattr(mf, "xc") else e_core + float(mean_field_energy(h, system.mean_field(rho), rho, 1))
    notes, dropped = unexplained_energy(mf, energy, sum(filled))
    system.notes = (*notes, *dropped)
    return system, [*dict.fromkeys(doubts), *integrals.doubts, *dropped]


def _orbitals_and_sets(mf: Any) -> tuple[Array, list[tuple[Array, Array, Array]]]:
    """All orbitals as columns over (spin, basis function). For each spin, or for all: columns, levels, occupations."""
    from pyscf import scf

    coefficients, levels, occupations = np.asarray(mf.mo_coeff), np.asarray(mf.mo_energy), whole_occupations(mf)
    restricted = isinstance(mf, scf.hf.RHF)
    if not np.isin(occupations, (0, 1, 2) if restricted else (0, 1)).all():
        raise InputError("from_pyscf needs orbitals that are empty or filled")
    columns = np.arange(coefficients.shape[-1])
    if isinstance(mf, scf.ghf.GHF):
        return coefficients, [(columns, levels, 1.0 * occupations)]
    if restricted:
        coefficients, occupations = np.array([coefficients] * 2), np.array([occupations > 0, occupations > 1])
        # The occupations do not say which spin has more.
        occupations = occupations[::-1] if mf.mol.spin < 0 else occupations
    levels = np.broadcast_to(levels, occupations.shape)
    sets = [(columns + spin * len(columns), levels[spin], 1.0 * occupations[spin]) for spin in range(2)]
    return _for_each_spin(coefficients), sets


def _for_each_spin(matrices: Array) -> Array:
    up, down = matrices
    return np.block([[up, 0 * down], [0 * up, down]])


def _spin_matrix(matrix: Any, size: int) -> Array:
    """PySCF gives one for both spins, one for each, or the whole."""
    matrix = np.asarray(matrix)
    return _for_each_spin(matrix) if matrix.ndim == 3 else for_both_spins(matrix) if len(matrix) == size else matrix


def _integrals_in(integrals: Integrals, orbitals: Array) -> Array:
    """v, by way of the real spatial functions that span these orbitals."""
    spins = orbitals.reshape(2, len(orbitals) // 2, -1)
    span, lengths, _ = np.linalg.svd(np.hstack([*spins.real, *spins.imag]), full_matrices=False)
    span = span[:, lengths > 1e-13 * lengths[0]]
    weights = span.T @ spins
    v = integrals.in_orbitals(span)
    # One particle at a time, summed over its spin. Each pass takes the outer two indices and puts them inside.
    for _ in range(2):
        v = np.add(*(np.einsum("ai,abcd,dl->bilc", each.conj(), v, each, optimize=True) for each in weights))
    v = (v + v.transpose(1, 0, 3, 2)) / 2
    return (v + v.transpose(3, 2, 1, 0).conj()) / 2
