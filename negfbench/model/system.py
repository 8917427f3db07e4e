"""A Hamiltonian, and the states that are valid for it."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, PhysicsWarning
from .interactions import Interaction, require_interaction
from .overlap import looks_like_overlap
from .rounding import rounding_of
from .validation import Array, finite_number, hermitian_matrix, read_only, whole_number

OCCUPATION_TOLERANCE = 1e-8


class System:
    """A spin-compensated system in an orthonormal basis, in atomic units.

    `n_electrons` counts both spins and is needed only for a ground state. `e_core` is added to every energy.
    `operators` are named one-body operators in the same basis, and `notes` say what a reader had to decide.
    """

    def __init__(
        self,
        h: ArrayLike,
        interaction: Interaction,
        n_electrons: int | None = None,
        e_core: float = 0.0,
        *,
        operators: Mapping[str, ArrayLike] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.h = read_only(hermitian_matrix("h", h))
        self.interaction = require_interaction(interaction)
        self.size = len(self.h)
        if interaction.size != self.size:
            raise InputError(f"h has shape {self.h.shape}, but the interaction has size {interaction.size}")
        if n_electrons is not None:
            n_electrons = whole_number("n_electrons", n_electrons, least=0)
            if n_electrons % 2:
                raise InputError(f"n_electrons counts both spins and must be even, got {n_electrons}")
            if n_electrons > 2 * self.size:
                raise InputError(f"n_electrons = {n_electrons} is more than {self.size} orbitals can hold")
        self.n_electrons = n_electrons
        self.e_core = finite_number("e_core", e_core)
        self.operators = {
            name: read_only(hermitian_matrix(name, matrix, self.size)) for name, matrix in (operators or {}).items()
        }
        for name, matrix in self.operators.items():
            if looks_like_overlap(name, matrix):
                warnings.warn(
                    f"the operator {name} looks like an overlap matrix, but the basis is taken to be orthonormal; "
                    "if it is, leave that matrix out, and if not, save the arrays as .npz with the overlap named S",
                    PhysicsWarning,
                    stacklevel=2,
                )
        self.notes = tuple(notes)

    def __repr__(self) -> str:
        return f"<System, N = {self.size}, {self.interaction.kind}, n_electrons = {self.n_electrons}>"


def require_system(value: object) -> System:
    if not isinstance(value, System):
        raise InputError(f"system must be a System(h, interaction), got {type(value).__name__}")
    return value


def mean_field_energy(h: Array, field: Array, rho: Array) -> Array:
    """tr[(2h + Σ_HF) ρ], for one ρ or a stack."""
    return np.einsum("...ij,...ji->...", 2 * h + field, rho).real


def density_matrix(system: System, rho0: ArrayLike) -> Array:
    """ρ₀ as a complex Hermitian matrix with eigenvalues in [0, 1]."""
    rho = hermitian_matrix("rho0", rho0, system.size).astype(complex)
    occupations = np.linalg.eigvalsh(rho)
    excess = max(-occupations[0], occupations[-1] - 1)
    if excess > OCCUPATION_TOLERANCE and excess > rounding_of(rho):
        raise InputError(
            f"rho0 is the density matrix of one spin, so its eigenvalues must lie in [0, 1], "
            f"but they span [{occupations[0]:.9g}, {occupations[-1]:.9g}]"
        )
    return rho
