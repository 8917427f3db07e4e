"""The three kinds of two-body interaction, each with its Hartree-Fock self-energy."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, PhysicsWarning
from .conventions import checked_integrals, unpacked
from .validation import DOUBLE_ROUNDING, Array, hermitian_matrix, read_only, rounding_of, square_array

KINDS = ("diagonal", "symmetric", "general")
# The mean field is quicker with a rearranged copy of v. A larger v than this is read where it is.
MOST_BYTES_COPIED = 2**29


class Interaction(ABC):
    """The v of H = Σ h_ij c†_i c_j + ½ Σ v_ijkl c†_i c†_j c_k c_l. Its arrays are read-only copies."""

    kind: ClassVar[str]
    size: int

    @abstractmethod
    def dense(self) -> Array:
        """Return v[i,j,k,l] with all N⁴ entries."""

    @abstractmethod
    def mean_field(self, rho: Array) -> Array:
        """Return (Σ_HF)_ij = Σ_kl (2 v_iklj − v_ikjl) ρ_lk, for one ρ or a stack."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} interaction, N = {self.size}>"


class Diagonal(Interaction):
    """On-site interaction: v_ijkl = U_i δ_ij δ_ik δ_il.

    `U` has the shape (N_b,), with one real number for each orbital, in the same unit of energy as h.
    """

    kind = "diagonal"

    def __init__(self, U: ArrayLike) -> None:
        self.U = read_only(_real("U", square_array("U", U, 1)))
        self.size = len(self.U)

    def dense(self) -> Array:
        return Symmetric(np.diag(self.U)).dense()

    def mean_field(self, rho: Array) -> Array:
        return self._on_site * rho

    @cached_property
    def _on_site(self) -> Array:
        return np.diag(self.U)


class Symmetric(Interaction):
    """Density-density interaction: v_ijkl = V_ij δ_il δ_jk.

    `V` is a real, symmetric matrix of the shape (N_b, N_b), in the same unit of energy as h.
    """

    kind = "symmetric"

    def __init__(self, V: ArrayLike) -> None:
        self.V = read_only(hermitian_matrix("V", _real("V", square_array("V", V, 2))))
        self.size = len(self.V)

    def dense(self) -> Array:
        v = np.zeros((self.size,) * 4)
        i, j = np.indices(self.V.shape)
        v[i, j, j, i] = self.V
        return v

    def mean_field(self, rho: Array) -> Array:
        field = -self.V * rho
        np.einsum("...ii->...i", field)[...] += 2 * rho.diagonal(0, -2, -1) @ self.V
        return field


class General(Interaction):
    """Any interaction: v[i,j,k,l] = (il|jk), real or complex, with v_ijkl = v_jilk = v*_lkji.

    Integrals that look antisymmetrised, or in another index order, draw a warning. Stating their `order` ("negfbench",
    "chemist" or "physicist") settles a mere doubt, and stating their `symmetry` (4, or 8 for real orbitals) any.
    """

    kind = "general"

    def __init__(self, v: ArrayLike, *, order: str | None = None, symmetry: int | None = None) -> None:
        self._adopt("v", v, order or "negfbench", symmetry, order_stated=order is not None)

    @classmethod
    def from_chemist(cls, eri: ArrayLike, *, symmetry: int | None = None) -> "General":
        """Build the interaction from integrals in chemists' order, eri[i,j,k,l] = (ij|kl), full or packed as in PySCF.

        Their `symmetry` is found from the numbers. Stating it as 4 or 8 settles any doubt of their order, and with 8,
        integrals that lack eight-fold symmetry are refused.
        """
        interaction = cls.__new__(cls)
        interaction._adopt("eri", unpacked("eri", eri), "chemist", symmetry, order_stated=False)
        return interaction

    def _adopt(
        self, name: str, values: ArrayLike, order: str, symmetry: int | None, order_stated: bool, in_place: bool = False
    ) -> None:
        v, doubt = checked_integrals(name, values, order, symmetry, in_place)
        # Only a System knows whether spin orbitals are meant.
        self.doubt_of_spin = str(doubt) if doubt and doubt.of_spin else None
        if doubt and not doubt.of_spin and not (order_stated and doubt.is_settled_by_order()):
            warnings.warn(str(doubt), PhysicsWarning, stacklevel=3)
        self.v, self.size = read_only(v), len(v)

    @cached_property
    def eightfold(self) -> bool:
        """Whether (il|jk) = (li|jk) to rounding, as for real orbitals. Real numbers alone do not ensure it."""
        if np.iscomplexobj(self.v):
            return False
        swapped = self.v.transpose(3, 1, 2, 0)
        defect = max(np.abs(a - b).max() for a, b in zip(self.v, swapped, strict=True))
        return bool(defect <= 5e-14 * max(self.v.max(), -self.v.min()))

    def __getstate__(self) -> dict[str, object]:
        """Leave out the cached mean-field matrix, so that a worker is not sent a second copy of v."""
        return {name: value for name, value in vars(self).items() if name != "_field_matrix"}

    def dense(self) -> Array:
        return self.v

    def mean_field(self, rho: Array) -> Array:
        flat = rho.reshape(-1, self.size**2)
        if self.v.dtype.kind == "c" or rho.dtype.kind != "c":
            return self._field_of(flat).reshape(rho.shape)
        # A complex operand would make NumPy copy all of v to complex on every call.
        field = np.empty(flat.shape, complex)
        if len(flat) == 1:
            # For two rows at once, BLAS would first copy v into its own layout.
            field.real, field.imag = self._field_of(flat.real), self._field_of(flat.imag)
        else:
            field.real, field.imag = np.split(self._field_of(np.concatenate([flat.real, flat.imag])), 2)
        return field.reshape(rho.shape)

    def _field_of(self, flat: Array) -> Array:
        if self.v.nbytes <= MOST_BYTES_COPIED:
            return flat @ self._field_matrix
        n, count = self.size, len(flat)
        klb = np.ascontiguousarray(flat.reshape(count, n, n).T, np.result_type(flat, self.v))
        # v_iklj = v_kijl, and with eight-fold symmetry v_ikjl = v_klij. BLAS is quickest on such wide products.
        direct = sum(slab.reshape(n * n, n) @ lb for slab, lb in zip(self.v, klb, strict=True))
        if self.eightfold:
            return 2 * np.transpose(direct) - klb.reshape(n * n, count).T @ self.v.reshape(n * n, n * n)
        return (2 * direct - np.concatenate([(slab @ klb).sum(axis=0) for slab in self.v])).T

    @cached_property
    def _field_matrix(self) -> Array:
        lkij = np.empty_like(self.v)
        for i, slab in enumerate(self.v):
            lkij[:, :, i] = 2 * slab.swapaxes(0, 1) - slab.transpose(2, 0, 1)
        return lkij.reshape(self.size**2, self.size**2)


def adopted(v: Array) -> General:
    """Return `General(v, symmetry=4)` without a copy, for a new array that nothing else will use."""
    interaction = General.__new__(General)
    interaction._adopt("v", v, "negfbench", 4, order_stated=False, in_place=True)
    return interaction


def require_interaction(value: object) -> Interaction:
    if not isinstance(value, Interaction):
        raise InputError(f"interaction must be Diagonal(U), Symmetric(V) or General(v), got {type(value).__name__}")
    return value


def _real(name: str, array: Array) -> Array:
    imaginary = np.abs(array.imag).max()
    if imaginary > DOUBLE_ROUNDING * np.abs(array).max() and imaginary > rounding_of(array):
        raise InputError(f"{name} must be real: a complex {name} makes the interaction non-Hermitian")
    return np.ascontiguousarray(array.real)


def level_spread(matrix: Array) -> float:
    return float(np.ptp(np.linalg.eigvalsh(matrix)))


def interaction_frequency(interaction: Interaction, spins: int = 2) -> float:
    """Return max_i √(Σ_jkl v*_ijkl (spins v_ijkl − v_jikl)), the equal-time memory kernel. For Hubbard it is |U|."""
    if isinstance(interaction, Diagonal):
        return float(np.abs(interaction.U).max())
    if isinstance(interaction, Symmetric):
        squares = interaction.V**2
        return float(np.sqrt((spins * squares.sum(axis=1) - squares.diagonal()).max()))
    squared = max(float(np.vdot(block, spins * block - block.swapaxes(1, 2)).real) for block in interaction.dense())
    return max(0.0, squared) ** 0.5
