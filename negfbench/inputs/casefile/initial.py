"""[initial] of a case file."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.hartree_fock import hartree_fock
from ...model.spin import spin_signs
from ...model.system import System, density_matrix, with_one_body
from ...model.validation import Array
from ...registry.problem import Setup
from ..job import Start, awaiting_state
from .section import Section
from .systems import operator, stated_path

SPINS = ("up", "down")
KEYS = ("occupations", *SPINS, "potential", "equilibrium", "state")


def correlated_start(root: Section, folder: Path) -> dict[str, Any]:
    """As settings of the run, which the command line may overrule."""
    section = root.section("initial", KEYS)
    if "state" in section:
        section.forbid(set(KEYS) - {"state"}, "initial.state")
        return {"state": str(stated_path(section, "state", folder).absolute())}
    if "equilibrium" not in section:
        return {}
    if not isinstance(wanted := section.value("equilibrium"), bool | dict):
        raise InputError(f"initial.equilibrium must be true, false or options such as {{ beta = 20 }}, got {wanted!r}")
    return {"equilibrium": {} if wanted is True else wanted}


def initial_state(root: Section, system: System, correlated: bool) -> Start:
    section = root.section("initial", KEYS)
    given = section.only_one(("occupations", "up" if "up" in section else "down", "potential"), required=False)
    confined = (
        with_one_body(system, system.h + operator(section, "potential", system)) if given == "potential" else None
    )
    if correlated:
        section.forbid(["occupations", *SPINS], "a correlated state; confine that with initial.potential instead")
        return awaiting_state(system, confined)
    if given and not confined:
        return Start(Setup(system=system, rho0=_occupied(section, system)))
    if system.n_electrons is None:
        raise InputError("give system.electrons for a Hartree-Fock state, or else initial.occupations")
    ground = hartree_fock(confined or system)
    return Start(Setup(system=system, rho0=ground.rho), None if confined else ground)


def _occupied(section: Section, system: System) -> Array:
    if "occupations" in section:
        occupations = section.vector("occupations", system.size)
    elif system.spin_orbitals and system.size % 2 == 0:
        occupations = np.concatenate([section.vector(spin, system.size // 2) for spin in SPINS])
    else:
        raise InputError("initial.up and initial.down need system.spin_orbitals = true, with as many of each spin")
    rho, count = density_matrix(system, np.diag(occupations)), system.capacity * occupations.sum()
    if system.n_electrons is not None and abs(count - system.n_electrons) > 1e-4:
        raise InputError(f"the initial occupations are per spin and hold {count:g} electrons, not {system.n_electrons}")
    if system.spin is not None and abs((spin := occupations @ spin_signs(system.size)) - system.spin) > 1e-4:
        raise InputError(f"the initial occupations have N↑ − N↓ = {spin:g}, not the system's spin = {system.spin}")
    return rho
