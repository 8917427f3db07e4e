"""Error-controlled integration by a variable-step Adams method.

It solves dy/dt = f(t, y, g), where g reads an integral A that may be far larger than y: dA/dt = S(t, y). Since S
does not depend on A, A needs no prediction, and a step costs one S and one reading. A general-purpose Runge-Kutta
method of the same accuracy needs about three times as many.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from ..errors import InputError
from ..model.validation import Array, positive_number
from ..registry.problem import Problem
from .adams import POINTS, Formula, formula

SLOTS = POINTS + 1
FIRST_STEP = 1e-5
SAFETY = 0.8
# The corrector is about this much better than its distance from the predictor.
CORRECTOR_GAIN = 30
COARSEST_SAMPLING = 0.005
OUTPUT_BLOCK_ENTRIES = 2**14
# One step covers no more than this many entries of output, or samples of the drive, so that it stays short.
MOST_ENTRIES_PER_STEP = 2**22
MOST_SAMPLES_PER_STEP = 2000
# The error estimate is rounding well above this, and the steps would only shrink.
FINEST_TOLERANCE = 1e-18


def sampling_interval(dt: float) -> float:
    """Of the drive and the ramp."""
    return min(dt / 2, COARSEST_SAMPLING)


class Integral(Protocol):
    """The real array A, of which this rank holds the slab `rows` along the first axis."""

    rows: slice
    shape: tuple[int, ...]

    def source(self, t: float, y: Array, out: Array) -> None:
        """Write this rank's slab of S."""

    def read(self, slab: Array, y: Array) -> Any:
        """g, the same on every rank."""


class AdaptiveStepper:
    """Integrates over a problem's time grid. Its option "tolerance" bounds the 2-norm of each step's error.

    `rate(t, y, g)` returns f for a flat complex y, and may refresh entries of y that follow from g.
    """

    COPIES = SLOTS + 2
    """How many arrays of the size of A, or of y, are held."""

    def __init__(
        self, problem: Problem, rate: Callable[[float, Array, Any], Array], y: Array, integral: Integral | None = None
    ) -> None:
        self.problem, self.rate, self.integral = problem, rate, integral
        self.validate(problem)
        self.tolerance = float(problem.options["tolerance"])
        self.t, self.y, self.step = 0.0, y.astype(complex), FIRST_STEP
        shape = integral.shape if integral else (0,)
        self.slab, self._trial_slab = np.zeros(shape), np.zeros(shape)
        # Rings of the last rates and sources; `_newest` is the slot of the present.
        self._rates, self._sources = np.zeros((SLOTS, len(y)), complex), np.zeros((SLOTS, *shape))
        self._flat_rates, self._flat_sources = self._rates.view(float), self._sources.reshape(SLOTS, -1)
        # The t and y behind each source.
        self._source_times, self._source_states = np.zeros(SLOTS), np.zeros((SLOTS, len(y) if integral else 0), complex)
        self._newest = 0
        self._past_steps: tuple[float, ...] = ()
        self._signals = [signal for signal in (problem.drive, problem.ramp) if signal is not None]
        self._signal_at = lru_cache(4 * SLOTS)(self._signal)
        self._longest_step = problem.dt * max(16, MOST_ENTRIES_PER_STEP // len(y))
        if self._signals:
            self._longest_step = min(self._longest_step, MOST_SAMPLES_PER_STEP * sampling_interval(problem.dt))

    @staticmethod
    def validate(problem: Problem) -> None:
        """For a propagator's own `validate`."""
        if (tolerance := positive_number("tolerance", problem.options["tolerance"])) < FINEST_TOLERANCE:
            raise InputError(
                f"tolerance = {tolerance:g} is far below the rounding error; try a larger one, such as 1e-12"
            )

    def state(self) -> dict[str, Array]:
        """A checkpoint. Past sources are as large as A, so only their arguments are stored."""
        return {
            "clock": np.array([self.t, self.step, self._newest]),
            "past_steps": np.array(self._past_steps),
            "y": self.y,
            "rates": self._rates,
            "source_times": self._source_times,
            "source_states": self._source_states,
            "integral": self.problem.team.concatenate(self.slab),
        }

    def _restore(self, saved: Mapping[str, Array]) -> None:
        self.t, self.step, newest = saved["clock"].tolist()
        self._newest, self._past_steps = int(newest), tuple(saved["past_steps"].tolist())
        self.y, self._rates[:] = saved["y"].copy(), saved["rates"]
        if self.integral:
            self.slab[:] = saved["integral"][self.integral.rows]
            for slot in range(SLOTS):
                self._evaluate_source(slot, float(saved["source_times"][slot]), saved["source_states"][slot])

    def _evaluate_source(self, slot: int, t: float, y: Array) -> None:
        if self.integral:
            self._source_times[slot], self._source_states[slot] = t, y
            self.integral.source(t, y, self._sources[slot])

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Blocks of grid times, and y at each. After a block, `state` may be taken."""
        dt, done, last = self.problem.dt, self.problem.start, self.problem.steps
        block = max(1, OUTPUT_BLOCK_ENTRIES // len(self.y))
        if self.problem.checkpoint:
            self._restore(self.problem.checkpoint)
        else:
            self._evaluate_source(0, self.t, self.y)
            self._rates[0] = self.rate(self.t, self.y, self.integral and self.integral.read(self.slab, self.y))
        pending: list[Array] = []
        reached, paused = done, time.monotonic()
        while done < last:
            start, before = self.t, self.y
            try:
                rule, slots, length = self._take_step(last * dt)
            except FloatingPointError:
                if pending:
                    yield dt * np.arange(done + 1, reached + 1), np.concatenate(pending)
                raise
            passed = last if self.t == last * dt else min(int(self.t / dt), last - 1)
            if passed > reached:
                weights = length * rule.integration((dt * np.arange(reached + 1, passed + 1) - start) / length)
                pending.append(before + (weights @ self._flat_rates[slots]).view(complex))
                reached = passed
            if reached == last or reached - done >= block or self._overdue(paused):
                if pending:
                    yield dt * np.arange(done + 1, reached + 1), np.concatenate(pending)
                else:
                    self.problem.pause(done)
                pending, done, paused = [], reached, time.monotonic()

    def _overdue(self, paused: float) -> bool:
        """Blocks spare a fast run the cost of handing over each step, but a slow one must not keep its output."""
        return bool(self.problem.team.everyone(time.monotonic() - paused > 0.1)[0])

    def _take_step(self, end: float) -> tuple[Formula, Array, float]:
        failures = 0
        while True:
            self.step = min(self.step, self._longest_step)
            if self.step < 1e-14 * max(1.0, self.t):
                raise FloatingPointError("the step size fell to zero")
            # The last two steps share what is left, so that a run that is extended has no sliver in its past.
            length = end - self.t if end - self.t <= self.step else min(self.step, (end - self.t) / 2)
            t = end if length == end - self.t else self.t + length
            rule = formula(self._past_steps, length)
            slots = np.arange(self._newest - len(self._past_steps), self._newest + 2) % SLOTS
            error = self._missed_signal(rule, length) / self.tolerance
            if not error > 1:
                y, reading, error = self._attempt(rule, slots, t, length)
            factor = SAFETY * max(error, 1e-12) ** (-1 / len(slots)) if np.isfinite(error) else 0.0
            if error <= 1:
                break
            failures += 1
            self.step = length * max(0.25, factor)
            # Past points that lie across a jump in the drive only mislead.
            if failures >= 3:
                self._past_steps = ()
        self._rates[slots[-1]] = self.rate(t, y, reading)
        self.t, self.y, self._newest = t, y, slots[-1]
        self.slab, self._trial_slab = self._trial_slab, self.slab
        self._past_steps = (*self._past_steps, length)[1 - POINTS :]
        # Even steps are more stable and reuse their weights, so small changes are not made.
        if factor < 0.9 or (factor > 1.1 and not failures):
            self.step = length * min(factor, 1.5)
        return rule, slots, length

    def _attempt(self, rule: Formula, slots: Array, t: float, length: float) -> tuple[Array, Any, float]:
        """Predict, evaluate and correct. Returns y, g, and the error in units of the tolerance."""
        predictor, corrector = np.zeros(SLOTS), np.zeros(SLOTS)
        predictor[slots], corrector[slots] = length * rule.predictor, length * rule.corrector
        new, difference = slots[-1], corrector - predictor
        # An attempt that failed may have left NaN here, which a weight of zero would not remove.
        self._rates[new] = 0
        predicted = self.y + (predictor @ self._flat_rates).view(complex)
        reading, squared = None, 0.0
        if self.integral:
            self._evaluate_source(new, t, predicted)
            flat = self._trial_slab.reshape(-1)
            np.dot(difference, self._flat_sources, out=flat)
            squared = sum(self.problem.team.everyone(flat @ flat))
            np.dot(corrector, self._flat_sources, out=flat)
            self._trial_slab += self.slab
            reading = self.integral.read(self._trial_slab, predicted)
        self._rates[new] = self.rate(t, predicted, reading)
        change = difference @ self._flat_rates
        squared = self.problem.team.everyone(squared + change @ change)[0]
        corrected = self.y + (corrector @ self._flat_rates).view(complex)
        return corrected, reading, squared**0.5 / CORRECTOR_GAIN / self.tolerance

    def _missed_signal(self, rule: Formula, length: float) -> float:
        """How much of the drive or ramp the step would miss.

        The error estimate sees only the ends of steps, and a short pulse may lie between them. So the signals are
        sampled at half the output spacing or finer, and set against the polynomial that the step assumes.
        """
        spacing = sampling_interval(self.problem.dt)
        if not self._signals or length <= spacing:
            return 0.0
        count = int(np.ceil(length / spacing))
        inside = np.arange(1, count) / count
        samples = np.array([self._signal(self.t + length * x) for x in inside])
        at_nodes = np.array([self._signal_at(round(self.t + length * x, 13)) for x in rule.nodes])
        return length * float(np.abs(rule.interpolation(inside) @ at_nodes - samples).max()) / CORRECTOR_GAIN

    def _signal(self, t: float) -> Array:
        return np.concatenate([signal(max(t, 0.0)) for signal in self._signals], axis=None)
