"""Which times a run with a `memory` still holds.

Times are dropped a few at once, and the oldest that is left then counts as time zero. So all sums and their rules stay
as they are, and at least the `memory` is always kept.
"""

import math
from numbers import Real
from typing import NamedTuple

import negfbench as nb
from negfbench.toolkit import DEGREE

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
