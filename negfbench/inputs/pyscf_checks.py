"""Whether a PySCF mean field is what it is taken for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments import whole_number
from ..errors import InputError
from ..model.validation import Array

DEGENERATE = 1e-5
ORTHONORMAL = 1e-5
WHOLE = 1e-7
SAME_ENERGY = 1e-6
# What density fitting changes in the energy, per electron and at most, with a sound auxiliary basis.
FITTING_ERROR = 2e-4


def require_mean_field(mf: Any, spin_orbitals: bool) -> None:
    try:
        from pyscf import scf
    except ImportError:
        raise InputError("from_pyscf needs PySCF; install it with `pip install pyscf`") from None
    if hasattr(mf, "cell"):
        raise InputError(f"from_pyscf takes molecules, and this {type(mf).__name__} is of a periodic cell")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF | scf.ghf.GHF):
        raise InputError(
            f"from_pyscf takes a molecular RHF, ROHF, UHF or GHF object, or its KS, got {type(mf).__name__}"
        )
    if not spin_orbitals and (not isinstance(mf, scf.hf.RHF) or isinstance(mf, scf.rohf.ROHF)):
        raise InputError(f"{type(mf).__name__} is no closed-shell RHF or RKS object; read it with spin_orbitals=True")
    if mf.mo_coeff is None:
        raise InputError("the calculation has no orbitals yet; call mf.run() first")


def basis_window(frozen_core: int, n_orbitals: int | None, fewest_filled: float, most_filled: int, count: int) -> int:
    """The end of the orbitals that are kept. Either spin fills at least `fewest_filled` and at most `most_filled`."""
    if whole_number("frozen_core", frozen_core, least=0) >= most_filled:
        raise InputError(f"frozen_core = {frozen_core} leaves none of the {most_filled} occupied orbitals")
    if frozen_core > fewest_filled:
        raise InputError(f"frozen_core = {frozen_core} is more than the {int(fewest_filled)} doubly occupied orbitals")
    end = count if n_orbitals is None else frozen_core + whole_number("n_orbitals", n_orbitals)
    if not most_filled <= end <= count:
        raise InputError(
            f"n_orbitals must be from {most_filled - frozen_core} to {count - frozen_core}, got {n_orbitals}"
        )
    return end


def require_orthonormal(overlap: Array) -> None:
    if (defect := np.abs(overlap - np.eye(len(overlap))).max()) > ORTHONORMAL:
        raise InputError(f"the orbitals are not orthonormal (by {defect:.1e}); call mf.run() again on this molecule")


def state_doubts(mf: Any, levels: Array, cuts: Sequence[int]) -> list[str]:
    doubts = [] if mf.converged or _is_stationary(mf) else ["the PySCF calculation has not converged"]
    for cut in cuts:
        if 0 < cut < len(levels) and abs(levels[cut] - levels[cut - 1]) < DEGENERATE:
            doubts.append(f"the cut after orbital {cut} splits a degenerate shell")
    return doubts


def _is_stationary(mf: Any) -> bool:
    """Apply PySCF's own test to the gradient, as a state from a checkpoint file has lost its mark of convergence."""
    gradient = mf.get_grad(np.asarray(mf.mo_coeff), whole_occupations(mf).astype(float))
    return bool(np.linalg.norm(gradient) < (mf.conv_tol_grad or mf.conv_tol**0.5))


def whole_occupations(mf: Any) -> Array:
    """Return the occupations as integers. A slight smearing across a wide gap leaves them whole but for rounding."""
    whole = np.rint(occupations := np.asarray(mf.mo_occ)).astype(int)
    if (worst := np.abs(occupations - whole).max()) > WHOLE:
        raise InputError(f"from_pyscf needs orbitals that are empty or filled, but one is smeared by {worst:.1g}")
    return whole


def positions(mf: Any, size: int) -> dict[str, Array]:
    """A model Hamiltonian has no basis functions, only integrals that were set by hand."""
    return (
        dict(zip("xyz", mf.mol.intor_symmetric("int1e_r"), strict=True)) if mf.mol.nbas and mf.mol.nao == size else {}
    )


def unexplained_energy(mf: Any, energy: float | None, electrons: int) -> tuple[list[str], list[str]]:
    """Notes and warnings, from the energy of PySCF's determinant under the Hamiltonian that was built, if known."""
    terms = _further_terms(mf, getattr(mf, "scf_summary", {}))
    differs = "" if energy is None else f": the energy of its state is {energy:.8f} here, and {mf.e_tot:.8f} in PySCF"
    if terms:
        return [], [f"the mean field holds {' and '.join(terms)}, which is left out{differs}"]
    if energy is None or not mf.e_tot or (gap := abs(energy - mf.e_tot)) <= SAME_ENERGY * max(1.0, 1e-3 * abs(energy)):
        return [], []
    if getattr(mf, "with_df", None) is not None and gap <= FITTING_ERROR * electrons:
        return [f"exact integrals replace the density fitting of the mean field{differs}"], []
    return [], [f"the mean field holds more than get_hcore and the integrals give, and that is left out{differs}"]


def _further_terms(mf: Any, summary: dict[str, Any]) -> list[str]:
    terms = []
    if (solvent := getattr(mf, "with_solvent", None)) is not None:
        terms.append(f"a solvent ({type(solvent).__name__})")
    if summary.get("dispersion") or any(hasattr(mf, name) for name in ("with_dftd3", "with_dftd4")):
        terms.append("a dispersion correction")
    if summary.get("E_U"):
        terms.append("a Hubbard correction (DFT+U)")
    return terms
