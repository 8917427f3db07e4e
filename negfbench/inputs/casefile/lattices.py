"""The lattices of a case file, and their interactions."""

import math

import numpy as np

from ...arguments import whole_number
from ...errors import InputError, unknown_name
from ...model.interactions import Diagonal, Interaction, Symmetric
from ...model.spin import spin_operators
from ...model.system import System, in_spin_orbitals
from ...model.validation import Array, basis_size, read_only, square_array
from ..lattice_form import from_density_density
from ..named_cases import require_matrices_fit
from .section import Section

LATTICES = ("chain", "ring", "square", "matrix")


def build_lattice(section: Section, spin_orbitals: bool) -> System:
    lattice, operators = section.text("lattice"), {}
    if lattice not in LATTICES:
        raise unknown_name("lattice", lattice, LATTICES)
    section.forbid(["periodic"] if lattice != "square" else [], f"a {lattice}; a periodic chain is a ring")
    if lattice == "matrix":
        h, distance, sublattice = _hopping_matrix(section), None, None
    else:
        periodic = lattice == "ring" or section.flag("periodic", False)
        sides = _sides(section, lattice, least=3 if periodic else 1)
        places = np.indices(sides).reshape(len(sides), -1)
        steps = [np.abs(axis[:, None] - axis) for axis in places]
        steps = [np.minimum(step, side - step) if periodic else step for step, side in zip(steps, sides, strict=True)]
        distance = np.sqrt(np.sum(np.square(steps), axis=0))
        h = section.number("hopping", -1.0) * (distance == 1)
        sublattice = (-1.0) ** places.sum(axis=0)
        if not periodic:
            operators = {name: np.diag(axis - axis.mean()) for name, axis in zip("xy", places, strict=False)}
    if "potential" in section:
        h = h + np.diag(section.vector("potential", len(h)))
    system = System(h, _interaction(section, h, distance), operators=operators)
    if spin_orbitals:
        system = in_spin_orbitals(system)
        if sublattice is not None:
            system.operators["staggered"] = read_only(spin_operators(sublattice)["Sz"])
    return system


def _hopping_matrix(section: Section) -> Array:
    rows = section.value("hopping")
    if isinstance(rows, list) and not any(isinstance(row, list) for row in rows):
        example = "such as [[0, -1], [-1, 0]]"
        raise InputError(f"system.hopping must be a list of rows, {example}; site energies go in system.potential")
    return section.matrix("hopping", section.whole("sites") if "sites" in section else None)


def _sides(section: Section, lattice: str, least: int) -> list[int]:
    if lattice != "square":
        sides = [section.whole("sites", least=least)]
    elif isinstance(given := section.value("sites"), list) and len(given) == 2:
        sides = [whole_number("each side in system.sites", side, least) for side in given]
    else:
        raise InputError(f"system.sites of a square lattice must be its two sides, such as [4, 3], got {given!r}")
    require_matrices_fit(math.prod(sides))
    basis_size("system.sites", math.prod(sides))
    return sides


def _interaction(section: Section, h: Array, distance: Array | None) -> Interaction:
    size, key = len(h), section.only_one(("V", "neighbours"), required=False)
    if key is None:
        return Diagonal(section.vector("U", size))
    if key == "neighbours" or isinstance(section.value("V"), int | float):
        return from_density_density(np.diag(section.vector("U", size)) + _by_shell(section, key, h, distance))
    if not isinstance(section.value("V"), str):
        section.forbid(
            ["U"], "a matrix system.V, whose diagonal is U; a list of values by distance goes in system.neighbours"
        )
        return from_density_density(section.matrix("V", size))
    if section.text("V") != "ohno":
        raise unknown_name("system.V", section.text("V"), ["ohno", "(a number)", "(a matrix)"])
    if distance is None:
        raise InputError('V = "ohno" needs the distances of a chain, ring or square; give V as a matrix')
    return Symmetric(section.number("U") / np.hypot(1, distance))


def _by_shell(section: Section, key: str, h: Array, distance: Array | None) -> Array:
    """One value for the nearest neighbours, the next for the next nearest, and so on."""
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
