"""The tables [system] and [operators] of a case file, with its lattices and their interactions."""

import math
import os
from functools import partial
from pathlib import Path

import numpy as np

from ...arguments import whole_number
from ...errors import InputError, unknown_name
from ...host.files import user_path
from ...host.text import BACKSLASH_MEND
from ...model.interactions import Diagonal, Interaction, Symmetric
from ...model.spin import PAULI, for_both_spins, pairs_spins, spin_operators
from ...model.system import System, changed, in_spin_orbitals, with_one_body
from ...model.validation import Array, basis_size, read_only, square_array
from .arrays import from_density_density, read_npz
from .case_table import CaseTable
from .fcidump import read_fcidump
from .job import require_matrices_fit
from .lattices import GEOMETRIES, Bonds

LATTICES, PLANES = (*GEOMETRIES, "matrix"), ("square", "honeycomb")

OWN_KEYS = {
    "lattice": ("sites", "hopping", "U", "V", "potential", "neighbours", "periodic"),
    "fcidump": ("symmetry", "order", "spinors"),
    "npz": ("symmetry", "order"),
}
SHARED_KEYS = ("electrons", "spin_orbitals", "spin", "field")
SYSTEM_KEYS = {*SHARED_KEYS, *OWN_KEYS, *(key for keys in OWN_KEYS.values() for key in keys)}


def build_lattice(section: CaseTable, spin_orbitals: bool) -> tuple[System, Bonds | None]:
    lattice, operators = section.text("lattice"), {}
    if lattice not in LATTICES:
        raise unknown_name("lattice", lattice, LATTICES)
    section.forbid(["periodic"] if lattice not in PLANES else [], f"a {lattice}; a periodic chain is a ring")
    if lattice == "matrix":
        h, distance, sublattice, bonds, cells, per_cell = _hopping_matrix(section), None, None, None, None, 1
    else:
        geometry, periodic = GEOMETRIES[lattice], lattice == "ring" or section.flag("periodic", False)
        sides, per_cell = _sides(section, lattice, periodic), len(geometry.basis)
        separations, places = geometry.separations(sides, periodic), geometry.places(sides)
        # On all these lattices, the square of a distance is a whole number.
        distance = np.sqrt(np.square(separations).sum(axis=-1).round())
        h = section.number("hopping", -1.0) * (distance == 1)
        bonds, cells = Bonds.of(h, separations, spins=1 + spin_orbitals), sides if periodic else None
        sublattice = (-1.0) ** (np.arange(len(h)) if per_cell > 1 else places.sum(axis=1))
        if not periodic:
            operators = {name: np.diag(axis - axis.mean()) for name, axis in zip("xy", places.T, strict=False)}
    if "potential" in section:
        h = h + np.diag(section.vector("potential", len(h), per_cell))
    system = System(h, _interaction(section, h, distance, per_cell), operators=operators, cells=cells)
    if spin_orbitals:
        system = in_spin_orbitals(system)
        if sublattice is not None:
            system.operators["staggered"] = read_only(spin_operators(sublattice)["Sz"])
    return system, bonds


def _hopping_matrix(section: CaseTable) -> Array:
    rows = section.value("hopping")
    if isinstance(rows, list) and not any(isinstance(row, list) for row in rows):
        example = "such as [[0, -1], [-1, 0]]"
        raise InputError(f"system.hopping must be a list of rows, {example}; site energies go in system.potential")
    return section.matrix("hopping", section.whole("sites") if "sites" in section else None)


def _sides(section: CaseTable, lattice: str, periodic: bool) -> list[int]:
    geometry = GEOMETRIES[lattice]
    least = geometry.fewest_periodic if periodic else 1
    if lattice not in PLANES:
        sides = [section.whole("sites", least=least)]
    elif isinstance(given := section.value("sites"), list) and len(given) == 2:
        sides = [whole_number("each side in system.sites", side, least) for side in given]
    else:
        raise InputError(f"system.sites of a {lattice} lattice must be its two sides, such as [4, 3], got {given!r}")
    require_matrices_fit(size := math.prod(sides) * len(geometry.basis))
    basis_size("system.sites", size)
    return sides


def _interaction(section: CaseTable, h: Array, distance: Array | None, per_cell: int) -> Interaction:
    size, key = len(h), section.only_one(("V", "neighbours"), required=False)
    if key is None:
        return Diagonal(section.vector("U", size, per_cell))
    if key == "neighbours" or isinstance(section.value("V"), int | float):
        return from_density_density(np.diag(section.vector("U", size, per_cell)) + _by_shell(section, key, h, distance))
    if not isinstance(section.value("V"), str):
        section.forbid(
            ["U"], "a matrix system.V, whose diagonal is U; a list of values by distance goes in system.neighbours"
        )
        return from_density_density(section.matrix("V", size))
    if section.text("V") != "ohno":
        raise unknown_name("system.V", section.text("V"), ["ohno", "(a number)", "(a matrix)"])
    if distance is None:
        raise InputError('V = "ohno" needs the distances of a chain, ring, square or honeycomb; give V as a matrix')
    return Symmetric(section.number("U") / np.hypot(1, distance))


def _by_shell(section: CaseTable, key: str, h: Array, distance: Array | None) -> Array:
    """Return V with the first value between nearest neighbours, the second between the next nearest, and so on."""
    given = section.value(key)
    values = square_array(section.label(key), given, 1) if isinstance(given, list) else [section.number(key)]
    if distance is None:
        if len(values) > 1:
            raise InputError("a hopping matrix has only nearest neighbours; give V as a matrix")
        return values[0] * (h - np.diag(h.diagonal()) != 0)
    shells = np.unique(distance)[1:]
    if len(values) > max(1, len(shells)):
        raise InputError(f"system.neighbours has {len(values)} values, but the lattice has {len(shells)} distances")
    return sum((value * (distance == shell) for value, shell in zip(values, shells, strict=False)), np.zeros(h.shape))


def build_system(root: CaseTable, folder: Path) -> tuple[System, Bonds | None]:
    """Return the system, and its bonds if it is a lattice whose sites have places."""
    section = root.section("system", SYSTEM_KEYS)
    source = section.only_one(tuple(OWN_KEYS), required=True)
    assert source
    section.forbid(sorted(SYSTEM_KEYS - {*SHARED_KEYS, source, *OWN_KEYS[source]}), f"system.{source}")
    spinors = section.flag("spinors", False)
    spin_orbitals = section.flag("spin_orbitals", False) or spinors
    if source == "lattice":
        base, bonds = build_lattice(section, spin_orbitals)
    else:
        bonds = None
        symmetry = section.whole("symmetry") if "symmetry" in section else None
        order = section.text("order") if "order" in section else None
        read = partial(read_fcidump, spinors=spinors) if source == "fcidump" else read_npz
        base = read(stated_path(section, source, folder), symmetry=symmetry, order=order, spin_orbitals=spin_orbitals)
    if not base.spin_orbitals:
        section.forbid(["spin", "field"], "a spin-compensated system; set system.spin_orbitals = true")
    electrons = section.whole("electrons", least=0) if "electrons" in section else base.n_electrons
    system = with_one_body(base, base.h + _zeeman(section, base)) if "field" in section else base
    # A file's own MS2 holds only for its own electrons, and where no field turns the spins.
    spin, notes = system.spin if electrons == base.n_electrons else None, base.notes
    if "spin" in section:
        spin = section.whole("spin", least=-base.size)
    elif spin != base.spin:
        notes += (
            f"the file's N↑ − N↓ = {base.spin} does not hold with this field or electron count, and is left free",
        )
    system, named = changed(system, n_electrons=electrons, spin=spin, notes=notes), root.section("operators", None)
    system.operators |= {name: read_only(_written_out(named, name, system)) for name in named.table}
    return system, bonds


def _zeeman(section: CaseTable, system: System) -> Array:
    """Return the Zeeman term B · S."""
    components = dict(zip(PAULI, square_array("system.field", section.value("field"), 1, 3), strict=True))
    if missing := [name for name, strength in components.items() if strength and name not in system.operators]:
        raise InputError(f"system.field needs the operator {missing[0]}, which these integrals do not come with")
    return sum((each * system.operators[name] for name, each in components.items() if each), np.zeros(()))


def _written_out(section: CaseTable, key: str, system: System) -> Array:
    """Return the operator that is written out. Where both spins share their orbitals, one over those acts on both."""
    value = section.value(key)
    if pairs_spins(system.operators) and isinstance(value, list) and len(value) == system.size // 2:
        return for_both_spins(section.matrix(key, system.size // 2))
    return section.matrix(key, system.size)


def stated_path(section: CaseTable, key: str, folder: Path) -> Path:
    text = section.text(key)
    if any(character < " " for character in text):
        raise InputError(f"{section.label(key)} = {text!r} is not a valid path; {BACKSLASH_MEND}")
    path = folder / user_path(text)
    # A relative path that was written on Windows.
    return folder / text.replace("\\", "/") if "\\" in text and not os.path.exists(path) else path


def operator(section: CaseTable, key: str, system: System) -> Array:
    """Return the operator that the key names or writes out."""
    if isinstance(name := section.value(key), str):
        if name not in system.operators:
            raise unknown_name("operator", name, system.operators)
        return system.operators[name]
    return _written_out(section, key, system)
