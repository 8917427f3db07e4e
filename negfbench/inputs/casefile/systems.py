"""[system], [operators] and [initial] of a case file."""

import os
from pathlib import Path

import numpy as np

from ...errors import InputError, unknown_name
from ...host.files import user_path
from ...model.hartree_fock import hartree_fock
from ...model.system import System, density_matrix
from ...model.validation import Array, read_only
from ...registry.problem import Setup
from ..arrays import read_npz
from ..documents import BACKSLASH_MEND
from ..fcidump import read_fcidump
from ..job import Start
from .lattices import build_lattice
from .section import Section

OWN_KEYS = {
    "lattice": ("sites", "hopping", "U", "V", "potential", "neighbours", "periodic"),
    "fcidump": ("symmetry", "order"),
    "npz": ("symmetry", "order"),
}
SYSTEM_KEYS = {"electrons", *OWN_KEYS, *(key for keys in OWN_KEYS.values() for key in keys)}


def build_system(root: Section, folder: Path) -> System:
    section = root.section("system", SYSTEM_KEYS)
    source = section.only_one(tuple(OWN_KEYS), required=True)
    assert source
    section.forbid(sorted(SYSTEM_KEYS - {"electrons", source, *OWN_KEYS[source]}), f"system.{source}")
    if source == "lattice":
        base = build_lattice(section)
    else:
        symmetry = section.whole("symmetry") if "symmetry" in section else None
        order = section.text("order") if "order" in section else None
        read = read_fcidump if source == "fcidump" else read_npz
        base = read(_path(section, source, folder), symmetry=symmetry, order=order)
    named = root.section("operators", None)
    electrons = section.whole("electrons", least=0) if "electrons" in section else base.n_electrons
    system = System(base.h, base.interaction, electrons, base.e_core, notes=base.notes)
    system.operators = {**base.operators, **{name: read_only(named.matrix(name, base.size)) for name in named.table}}
    return system


def _path(section: Section, key: str, folder: Path) -> Path:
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
    return section.matrix(key, system.size)


def initial_state(root: Section, system: System) -> Start:
    section = root.section("initial", ("occupations", "potential"))
    given = section.only_one(("occupations", "potential"), required=False)
    if given == "occupations":
        rho = density_matrix(system, np.diag(section.vector("occupations", system.size)))
        count = 2 * np.trace(rho).real
        if system.n_electrons is not None and abs(count - system.n_electrons) > 1e-4:
            raise InputError(f"initial.occupations are per spin and hold {count:g} electrons, not {system.n_electrons}")
        return Start(Setup(system=system, rho0=rho))
    if system.n_electrons is None:
        raise InputError("give system.electrons for a Hartree-Fock state, or else initial.occupations")
    if given == "potential":
        confined = System(system.h + operator(section, "potential", system), system.interaction, system.n_electrons)
        return Start(Setup(system=system, rho0=hartree_fock(confined).rho))
    ground = hartree_fock(system)
    return Start(Setup(system=system, rho0=ground.rho), ground)
