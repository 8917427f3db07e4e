"""Steps of the Adams method, of lengths that are chosen elsewhere.

It solves dy/dt = f(t, y, g), where g reads an integral A that may be far larger than y: dA/dt = S(t, y). Since S
does not depend on A, A needs no prediction, and a step costs one S and one reading. A general-purpose Runge-Kutta
method of the same accuracy needs about three times as many. An array that acts back on its own rate goes into y, whose
f is evaluated after the predictor and again after the corrector.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..host.ranks import Team
from ..model.validation import Array
from .adams import POINTS, SLOTS, Formula, formula
from .threads import in_threads

# Reading a number from memory takes as long as about this many flops.
FLOPS_PER_READ = 20
# A y of this many entries is stepped in compiled code, which reads the rates once and has threads.
LARGE = 2**12

Rate = Callable[[float, Array, Any], Array]


class Integral(Protocol):
    """The real array A, of which this rank holds the slab `rows` along the first axis.

    If it works through `in_threads`, it should have `has_own_threads = True`. BLAS then keeps to one thread in a step.
    """

    rows: slice
    shape: tuple[int, ...]

    def source(self, t: float, y: Array, out: Array) -> None:
        """Write this rank's slab of S."""

    def read(self, slab: Array, y: Array) -> Any:
        """Return g, which must be the same on every rank."""


class AdamsStep(NamedTuple):
    length: float
    rule: Formula
    slots: Array
    """The slots of the step's past points, oldest first, and then that of the new one."""
    predictor: Array
    corrector: Array
    difference: Array
    """These three are weights by slot."""


@lru_cache(maxsize=4 * SLOTS)
def _step(past_steps: tuple[float, ...], length: float, newest: int) -> AdamsStep:
    """Return a step's weights by slot. Most steps are as long as the last, so these are cached."""
    rule, slots = formula(past_steps, length), np.arange(newest - len(past_steps), newest + 2) % SLOTS
    predictor, corrector = np.zeros((2, SLOTS))
    predictor[slots], corrector[slots] = length * rule.predictor, length * rule.corrector
    return AdamsStep(length, rule, slots, predictor, corrector, corrector - predictor)


class Trial(NamedTuple):
    y: Array
    reading: Any
    distance: float
    """The distance between predictor and corrector, in the 2-norm."""


def _correct_in_threads(rates: Array, weights: Array, difference: Array, start: Array, out: Array) -> float:
    # Importing the toolkit must not import numba.
    from .adams_slab import correct_slab

    return sum(in_threads(correct_slab, len(out), FLOPS_PER_READ * rates.size, rates, weights, difference, start, out))


class AdamsMarch:
    """The present t, y and `slab` of A, and rings of the last rates and sources."""

    def __init__(self, rate: Rate, y: Array, integral: Integral | None, team: Team, points: int = POINTS) -> None:
        self.rate, self.integral, self.team, self.points = rate, integral, team, points
        self.t, self.y = 0.0, y.astype(complex)
        shape = integral.shape if integral else (0,)
        self.slab, self._trial_slab = np.zeros(shape), np.zeros(shape)
        self.rates, self._sources = np.zeros((SLOTS, len(y)), complex), np.zeros((SLOTS, *shape))
        self._flat_rates, self._flat_sources = self.rates.view(float), self._sources.reshape(SLOTS, -1)
        # The t and y behind each source.
        self.source_times, self.source_states = np.zeros(SLOTS), np.zeros((SLOTS, len(y) if integral else 0), complex)
        self.newest = 0
        """The slot of the present."""
        self.past_steps: tuple[float, ...] = ()

    def begin(self) -> None:
        self.evaluate_source(0, self.t, self.y)
        self.rates[0] = self.rate(self.t, self.y, self.integral and self.integral.read(self.slab, self.y))

    def evaluate_source(self, slot: int, t: float, y: Array) -> None:
        if self.integral:
            self.source_times[slot], self.source_states[slot] = t, y
            self.integral.source(t, y, self._sources[slot])

    def plan(self, length: float) -> AdamsStep:
        return _step(self.past_steps, length, self.newest)

    def attempt(self, step: AdamsStep, t: float) -> Trial:
        """Predict, evaluate and correct at the step's end, t."""
        new = (self.newest + 1) % SLOTS
        predicted, _ = self._advanced(step.predictor, None)
        reading, squared = None, 0.0
        if self.integral:
            self.evaluate_source(new, t, predicted)
            arrays = (self._flat_sources, step.corrector, step.difference, self.slab.ravel(), self._trial_slab.ravel())
            squared = sum(self.team.everyone(_correct_in_threads(*arrays)))
            reading = self.integral.read(self._trial_slab, predicted)
        self.rates[new] = self.rate(t, predicted, reading)
        corrected, of_y = self._advanced(step.corrector, step.difference)
        if not math.isfinite(of_y):
            # In the next attempt, a weight of zero would not remove a NaN.
            self.rates[new] = 0
        return Trial(corrected, reading, self.team.everyone(squared + of_y)[0] ** 0.5)

    def _advanced(self, weights: Array, difference: Array | None) -> tuple[Array, float]:
        """Return y + Σ_k weights_k f_k, and |Σ_k difference_k f_k|² if that is asked for."""
        if len(self.y) >= LARGE:
            y, other = np.empty_like(self.y), weights if difference is None else difference
            return y, _correct_in_threads(self._flat_rates, weights, other, self.y.view(float), y.view(float))
        y = self.y + (weights @ self._flat_rates).view(complex)
        if difference is None:
            return y, 0.0
        change = difference @ self._flat_rates
        return y, change @ change

    def accept(self, step: AdamsStep, t: float, trial: Trial) -> None:
        new = (self.newest + 1) % SLOTS
        self.rates[new] = self.rate(t, trial.y, trial.reading)
        self.t, self.y, self.newest = t, trial.y, new
        self.slab, self._trial_slab = self._trial_slab, self.slab
        self.past_steps = (*self.past_steps, step.length)[1 - self.points :]

    def changes(self, step: AdamsStep, shares: Array, entries: int) -> Array:
        """Return the changes of the first `entries` of y, over these shares of the step that was just accepted."""
        return (step.length * step.rule.integration(shares) @ self._flat_rates[step.slots, : 2 * entries]).view(complex)
