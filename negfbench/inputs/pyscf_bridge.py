"""Systems from PySCF mean fields."""

import warnings
from typing import Any

import numpy as np

from ..errors import InputError, PhysicsWarning
from ..host.memory import require_memory
from ..model.interactions import General
from ..model.system import System, mean_field_energy
from .lattice_form import cheapest_kind
from .pyscf_checks import (
    basis_window,
    positions,
    require_mean_field,
    require_orthonormal,
    state_doubts,
    unexplained_energy,
    whole_occupations,
)
from .pyscf_integrals import integrals_of
from .pyscf_spin_orbitals import in_spin_orbitals


def from_pyscf(
    mf: Any,
    *,
    frozen_core: int = 0,
    n_orbitals: int | None = None,
    symmetry: int | None = None,
    spin_orbitals: bool = False,
) -> System:
    """The Hamiltonian in the orbitals of `mf`, a finished RHF or RKS calculation.

    The lowest `frozen_core` orbitals stay filled and enter h and `e_core` as a Hartree-Fock field. The next
    `n_orbitals` are kept (default: all). `system.operators` holds the dipole matrices ⟨i|x|j⟩ as "x", "y" and "z".
    What the calculation holds beyond h and the integrals, such as a solvent, is left out with a warning. For
    integrals that were set by hand, `symmetry=4` settles a doubt of their order.

    With `spin_orbitals`, ROHF, UHF and GHF are taken too. Both counts are then per spin, and the operators include
    "Sx", "Sy" and "Sz".

    Energies are in hartree, and lengths in bohr.

    >>> import pyscf
    >>> mf = pyscf.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0).RHF().run()
    >>> nb.from_pyscf(mf, frozen_core=1)
    <System, N = 5, general, n_electrons = 2>
    """
    require_mean_field(mf, spin_orbitals)
    system, doubts = (in_spin_orbitals if spin_orbitals else _closed_shell)(mf, frozen_core, n_orbitals, symmetry)
    for doubt in doubts:
        warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    return system


def _closed_shell(mf: Any, frozen_core: int, n_orbitals: int | None, symmetry: int | None) -> tuple[System, list[str]]:
    occupations = whole_occupations(mf)
    if not np.isin(occupations, (0, 2)).all() or np.iscomplexobj(mf.mo_coeff):
        raise InputError("from_pyscf needs real orbitals that are empty or doubly occupied")
    order = np.lexsort((mf.mo_energy, -occupations))
    orbitals, levels = np.asarray(mf.mo_coeff)[:, order], np.asarray(mf.mo_energy)[order]
    filled = int(occupations.sum()) // 2
    end = basis_window(frozen_core, n_orbitals, filled, filled, len(order))
    core, active, size = orbitals[:, :frozen_core], orbitals[:, frozen_core:end], end - frozen_core
    require_memory(6 * 8 * size**4, f"a basis of {size} orbitals", "set n_orbitals")
    require_orthonormal(orbitals[:, :end].T @ mf.get_ovlp() @ orbitals[:, :end])

    integrals = integrals_of(mf, symmetry, len(orbitals))
    bare, core_density = np.asarray(mf.get_hcore()), 2 * core @ core.T
    field = np.zeros(bare.shape)
    if frozen_core:
        J, K = integrals.coulomb_and_exchange(core_density)
        field = J - K / 2
    h = active.T @ (bare + field) @ active
    interaction = cheapest_kind(General(integrals.in_orbitals(active), symmetry=4))
    e_core = mf.energy_nuc() + np.sum((bare + field / 2) * core_density).real

    rho = np.diag(np.arange(size) < filled - frozen_core).astype(float)
    energy = e_core + float(mean_field_energy(h, interaction.mean_field(rho), rho))
    if hasattr(mf, "xc"):
        # A functional only chooses the orbitals. For the comparison, it takes the place of exchange.
        density = 2 * orbitals[:, :filled] @ orbitals[:, :filled].T
        energy += (
            float(mf.get_veff(mf.mol, density).exc) + np.sum(integrals.coulomb_and_exchange(density)[1] * density) / 4
        )
    notes, dropped = unexplained_energy(mf, energy, 2 * filled)
    operators = {axis: active.T @ matrix @ active for axis, matrix in positions(mf, len(bare)).items()}
    system = System(h, interaction, 2 * (filled - frozen_core), e_core, operators=operators, notes=notes + dropped)
    return system, [*state_doubts(mf, levels, (frozen_core, end)), *integrals.doubts, *dropped]
