"""Which times a run with a `memory` still holds, and how much Σ it has lost.

Times are dropped a few at once, and the oldest that is left then counts as time zero. So all sums and their rules stay
as they are, and at least the `memory` is always kept.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

import negfbench as nb
from negfbench.toolkit import DEGREE, Array

# The rules at both ends of the history must not overlap.
FEWEST_STEPS = 4 * DEGREE
DROPPED_SHARE = 1 / 16


class Window(NamedTuple):
    kept: int
    """Steps, at least."""
    dropped: int
    """Steps at once. It is a multiple of the number of slots, so that each row keeps its slot."""

    @property
    def longest(self) -> int:
        return self.kept + self.dropped - 1

    def first(self, step: int) -> int:
        """The oldest step that is held at this one."""
        return max(0, step - self.kept) // self.dropped * self.dropped


def window_of(problem: nb.Problem) -> Window:
    memory, whole = problem.options.get("memory"), Window(max(problem.steps, DEGREE), 1)
    if memory is None:
        return whole
    if not isinstance(memory, Real) or isinstance(memory, bool) or not float(memory) > 0:
        raise nb.InputError(f"memory must be a positive time, such as 16, got {memory!r}")
    if float(memory) / problem.dt >= whole.kept:
        return whole
    kept, slots = max(FEWEST_STEPS, math.ceil(float(memory) / problem.dt - 1e-6)), DEGREE + 1
    return Window(kept, slots * math.ceil(DROPPED_SHARE * kept / slots))


class Loss:
    """Σ(t, s) = λ(t) λ(s) Σ₀(t, s) is missing for the dropped s at every later t, also once a ramp has risen again."""

    def __init__(self, couplings: Array) -> None:
        self._couplings = np.abs(couplings)
        self._strongest = np.maximum.accumulate(self._couplings)
        self.dropped = 0.0
        """The largest λ(s) Σ₀ that was dropped, as a share of the peak of Σ₀."""
        self.at_cut = 0.0
        """The largest Σ that has been missing, as a share of its peak at the strongest λ so far."""

    def drop(self, steps: slice, shares: Array) -> None:
        self.dropped = max(self.dropped, (self._couplings[steps] * shares).max())

    def reach(self, step: int) -> None:
        if self.dropped:
            self.at_cut = max(self.at_cut, self.dropped * self._couplings[step] / self._strongest[step] ** 2)
