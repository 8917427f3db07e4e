"""Interactions and systems as plain arrays, from which any revision of negfbench can build its own."""

from collections.abc import Mapping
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
    later_arguments: Mapping[str, Any]
    """Those that an older revision lacks, if the system needs them."""

    @classmethod
    def of(cls, system: Any) -> Self:
        in_spin_orbitals = getattr(system, "spin_orbitals", False)
        return cls(
            h=system.h,
            kind=system.interaction.kind,
            interaction=defining_array(system.interaction),
            n_electrons=system.n_electrons,
            e_core=system.e_core,
            later_arguments={"spin_orbitals": True, "spin": system.spin} if in_spin_orbitals else {},
        )

    def in_timed_package(self) -> Any:
        interaction = timed_interaction(self.kind, self.interaction)
        return timed_package().System(self.h, interaction, self.n_electrons, self.e_core, **self.later_arguments)
