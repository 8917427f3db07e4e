"""A Hamiltonian, the states that are valid for it, and its .npz file, whose layout is in docs/formats.md."""

import json
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import finite_number, whole_number
from ..errors import InputError, PhysicsWarning, describe, require_version
from ..host.files import atomic_write, user_path
from ..host.memory import require_memory
from ..host.outputs import saving
from .cells import valid_cells
from .conventions import looks_like_overlap
from .interactions import (
    MOST_BYTES_COPIED,
    Diagonal,
    General,
    Interaction,
    Symmetric,
    adopted,
    interaction_frequency,
    require_interaction,
)
from .spin import conserves_spin, for_both_spins, interaction_for_both_spins, kernel_interaction, spin_operators
from .validation import MOST_ORBITALS, Array, basis_size, hermitian_matrix, read_only, rounding_of

FORMAT_VERSION = 2
HEADER = "negfbench-system"
"""The name of the array that holds all but the matrices, as JSON."""
SAVED_NUMBERS = ("n_electrons", "e_core", "spin_orbitals", "spin")
KEYS = {"diagonal": "U", "symmetric": "V", "general": "v"}

OCCUPATION_TOLERANCE = 1e-8


def write_system(
    path: Path, h: Array, interaction: Interaction, operators: Mapping[str, Array], parts: Mapping[str, Any]
) -> None:
    header = json.dumps({"version": FORMAT_VERSION, "kind": interaction.kind, "operators": list(operators), **parts})
    key = KEYS[interaction.kind]
    arrays: dict[str, Any] = {HEADER: np.array(header), "h": h, key: getattr(interaction, key)}
    # By number, since an operator may have any name.
    arrays |= {f"operator-{index}": matrix for index, matrix in enumerate(operators.values())}
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def system_arguments(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the arguments of `System` from a saved system's arrays. What was doubted once is not doubted again."""
    try:
        header = json.loads(str(arrays[HEADER]))
        require_version("it", header["version"], FORMAT_VERSION)
        values = arrays[KEYS[header["kind"]]]
        if header["kind"] == "general":
            interaction: Interaction = General(values, symmetry=4)
        else:
            interaction = Diagonal(values) if header["kind"] == "diagonal" else Symmetric(values)
        operators = {name: arrays[f"operator-{index}"] for index, name in enumerate(header["operators"])}
        parts = {name: header[name] for name in (*SAVED_NUMBERS, "notes")} | {"cells": header.get("cells")}
        return {"h": arrays["h"], "interaction": interaction, "operators": operators, **parts}
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"the saved system is damaged: {describe(error)}") from None


class System:
    """The one-body matrix `h` and the `interaction` in an orthonormal basis, in any one unit of energy.

    It is spin-compensated, so each orbital stands for both spins, unless the basis is one of `spin_orbitals`.
    `n_electrons` counts both spins and is needed only for a ground state. `e_core` is added to every energy.
    `operators` are named one-body operators in the same basis, and `notes` say what a reader had to decide.
    `spin` fixes N↑ − N↓ of a ground state, for spin orbitals of which the first half are up.

    `cells` are the numbers of cells along each axis of a periodic lattice. With m orbitals in a cell, the orbital a of
    the cell (x, y) has the index (x · cells[1] + y) · m + a. What repeats from cell to cell can be solved for each k.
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
        spin_orbitals: bool = False,
        spin: int | None = None,
        cells: Sequence[int] | int | None = None,
    ) -> None:
        self.h = read_only(hermitian_matrix("h", h))
        self.interaction = require_interaction(interaction)
        self.size = len(self.h)
        if interaction.size != self.size:
            raise InputError(f"h has shape {self.h.shape}, but the interaction has size {interaction.size}")
        if not isinstance(spin_orbitals, bool | np.bool_):
            raise InputError(f"spin_orbitals must be True or False, got {spin_orbitals!r}")
        self.spin_orbitals = bool(spin_orbitals)
        self.capacity = 1 if spin_orbitals else 2
        """How many electrons an orbital holds."""
        self._require_fitting_interaction()
        self.n_electrons = None if n_electrons is None else self._valid_count(n_electrons)
        self.spin = None if spin is None else self._valid_spin(spin)
        self.cells = None if cells is None else valid_cells(cells, self.size)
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

    def _require_fitting_interaction(self) -> None:
        if self.spin_orbitals and isinstance(self.interaction, Diagonal):
            raise InputError(
                "Diagonal(U) would act within one spin orbital, which holds one electron; "
                "give Symmetric(V), with U between the two spins of each site"
            )
        if not self.spin_orbitals and (doubt := getattr(self.interaction, "doubt_of_spin", None)):
            warnings.warn(doubt, PhysicsWarning, stacklevel=3)

    def _valid_count(self, n_electrons: int) -> int:
        count = whole_number("n_electrons", n_electrons, least=0)
        if count % self.capacity:
            raise InputError(
                f"n_electrons counts both spins and must be even, got {count}; an open shell needs spin_orbitals, "
                "with h and v over both spins (nb.in_spin_orbitals doubles them)"
            )
        if count > self.capacity * self.size:
            raise InputError(f"n_electrons = {count} is more than {self.size} orbitals can hold")
        return count

    def _valid_spin(self, spin: int) -> int:
        if not self.spin_orbitals or self.n_electrons is None:
            raise InputError("spin needs spin_orbitals and an electron count")
        most = min(self.n_electrons, self.size - self.n_electrons)
        if whole_number("spin", spin, least=-MOST_ORBITALS) not in range(-most, most + 1, 2):
            raise InputError(
                f"spin is N↑ − N↓, and for {self.n_electrons} electrons it goes from {-most} to {most} in steps of 2, "
                f"got {spin}"
            )
        if not conserves_spin(self.h, self.interaction):
            raise InputError("spin needs a Hamiltonian that never mixes the two halves of the basis; leave it out")
        return int(spin)

    @cached_property
    def kernel_interaction(self) -> Interaction:
        """The interaction that kernels are given. For spin orbitals, `spin.kernel_interaction` relates it to Σ."""
        return kernel_interaction(self.interaction) if self.spin_orbitals else self.interaction

    @cached_property
    def energy_scale(self) -> float:
        """The system's own unit of energy, by which defaults and tolerances go. For a chain, it is about the hopping.

        It is the mean distance of the mean-field levels from the middle one, unless the interaction is far stronger.
        """
        filling = 0.5 if self.n_electrons is None else self.n_electrons / self.capacity / self.size
        levels = np.linalg.eigvalsh(self.h + self.mean_field(filling * np.eye(self.size)))
        width = float(np.abs(levels - np.median(levels)).mean())
        scale, farthest = max(width, interaction_frequency(self.interaction, self.capacity) / 8), np.abs(levels).max()
        # Levels that are all equal differ by their rounding.
        return scale if scale > 1e-12 * farthest else float(farthest) or 1.0

    def mean_field(self, rho: Array) -> Array:
        """Return Σ_HF, for one ρ or a stack."""
        field = self.kernel_interaction.mean_field(rho)
        if self.spin_orbitals and isinstance(self.interaction, Symmetric):
            np.einsum("...ii->...i", field)[...] -= rho.diagonal(0, -2, -1) @ self.interaction.V
        return field

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write the .npz file `path`, which `negfbench run`, a case file and `read_npz` read with no further options.

        Only `force` replaces a file.
        """
        parts = {name: getattr(self, name) for name in (*SAVED_NUMBERS, "cells")}
        if (named := user_path(path)).suffix.lower() != ".npz":
            raise InputError(f"a system is saved as a .npz file, such as {named.stem or 'system'}.npz")
        with saving(path, force) as target:
            write_system(target, self.h, self.interaction, self.operators, {**parts, "notes": list(self.notes)})

    def __repr__(self) -> str:
        basis = " spin orbitals" * self.spin_orbitals
        basis += f" in {' × '.join(map(str, self.cells))} cells" if self.cells else ""
        return f"<System, N = {self.size}{basis}, {self.interaction.kind}, n_electrons = {self.n_electrons}>"


def changed(system: System, **changes: Any) -> System:
    """Return a copy of the system with some arguments changed. Its operators are kept, and not checked again."""
    names = ("h", "interaction", "n_electrons", "e_core", "notes", "spin_orbitals", "spin", "cells")
    other = System(**{name: getattr(system, name) for name in names} | changes)
    other.operators = dict(system.operators)
    return other


def scaled(system: System, coupling: float) -> System:
    """Return the system with its interaction multiplied by `coupling`."""
    interaction = system.interaction
    if isinstance(interaction, Diagonal):
        return changed(system, interaction=Diagonal(coupling * interaction.U))
    if isinstance(interaction, Symmetric):
        return changed(system, interaction=Symmetric(coupling * interaction.V))
    return changed(system, interaction=adopted(coupling * interaction.dense()))


def with_one_body(system: System, h: Array) -> System:
    """Return the system with another h. It keeps its fixed spin only if that h conserves it."""
    kept = system.spin is not None and conserves_spin(h, system.interaction)
    return changed(system, h=h, spin=system.spin if kept else None)


def in_spin_orbitals(system: System, n_electrons: int | None = None, spin: int | None = None) -> System:
    """Return the spin-compensated `system` with each orbital twice: first all up, then all down.

    It gains the operators "Sx", "Sy" and "Sz". `n_electrons` may now be odd, and `spin` fixes N↑ − N↓. It loses any
    `cells`, since the orbitals of a cell no longer follow each other.

    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> nb.in_spin_orbitals(dimer, n_electrons=1, spin=1)
    <System, N = 4 spin orbitals, symmetric, n_electrons = 1>
    """
    if require_system(system).spin_orbitals:
        raise InputError("the system is in spin orbitals already")
    size, count = system.size, system.n_electrons if n_electrons is None else n_electrons
    if system.interaction.kind == "general":
        # The doubled v, that of the kernels, and any copy of the mean field.
        doubled_bytes = 16 * system.interaction.dense().nbytes
        copies = 3.3 if doubled_bytes <= MOST_BYTES_COPIED else 2.2
        require_memory(copies * doubled_bytes, f"{2 * size} spin orbitals", "use fewer orbitals")
    basis_size("the number of spin orbitals", 2 * size)
    interaction = interaction_for_both_spins(system.interaction)
    h = for_both_spins(system.h)
    doubled = changed(
        system, h=h, interaction=interaction, n_electrons=count, spin_orbitals=True, spin=spin, cells=None
    )
    operators = {name: for_both_spins(matrix) for name, matrix in system.operators.items()}
    doubled.operators = {name: read_only(each) for name, each in (operators | spin_operators(np.ones(size))).items()}
    return doubled


def require_system(value: object) -> System:
    if not isinstance(value, System):
        raise InputError(f"system must be a System(h, interaction), got {type(value).__name__}")
    return value


def mean_field_energy(h: Array, field: Array, rho: Array, capacity: int = 2) -> Array:
    """Return tr[(2h + Σ_HF) ρ], or half of that for spin orbitals, for one ρ or a stack."""
    return capacity / 2 * np.einsum("...ij,...ji->...", 2 * h + field, rho).real


def density_matrix(system: System, rho0: ArrayLike) -> Array:
    """Return ρ₀ as a complex Hermitian matrix with eigenvalues in [0, 1]."""
    rho = hermitian_matrix("rho0", rho0, system.size).astype(complex)
    occupations = np.linalg.eigvalsh(rho)
    excess = max(-occupations[0], occupations[-1] - 1)
    if excess > OCCUPATION_TOLERANCE and excess > rounding_of(rho):
        raise InputError(
            f"rho0 is the density matrix of {'spin orbitals' if system.spin_orbitals else 'one spin'}, "
            "so its eigenvalues must lie in [0, 1], "
            f"but they span [{occupations[0]:.9g}, {occupations[-1]:.9g}]"
        )
    return rho
