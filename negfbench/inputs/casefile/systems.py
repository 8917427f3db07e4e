"""[system] and [operators] of a case file."""

import os
from pathlib import Path

from ...errors import InputError, unknown_name
from ...host.files import user_path
from ...model.system import System
from ...model.validation import Array, read_only
from ..arrays import read_npz
from ..documents import BACKSLASH_MEND
from ..fcidump import read_fcidump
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
        base = read(stated_path(section, source, folder), symmetry=symmetry, order=order)
    named = root.section("operators", None)
    electrons = section.whole("electrons", least=0) if "electrons" in section else base.n_electrons
    system = System(base.h, base.interaction, electrons, base.e_core, notes=base.notes)
    system.operators = {**base.operators, **{name: read_only(named.matrix(name, base.size)) for name in named.table}}
    return system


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
    return section.matrix(key, system.size)
