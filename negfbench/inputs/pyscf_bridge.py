"""Systems from PySCF mean fields."""

import warnings
from typing import Any

import numpy as np

from ..errors import InputError, PhysicsWarning
from ..host.memory import require_memory
from ..model.interactions import General
from ..model.system import System
from ..model.validation import whole_number
from .lattice_form import cheapest_kind

DEGENERATE = 1e-5


def from_pyscf(mf: Any, *, frozen_core: int = 0, n_orbitals: int | None = None) -> System:
    """The Hamiltonian in the orbitals of a finished RHF or RKS calculation.

    The lowest `frozen_core` orbitals stay filled and enter h and `e_core` as a Hartree-Fock field. The next
    `n_orbitals` are kept (default: all). `system.operators` holds the dipole matrices ⟨i|x|j⟩ as "x", "y" and "z".
    """
    try:
        from pyscf import ao2mo, scf
    except ImportError:
        raise InputError("from_pyscf needs PySCF; install it with `pip install pyscf`") from None
    if not isinstance(mf, scf.hf.RHF) or isinstance(mf, scf.rohf.ROHF) or hasattr(mf, "cell"):
        raise InputError(f"from_pyscf takes a molecular closed-shell RHF or RKS object, got {type(mf).__name__}")
    if mf.mo_coeff is None:
        raise InputError("the calculation has no orbitals yet; call mf.run() first")
    if not np.isin(mf.mo_occ, (0, 2)).all() or np.iscomplexobj(mf.mo_coeff):
        raise InputError("from_pyscf needs real orbitals that are empty or doubly occupied")
    order = np.lexsort((mf.mo_energy, -mf.mo_occ))
    orbitals, levels, filled = np.asarray(mf.mo_coeff)[:, order], mf.mo_energy[order], int(mf.mo_occ.sum()) // 2
    if whole_number("frozen_core", frozen_core, least=0) >= filled:
        raise InputError(f"frozen_core = {frozen_core} leaves none of the {filled} occupied orbitals")
    end = len(order) if n_orbitals is None else frozen_core + whole_number("n_orbitals", n_orbitals)
    if not filled <= end <= len(order):
        raise InputError(
            f"n_orbitals must be from {filled - frozen_core} to {len(order) - frozen_core}, got {n_orbitals}"
        )
    core, active, size = orbitals[:, :frozen_core], orbitals[:, frozen_core:end], end - frozen_core
    require_memory(6 * 8 * size**4, f"a basis of {size} orbitals", "set n_orbitals")
    if not mf.converged:
        warnings.warn("the PySCF calculation has not converged", PhysicsWarning, stacklevel=2)
    for cut in (frozen_core, end):
        if 0 < cut < len(levels) and abs(levels[cut] - levels[cut - 1]) < DEGENERATE:
            warnings.warn(f"the cut after orbital {cut} splits a degenerate shell", PhysicsWarning, stacklevel=2)

    # A model Hamiltonian has no basis functions, only integrals that were set by hand.
    molecule, bare, core_density = mf.mol, mf.get_hcore(), 2 * core @ core.T
    field = np.zeros_like(bare)
    if frozen_core:
        J, K = scf.hf.get_jk(molecule, core_density) if mf._eri is None else scf.hf.dot_eri_dm(mf._eri, core_density)
        field = J - K / 2
    eri = ao2mo.restore(1, ao2mo.kernel(molecule if mf._eri is None else mf._eri, active), size)
    positions = molecule.intor_symmetric("int1e_r") if molecule.nbas else []
    return System(
        active.T @ (bare + field) @ active,
        cheapest_kind(General.from_chemist((eri + eri.transpose(1, 0, 2, 3)) / 2)),
        2 * (filled - frozen_core),
        mf.energy_nuc() + np.sum((bare + field / 2) * core_density),
        operators={axis: active.T @ matrix @ active for axis, matrix in zip("xyz", positions, strict=False)},
    )
