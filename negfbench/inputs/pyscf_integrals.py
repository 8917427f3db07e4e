"""The two-electron integrals behind a PySCF mean field: of its molecule, or set by hand for a model."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..errors import InputError
from ..model.conventions import ORDERS, require_symmetry
from ..model.overlap import in_orbitals
from ..model.validation import Array
from .integrals import read_interaction


class Integrals(Protocol):
    doubts: Sequence[str]

    def coulomb_and_exchange(self, density: Array) -> tuple[Array, Array]: ...

    def in_orbitals(self, orbitals: Array) -> Array:
        """v[i,j,k,l] = (il|jk), with its symmetries exact."""


def integrals_of(mf: Any, symmetry: int | None, size: int) -> Integrals:
    """Over its `size` spatial basis functions."""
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
    """A tuple, with one array for each pair of spins, may hold them packed in different ways."""
    return np.concatenate([np.ravel(each) for each in eri]) if isinstance(eri, tuple) else np.asarray(eri)


class _Packed:
    """Real orbitals. With no array, the integrals are computed from the molecule."""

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
        eri = ao2mo.restore(4, ao2mo.kernel(self.molecule if self.eri is None else self.eri, orbitals), size)
        # (ij|kl) and (kl|ij) differ by rounding, which a diffuse basis magnifies.
        eri = eri.reshape(size * (size + 1) // 2, -1)
        v: Array = ao2mo.restore(1, (eri + eri.T) / 2, size).transpose(ORDERS["chemist"])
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
