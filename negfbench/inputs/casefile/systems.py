"""[system] and [operators] of a case file."""

import os
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError, unknown_name
from ...host.documents import BACKSLASH_MEND
from ...host.files import user_path
from ...model.spin import PAULI, for_both_spins, pairs_spins
from ...model.system import System, changed, with_one_body
from ...model.validation import Array, read_only, square_array
from ..arrays import read_npz
from ..fcidump import read_fcidump
from .lattices import build_lattice
from .section import Section

OWN_KEYS = {
    "lattice": ("sites", "hopping", "U", "V", "potential", "neighbours", "periodic"),
    "fcidump": ("symmetry", "order", "spinors"),
    "npz": ("symmetry", "order"),
}
SHARED_KEYS = ("electrons", "spin_orbitals", "spin", "field")
SYSTEM_KEYS = {*SHARED_KEYS, *OWN_KEYS, *(key for keys in OWN_KEYS.values() for key in keys)}


def build_system(root: Section, folder: Path) -> System:
    section = root.section("system", SYSTEM_KEYS)
    source = section.only_one(tuple(OWN_KEYS), required=True)
    assert source
    section.forbid(sorted(SYSTEM_KEYS - {*SHARED_KEYS, source, *OWN_KEYS[source]}), f"system.{source}")
    spinors = section.flag("spinors", False)
    spin_orbitals = section.flag("spin_orbitals", False) or spinors
    if source == "lattice":
        base = build_lattice(section, spin_orbitals)
    else:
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
    return system


def _zeeman(section: Section, system: System) -> Array:
    """B · S."""
    components = dict(zip(PAULI, square_array("system.field", section.value("field"), 1, 3), strict=True))
    if missing := [name for name, strength in components.items() if strength and name not in system.operators]:
        raise InputError(f"system.field needs the operator {missing[0]}, which these integrals do not come with")
    return sum((each * system.operators[name] for name, each in components.items() if each), np.zeros(()))


def _written_out(section: Section, key: str, system: System) -> Array:
    """Where both spins have the same orbitals, a matrix over those acts on both."""
    value = section.value(key)
    if pairs_spins(system.operators) and isinstance(value, list) and len(value) == system.size // 2:
        return for_both_spins(section.matrix(key, system.size // 2))
    return section.matrix(key, system.size)


def stated_path(section: Section, key: str, folder: Path) -> Path:
    text = section.text(key)
    if any(character < " " for character in text):
        raise InputError(f"{section.label(key)} = {text!r} is not a valid path; {BACKSLASH_MEND}")
    path = folder / user_path(text)
    # A relative path that was written on Windows.
    return folder / text.replace("\\", "/") if "\\" in text and not os.path.exists(path) else path


def operator(section: Section, key: str, system: System) -> Array:
    """An operator by name, or written out."""
    if isinstance(name := section.value(key), str):
        if name not in system.operators:
            raise unknown_name("operator", name, system.operators)
        return system.operators[name]
    return _written_out(section, key, system)
