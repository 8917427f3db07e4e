"""What a case's name or a file asks `negfbench run` to do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..model.hartree_fock import HartreeFock
from ..model.validation import Array
from ..registry.problem import Setup
from .schedule import Kick, Schedule


class Start(NamedTuple):
    """The system and its state before the schedule acts."""

    setup: Setup
    ground_state: HartreeFock | None = None


@dataclass(frozen=True, kw_only=True)
class Job:
    name: str
    size: int
    start: Callable[[], Start]
    """It may take long, so a run that cannot fit is refused first."""
    stated: dict[str, Any] = field(default_factory=dict)
    """What a case file says of dt, steps, stride, propagator, kernel and options."""
    grid: tuple[float, int] | None = None
    """The dt and steps of a named case."""
    schedule: Schedule = field(default_factory=Schedule)
    observables: dict[str, Array] = field(default_factory=dict)
    kick: Kick | None = None
    """The kick whose absorption spectrum is wanted."""
