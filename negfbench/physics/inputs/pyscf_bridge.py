"""Systems from PySCF mean fields, closed-shell or in spin orbitals, and the checks that each is what it seems."""

import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ...arguments import whole_number
from ...errors import InputError, PhysicsWarning
from ...host.memory import require_memory
from ...model.conventions import in_orbitals, require_symmetry
from ...model.interactions import MOST_BYTES_COPIED, General, adopted
from ...model.spin import PAULI, conserves_spin, for_both_spins
from ...model.system import System, mean_field_energy
from ...model.validation import Array, dagger
from .arrays import cheapest_kind, read_interaction

DEGENERATE = 1e-5
ORTHONORMAL = 1e-5
WHOLE = 1e-7
SAME_ENERGY = 1e-6
# What density fitting changes in the energy, per electron and at most, with a sound auxiliary basis.
FITTING_ERROR = 2e-4
# Of packed integrals, in the buffers of PySCF.
FEWEST_ROWS = 1000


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
    """Return where the kept orbitals end. Either spin fills at least `fewest_filled` and at most `most_filled`."""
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
    """Return the matrices of x, y and z. A model with integrals set by hand has no basis functions, and gets none."""
    return (
        dict(zip("xyz", mf.mol.intor_symmetric("int1e_r"), strict=True)) if mf.mol.nbas and mf.mol.nao == size else {}
    )


def unexplained_energy(mf: Any, energy: float | None, electrons: int) -> tuple[list[str], list[str]]:
    """Return notes and warnings, from the energy of PySCF's determinant under the built Hamiltonian, if it is known."""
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


class Integrals(Protocol):
    doubts: Sequence[str]

    def coulomb_and_exchange(self, density: Array) -> tuple[Array, Array]: ...

    def in_orbitals(self, orbitals: Array) -> Array:
        """Return a new array v[i,j,k,l] = (il|jk), with its symmetries exact."""


def integrals_of(mf: Any, symmetry: int | None, size: int) -> Integrals:
    """Return the mean field's two-electron integrals over its `size` spatial basis functions."""
    require_symmetry(symmetry)
    if mf._eri is not None:
        eri, pairs = _as_one_array(mf._eri), size * (size + 1) // 2
        if eri.size not in (size**4, pairs**2, pairs * (pairs + 1) // 2):
            raise InputError(
                f"mf._eri has {eri.size} entries, which are not the integrals of {size} orbitals; if each pair of "
                "spins has its own, give them over all spin orbitals: nb.System(h, nb.General(v), spin_orbitals=True)"
            )
        return (
            _Full(eri.reshape((size,) * 4), symmetry)
            if eri.size == size**4
            else _Packed(mf.mol, eri.astype(float, copy=False))
        )
    if mf.mol.nbas and mf.mol.nao == size:
        return _Packed(mf.mol, None)
    if getattr(getattr(mf, "with_df", None), "_cderi", None) is not None:
        return _Packed(mf.mol, np.sum([block.T @ block for block in mf.with_df.loop()], axis=0))
    raise InputError("the model has no two-electron integrals; set mf._eri, or mf.with_df._cderi")


def _as_one_array(eri: Any) -> Array:
    """Return the integrals as one array. A tuple has one for each pair of spins, each perhaps packed its own way."""
    return np.concatenate([np.ravel(each) for each in eri]) if isinstance(eri, tuple) else np.asarray(eri)


class _Packed:
    """Packed integrals of real orbitals. With no array, they are computed from the molecule."""

    doubts: Sequence[str] = ()

    def __init__(self, molecule: Any, eri: Array | None) -> None:
        self.molecule, self.eri = molecule, eri

    def coulomb_and_exchange(self, density: Array) -> tuple[Array, Array]:
        from pyscf import scf

        J, K = scf.hf.get_jk(self.molecule, density) if self.eri is None else scf.hf.dot_eri_dm(self.eri, density)
        return J, K

    def in_orbitals(self, orbitals: Array) -> Array:
        from pyscf import ao2mo

        size = orbitals.shape[1]
        if self.eri is None:
            # Left to itself, PySCF takes up to 2 GB of buffers, whatever is free.
            megabytes = _buffer_bytes(size, len(orbitals)) / 2e6
            eri = ao2mo.kernel(self.molecule, orbitals, max_memory=megabytes, ioblk_size=megabytes / 8)
        else:
            eri = ao2mo.kernel(self.eri, orbitals)
        eri = ao2mo.restore(4, eri, size)
        eri, pair, v = eri.reshape(size * (size + 1) // 2, -1), np.empty((size, size), int), np.empty((size,) * 4)
        i, j = np.tril_indices(size)
        pair[i, j] = pair[j, i] = np.arange(len(eri))
        for slab, il in zip(v, pair, strict=True):
            # (il|jk) and (jk|il) differ by rounding, which a diffuse basis magnifies.
            slab[...] = ((eri[:, il] + eri[il].T) / 2)[pair]
        return v


class _Full:
    """All N⁴ entries, which need not have the symmetry of real orbitals."""

    def __init__(self, eri: Array, symmetry: int | None) -> None:
        self.interaction, doubts = read_interaction("mf._eri", eri, None, symmetry)
        self.doubts: Sequence[str] = doubts

    def coulomb_and_exchange(self, density: Array) -> tuple[Array, Array]:
        v = self.interaction.v
        return np.einsum("iklj,lk->ij", v, density), np.einsum("ikjl,lk->ij", v, density)

    def in_orbitals(self, orbitals: Array) -> Array:
        return in_orbitals(self.interaction.v, orbitals, self.interaction.eightfold)


def in_spin_orbitals(
    mf: Any, frozen_core: int, n_orbitals: int | None, symmetry: int | None
) -> tuple[System, list[str]]:
    """Return the system of the mean field in spin orbitals, and what to warn of."""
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
    """Return all orbitals as columns over (spin, basis), and (columns, levels, occupations) per spin or for all."""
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
    """Return a matrix over spin orbitals. PySCF gives one for both spins, one for each, or the whole."""
    matrix = np.asarray(matrix)
    return _for_each_spin(matrix) if matrix.ndim == 3 else for_both_spins(matrix) if len(matrix) == size else matrix


def _integrals_in(integrals: Integrals, orbitals: Array) -> Array:
    """Return v in these spin orbitals, by way of the real spatial functions that span them."""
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


def from_pyscf(
    mf: Any,
    *,
    frozen_core: int = 0,
    n_orbitals: int | None = None,
    symmetry: int | None = None,
    spin_orbitals: bool = False,
) -> System:
    """Return the Hamiltonian in the orbitals of `mf`, a finished RHF or RKS calculation.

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


def _buffer_bytes(size: int, basis_functions: int) -> float:
    """The half-transformed integrals, or the fewest rows of them and of the given ones that PySCF works on."""
    return 2 * basis_functions * (basis_functions + 1) * max(size * (size + 1), FEWEST_ROWS)


def _peak_bytes(size: int, basis_functions: int) -> float:
    """The packed integrals stand beside the half-transformed ones, and then beside v. The mean field may copy v."""
    packed, v, slabs = 2 * size**2 * (size + 1) ** 2, 8 * size**4, 32 * size**3
    return slabs + max(packed + _buffer_bytes(size, basis_functions), v + (v if v <= MOST_BYTES_COPIED else packed))


def _closed_shell(mf: Any, frozen_core: int, n_orbitals: int | None, symmetry: int | None) -> tuple[System, list[str]]:
    occupations = whole_occupations(mf)
    if not np.isin(occupations, (0, 2)).all() or np.iscomplexobj(mf.mo_coeff):
        raise InputError("from_pyscf needs real orbitals that are empty or doubly occupied")
    order = np.lexsort((mf.mo_energy, -occupations))
    orbitals, levels = np.asarray(mf.mo_coeff)[:, order], np.asarray(mf.mo_energy)[order]
    filled = int(occupations.sum()) // 2
    end = basis_window(frozen_core, n_orbitals, filled, filled, len(order))
    core, active, size = orbitals[:, :frozen_core], orbitals[:, frozen_core:end], end - frozen_core
    require_memory(_peak_bytes(size, len(orbitals)), f"a basis of {size} orbitals", "set n_orbitals")
    require_orthonormal(orbitals[:, :end].T @ mf.get_ovlp() @ orbitals[:, :end])

    integrals = integrals_of(mf, symmetry, len(orbitals))
    bare, core_density = np.asarray(mf.get_hcore()), 2 * core @ core.T
    field = np.zeros(bare.shape)
    if frozen_core:
        J, K = integrals.coulomb_and_exchange(core_density)
        field = J - K / 2
    h = active.T @ (bare + field) @ active
    interaction = cheapest_kind(adopted(integrals.in_orbitals(active)))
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
