"""The three kinds of two-body interaction, each with its Hartree-Fock self-energy."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .validation import SYMMETRY_TOLERANCE, Array, hermitian_matrix, read_only, square_array

KINDS = ("diagonal", "symmetric", "general")


class Interaction(ABC):
    """The v of H = Σ h_ij c†_i c_j + ½ Σ v_ijkl c†_i c†_j c_k c_l. Its arrays are read-only copies."""

    kind: ClassVar[str]
    size: int

    @abstractmethod
    def dense(self) -> Array:
        """v[i,j,k,l] with all N⁴ entries."""

    @abstractmethod
    def mean_field(self, rho: Array) -> Array:
        """(Σ_HF)_ij = Σ_kl (2 v_iklj − v_ikjl) ρ_lk, for one ρ or a stack."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} interaction, N = {self.size}>"


class Diagonal(Interaction):
    """On-site interaction: v_ijkl = U_i δ_ij δ_ik δ_il."""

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
    """Density-density interaction: v_ijkl = V_ij δ_il δ_jk."""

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
    """Any interaction: v[i,j,k,l] = (il|jk), real or complex, with v_ijkl = v_jilk = v*_lkji."""

    kind = "general"

    def __init__(self, v: ArrayLike) -> None:
        array = square_array("v", v, 4)
        array = _symmetrised(array, array.transpose(1, 0, 3, 2), "exchange symmetry v[i,j,k,l] = v[j,i,l,k]")
        array = _symmetrised(array, array.T.conj(), "Hermitian symmetry v[i,j,k,l] = conj(v[l,k,j,i])")
        self.v = read_only(array)
        self.size = len(array)

    @classmethod
    def from_chemist(cls, eri: ArrayLike) -> "General":
        """From integrals in chemists' order, eri[i,j,k,l] = (ij|kl)."""
        return cls(square_array("eri", eri, 4).transpose(0, 2, 3, 1))

    @cached_property
    def eightfold(self) -> bool:
        """Whether (il|jk) = (li|jk) to rounding, as for real orbitals. Real numbers alone do not ensure it."""
        if np.iscomplexobj(self.v):
            return False
        swapped = self.v.transpose(3, 1, 2, 0)
        defect = max(np.abs(a - b).max() for a, b in zip(self.v, swapped, strict=True))
        return bool(defect <= 5e-14 * max(self.v.max(), -self.v.min()))

    def dense(self) -> Array:
        return self.v

    def mean_field(self, rho: Array) -> Array:
        flat = rho.reshape(-1, self.size**2)
        if np.iscomplexobj(self.v) or not np.iscomplexobj(rho):
            return (flat @ self._field_matrix).reshape(rho.shape)
        # A complex operand would make NumPy copy all of v to complex on every call.
        return (flat.real.copy() @ self._field_matrix + 1j * (flat.imag.copy() @ self._field_matrix)).reshape(rho.shape)

    @cached_property
    def _field_matrix(self) -> Array:
        lkij = 2 * self.v.transpose(2, 1, 0, 3) - self.v.transpose(3, 1, 0, 2)
        return lkij.reshape(self.size**2, self.size**2)


def require_interaction(value: object) -> Interaction:
    if not isinstance(value, Interaction):
        raise InputError(f"interaction must be Diagonal(U), Symmetric(V) or General(v), got {type(value).__name__}")
    return value


def _real(name: str, array: Array) -> Array:
    if np.abs(array.imag).max() > SYMMETRY_TOLERANCE * np.abs(array).max():
        raise InputError(f"{name} must be real: a complex {name} makes the interaction non-Hermitian")
    return np.ascontiguousarray(array.real)


def _symmetrised(v: Array, image: Array, symmetry: str) -> Array:
    if np.array_equal(v, image):
        return v
    defect = np.abs(v - image)
    if defect.max() > SYMMETRY_TOLERANCE * np.abs(v).max():
        where = np.unravel_index(defect.argmax(), v.shape)
        raise InputError(
            f"v is unphysical: it breaks the {symmetry} by {defect.max():.3g} at "
            f"{[int(i) for i in where]}; the index order is v[i,j,k,l] = (il|jk)"
        )
    return np.add(v, image, order="C") / 2
