"""Interactions and systems as plain arrays, from which any revision of negfbench can build its own."""

from copy import copy
from dataclasses import dataclass
from typing import Any, Self

from ..harness.candidates import timed_package
from ..model.interactions import Diagonal, General, Interaction, Symmetric
from ..model.validation import Array


def defining_array(interaction: Any) -> Array:
    """U, V or v."""
    array: Array = getattr(interaction, {"diagonal": "U", "symmetric": "V", "general": "v"}[interaction.kind])
    return array


def timed_interaction(kind: str, array: Array) -> Any:
    return getattr(timed_package(), kind.capitalize())(array)


def own_interaction(theirs: Any) -> Interaction:
    """That of a case may be another revision's, and is then made anew."""
    if isinstance(theirs, Interaction):
        # The copy leaves the matrix of the mean field behind.
        return copy(theirs)
    return {kind.kind: kind for kind in (Diagonal, Symmetric, General)}[theirs.kind](defining_array(theirs))


@dataclass(frozen=True, kw_only=True)
class PortableSystem:
    h: Array
    kind: str
    interaction: Array
    n_electrons: int | None
    e_core: float
    spin_orbitals: bool
    spin: int | None

    @classmethod
    def of(cls, system: Any) -> Self:
        return cls(
            h=system.h,
            kind=system.interaction.kind,
            interaction=defining_array(system.interaction),
            n_electrons=system.n_electrons,
            e_core=system.e_core,
            spin_orbitals=system.spin_orbitals,
            spin=system.spin,
        )

    def in_timed_package(self) -> Any:
        interaction = timed_interaction(self.kind, self.interaction)
        spins = {"spin_orbitals": self.spin_orbitals, "spin": self.spin}
        return timed_package().System(self.h, interaction, self.n_electrons, self.e_core, **spins)
