"""Systems from PySCF mean fields."""

import warnings
from typing import Any

import numpy as np

from ..errors import InputError, PhysicsWarning
from ..host.memory import require_memory
from ..model.interactions import General
from ..model.system import System, mean_field_energy
from ..model.validation import Array, whole_number
from .lattice_form import cheapest_kind
from .pyscf_integrals import Integrals, integrals_of

DEGENERATE = 1e-5
ORTHONORMAL = 1e-5
SAME_ENERGY = 1e-6
# What density fitting changes in the energy, per electron and at most, with a sound auxiliary basis.
FITTING_ERROR = 2e-4


def from_pyscf(mf: Any, *, frozen_core: int = 0, n_orbitals: int | None = None, symmetry: int | None = None) -> System:
    """The Hamiltonian in the orbitals of a finished RHF or RKS calculation.

    The lowest `frozen_core` orbitals stay filled and enter h and `e_core` as a Hartree-Fock field. The next
    `n_orbitals` are kept (default: all). `system.operators` holds the dipole matrices ⟨i|x|j⟩ as "x", "y" and "z".
    What the calculation holds beyond h and the integrals, such as a solvent, is left out with a warning. For
    integrals that were set by hand, `symmetry=4` settles a doubt of their order.
    """
    _require_closed_shell(mf)
    order = np.lexsort((mf.mo_energy, -np.asarray(mf.mo_occ)))
    orbitals, levels = np.asarray(mf.mo_coeff)[:, order], np.asarray(mf.mo_energy)[order]
    filled = int(np.sum(mf.mo_occ)) // 2
    if whole_number("frozen_core", frozen_core, least=0) >= filled:
        raise InputError(f"frozen_core = {frozen_core} leaves none of the {filled} occupied orbitals")
    end = len(order) if n_orbitals is None else frozen_core + whole_number("n_orbitals", n_orbitals)
    if not filled <= end <= len(order):
        raise InputError(
            f"n_orbitals must be from {filled - frozen_core} to {len(order) - frozen_core}, got {n_orbitals}"
        )
    core, active, size = orbitals[:, :frozen_core], orbitals[:, frozen_core:end], end - frozen_core
    require_memory(6 * 8 * size**4, f"a basis of {size} orbitals", "set n_orbitals")
    defect = np.abs(orbitals[:, :end].T @ mf.get_ovlp() @ orbitals[:, :end] - np.eye(end)).max()
    if defect > ORTHONORMAL:
        raise InputError(f"the orbitals are not orthonormal (by {defect:.1e}); call mf.run() again on this molecule")
    doubts = [] if mf.converged else ["the PySCF calculation has not converged"]
    for cut in (frozen_core, end):
        if 0 < cut < len(levels) and abs(levels[cut] - levels[cut - 1]) < DEGENERATE:
            doubts.append(f"the cut after orbital {cut} splits a degenerate shell")

    integrals = integrals_of(mf, symmetry)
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
    notes, dropped = _what_is_left_out(mf, integrals, energy, orbitals[:, :filled])
    for doubt in (*doubts, *integrals.doubts, *dropped):
        warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    # A model Hamiltonian has no basis functions, only integrals that were set by hand.
    positions = mf.mol.intor_symmetric("int1e_r") if mf.mol.nbas and mf.mol.nao == len(bare) else []
    operators = {axis: active.T @ matrix @ active for axis, matrix in zip("xyz", positions, strict=False)}
    return System(h, interaction, 2 * (filled - frozen_core), e_core, operators=operators, notes=notes + dropped)


def _require_closed_shell(mf: Any) -> None:
    try:
        from pyscf import scf
    except ImportError:
        raise InputError("from_pyscf needs PySCF; install it with `pip install pyscf`") from None
    if not isinstance(mf, scf.hf.RHF) or isinstance(mf, scf.rohf.ROHF) or hasattr(mf, "cell"):
        raise InputError(f"from_pyscf takes a molecular closed-shell RHF or RKS object, got {type(mf).__name__}")
    if mf.mo_coeff is None:
        raise InputError("the calculation has no orbitals yet; call mf.run() first")
    if not np.isin(mf.mo_occ, (0, 2)).all() or np.iscomplexobj(mf.mo_coeff):
        raise InputError("from_pyscf needs real orbitals that are empty or doubly occupied")


def _what_is_left_out(mf: Any, integrals: Integrals, energy: float, occupied: Array) -> tuple[list[str], list[str]]:
    """Notes and warnings, from the energy of PySCF's determinant under the Hamiltonian that was built."""
    summary = getattr(mf, "scf_summary", {})
    if hasattr(mf, "xc"):
        # A functional only chooses the orbitals. For the comparison, it takes the place of exchange.
        density = 2 * occupied @ occupied.T
        energy += (
            float(mf.get_veff(mf.mol, density).exc) + np.sum(integrals.coulomb_and_exchange(density)[1] * density) / 4
        )
    terms = _further_terms(mf, summary)
    gap = energy - mf.e_tot if mf.e_tot else 0.0
    differs = f"the energy of its state is {energy:.8f} here, and {mf.e_tot:.8f} in PySCF"
    if terms:
        return [], [f"the mean field holds {' and '.join(terms)}, which is left out: {differs}"]
    if abs(gap) <= SAME_ENERGY * max(1.0, 1e-3 * abs(energy)):
        return [], []
    if getattr(mf, "with_df", None) is not None and abs(gap) <= FITTING_ERROR * 2 * occupied.shape[1]:
        return [f"exact integrals replace the density fitting of the mean field: {differs}"], []
    return [], [f"the mean field holds more than get_hcore and the integrals give, and that is left out: {differs}"]


def _further_terms(mf: Any, summary: dict[str, Any]) -> list[str]:
    terms = []
    if (solvent := getattr(mf, "with_solvent", None)) is not None:
        terms.append(f"a solvent ({type(solvent).__name__})")
    if summary.get("dispersion") or any(hasattr(mf, name) for name in ("with_dftd3", "with_dftd4")):
        terms.append("a dispersion correction")
    if summary.get("E_U"):
        terms.append("a Hubbard correction (DFT+U)")
    return terms
