"""How long the next step of an adaptive run is."""

import math
from functools import lru_cache

import numpy as np

from ..model.validation import Array
from ..registry.problem import Problem
from .adams import POINTS, Formula

# Times are in units of the system's own, 1 / energy_scale.
FIRST_STEP = 1e-5
COARSEST_SAMPLING = 0.006
# The length of a run in those units: too short for the system to move, and a usual one.
STILL_PHASE, USUAL_PHASE = 0.2, 20
SAFETY = 0.8
# The corrector is about this much better than its distance from the predictor.
CORRECTOR_GAIN = 30
# One step covers no more than this many entries of output, or samples of the drive, so that it stays short.
MOST_ENTRIES_PER_STEP = 2**22
MOST_SAMPLES_PER_STEP = 2000


def run_scale(problem: Problem) -> float:
    """The system's energy scale, unless it would hardly move in the whole run. Then the drive sets the pace."""
    scale, duration = problem.system.energy_scale, problem.dt * max(problem.steps, 1)
    return USUAL_PHASE / duration if problem.drive and scale * duration < STILL_PHASE else scale


def sampling_interval(problem: Problem) -> float:
    """Of the drive and the ramp."""
    return min(problem.dt / 2, COARSEST_SAMPLING / run_scale(problem))


class StepControl:
    """Errors are in units of the tolerance. `entries` is the length of one point of output."""

    def __init__(self, problem: Problem, entries: int) -> None:
        self.tolerance = float(problem.options["tolerance"])
        self._scale, self._spacing = run_scale(problem), sampling_interval(problem)
        self.step, self.failures = FIRST_STEP / self._scale, 0
        # Each with the factor that makes it an energy.
        signals = [(problem.drive, 1.0), (problem.ramp, self._scale)]
        self._signals = [(signal, factor) for signal, factor in signals if signal is not None]
        self._signal_at = lru_cache(4 * (POINTS + 1))(self._signal)
        self._longest = problem.dt * max(16, MOST_ENTRIES_PER_STEP // entries)
        if self._signals:
            self._longest = min(self._longest, MOST_SAMPLES_PER_STEP * self._spacing)

    def propose(self, t: float, end: float) -> float:
        self.step = min(self.step, self._longest)
        if self.step < 1e-14 * max(1 / self._scale, t):
            raise FloatingPointError("the step size fell to zero")
        # The last two steps share what is left, so that a run that is extended has no sliver in its past.
        return end - t if end - t <= self.step else min(self.step, (end - t) / 2)

    def error_of(self, distance: float) -> float:
        """From the distance between predictor and corrector."""
        return distance / CORRECTOR_GAIN / self.tolerance

    def accepts(self, error: float, length: float, order: int) -> bool:
        """Judge a step, and set the length of the next try."""
        factor = SAFETY * max(error, 1e-12) ** (-1 / order) if math.isfinite(error) else 0.0
        if not error <= 1:
            self.failures += 1
            self.step = length * max(0.25, factor)
            return False
        # Even steps are more stable and reuse their weights, so small changes are not made.
        if factor < 0.9 or (factor > 1.1 and not self.failures):
            self.step = length * min(factor, 1.5)
        self.failures = 0
        return True

    def missed_signal(self, rule: Formula, t: float, length: float) -> float:
        """The error from what a step would miss of the drive or ramp.

        The corrector sees only the ends of steps, and a short pulse may lie between them. So the signals are sampled
        at half the output spacing or finer, and set against the polynomial that the step assumes.
        """
        if not self._signals or length <= self._spacing:
            return 0.0
        count = int(np.ceil(length / self._spacing))
        inside = np.arange(1, count) / count
        samples = np.array([self._signal(t + length * x) for x in inside])
        at_nodes = np.array(
            [self._signal_at(round((t + length * x) * self._scale, 13) / self._scale) for x in rule.nodes]
        )
        return self.error_of(length * float(np.abs(rule.interpolation(inside) @ at_nodes - samples).max()))

    def _signal(self, t: float) -> Array:
        t = max(t, 0.0)
        return np.concatenate(
            [signal(t) if factor == 1 else factor * signal(t) for signal, factor in self._signals], axis=None
        )
