"""The two ways to hold a wave function."""

import negfbench as nb

from .closed_shell import ClosedShell
from .spin_orbitals import SpinOrbitals

Space = ClosedShell | SpinOrbitals


def space_for(system: nb.System) -> type[ClosedShell] | type[SpinOrbitals]:
    return SpinOrbitals if system.spin_orbitals else ClosedShell
