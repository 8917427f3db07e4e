"""What `negfbench run` is asked to do, from a case's name or a file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.hartree_fock import HartreeFock
from ..model.validation import Array
from ..registry.problem import Setup

DEFAULT_STEPS = 200


@dataclass(frozen=True)
class Kick:
    """exp(−i strength · operator), spread over a Gaussian of this width in time."""

    operator: Array
    strength: float
    time: float
    width: float


@dataclass(frozen=True, kw_only=True)
class Job:
    name: str
    setup: Setup
    numerics: dict[str, Any]
    """dt and steps, and any of stride, propagator, kernel and options."""
    observables: dict[str, Array] = field(default_factory=dict)
    kick: Kick | None = None
    """The kick whose absorption spectrum is wanted."""
    ground_state: HartreeFock | None = None


def resolving_step(fock: Array) -> float:
    """A round dt that resolves the fastest phase of the memory integral, which is twice the spread of the levels."""
    longest = 0.25 / max(np.ptp(np.linalg.eigvalsh(fock)), 5.0)
    decade = 10.0 ** np.floor(np.log10(longest))
    return float(f"{max(digit for digit in (1, 2, 5) if digit * decade <= longest * 1.001) * decade:.1g}")
