"""What a case's name or a file asks `negfbench run` to do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...host.memory import require_memory
from ...model.hartree_fock import HartreeFock
from ...model.system import System
from ...model.validation import Array, basis_size
from ...registry.problem import Setup
from ...registry.records import Case
from .schedule import Kick, Schedule

# Building, checking and diagonalising hold a dozen complex matrices.
BYTES_PER_ENTRY = 200


def require_matrices_fit(size: int) -> None:
    require_memory(BYTES_PER_ENTRY * size**2, f"a basis of {size} orbitals", "choose a smaller one")


def build_case(case: Case, size: int) -> Setup:
    require_matrices_fit(basis_size("the size", size))
    return case.build(size)


class Start(NamedTuple):
    """The system and its state before the schedule acts."""

    setup: Setup
    ground_state: HartreeFock | None = None
    confined: System | None = None
    """The system whose equilibrium is the initial state, if that is another."""


def awaiting_state(system: System, confined: System | None = None) -> Start:
    """Return a placeholder start for a run from a correlated state, which may have no Hartree-Fock state."""
    return Start(Setup(system=system, rho0=np.zeros(system.h.shape)), confined=confined)


@dataclass(frozen=True, kw_only=True)
class Job:
    name: str
    size: int
    start: Callable[[bool], Start]
    """Builds the start, told if a correlated state follows. It may be slow, so a run too large is refused first."""
    stated: dict[str, Any] = field(default_factory=dict)
    """What a case file says of dt, steps, until, stride, propagator, kernel, options, and of a correlated state."""
    grid: tuple[float, int] | None = None
    """The dt and steps of a named case."""
    schedule: Schedule = field(default_factory=Schedule)
    observables: dict[str, Array] = field(default_factory=dict)
    spectra: dict[str, Kick] = field(default_factory=dict)
    """The kicks whose absorption spectra are wanted, by name. Each has a run of its own."""
    has_cells: Callable[[], bool] = bool
    """Tells whether its system has cells."""
    starts_at_rest: bool = False
    """Whether it has a kick or a pulse, and gives no start."""
    keeps_gkba: bool = False
    """Whether it repeats a published run of the GKBA and so keeps its solver, as in a `Case`."""
