"""The molecules of the manual's tables, with the lowest bright line of a kicked run. They need PySCF."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyscf

import negfbench as nb

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
# Geometry in Å, basis, and frozen orbitals.
MOLECULES = {
    "H2": ("H 0 0 0; H 0 0 0.7408", "6-31g", 0),
    "LiH": ("Li 0 0 0; H 0 0 1.595", "sto-3g", 0),
    "water": (WATER, "6-31g", 1),
    "N2": ("N 0 0 0; N 0 0 1.098", "sto-3g", 2),
    "water, cc-pVDZ": (WATER, "cc-pvdz", 1),
}
KICK = 1e-3
BRIGHT = 0.05


def molecule(name: str) -> nb.System:
    atoms, basis, frozen = MOLECULES[name]
    return nb.from_pyscf(pyscf.M(atom=atoms, basis=basis, verbose=0).RHF().run(), frozen_core=frozen)


def kicked(
    system: nb.System, start: Any, dt: float, end: float, solver: Mapping[str, Any], strength: float = KICK
) -> nb.Run:
    return nb.propagate(system, start, dt, round(end / dt), kick=strength * system.operators["z"], **solver)


def lowest_line(system: nb.System, run: nb.Run, reference: nb.Run | None) -> float:
    energies, strengths = nb.absorption_lines(run, system.operators["z"], KICK, reference=reference)
    return float(next(iter(energies[strengths > BRIGHT]), np.nan))
