"""Error-controlled integration over a problem's time grid, with its checkpoint. `adams_march` takes the steps."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from functools import lru_cache

import numpy as np

from ..arguments import positive_number, whole_number
from ..errors import InputError
from ..host.threads import blas_on_one_thread
from ..model.validation import Array
from ..registry.problem import Problem
from .adams import POINTS, SLOTS, Formula
from .adams_march import AdamsMarch, AdamsStep, Integral, Rate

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

OUTPUT_BLOCK_ENTRIES = 2**14
# The error estimate is rounding well above this, and the steps would only shrink.
FINEST_TOLERANCE = 1e-18
FAILURES_BEFORE_RESTART = 3


def run_scale(problem: Problem) -> float:
    """Return the system's energy scale, unless it would hardly move in the whole run. Then the drive sets the pace."""
    scale, duration = problem.system.energy_scale, problem.dt * max(problem.steps, 1)
    return USUAL_PHASE / duration if problem.drive and scale * duration < STILL_PHASE else scale


def sampling_interval(problem: Problem) -> float:
    """Return the time between samples of the drive and the ramp."""
    return min(problem.dt / 2, COARSEST_SAMPLING / run_scale(problem))


class StepControl:
    """The choice of step lengths. Errors are in units of the tolerance. `entries` is the length of one output point."""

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
        """Return a step's error, in units of the tolerance, from the distance between predictor and corrector."""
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
        """Return the error from what a step would miss of the drive or ramp.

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


def checkpoint(march: AdamsMarch, control: StepControl) -> dict[str, Array]:
    """Return the arrays to resume from. Past sources are as large as the integral, so only their arguments are kept."""
    return {
        "clock": np.array([march.t, control.step, march.newest]),
        "past_steps": np.array(march.past_steps),
        "y": march.y,
        "rates": march.rates,
        "source_times": march.source_times,
        "source_states": march.source_states,
        "integral": march.team.concatenate(march.slab),
    }


def restore(march: AdamsMarch, control: StepControl, saved: Mapping[str, Array]) -> None:
    march.t, control.step, newest = saved["clock"].tolist()
    march.newest, march.past_steps = int(newest), tuple(saved["past_steps"].tolist())
    march.y, march.rates[:] = saved["y"].copy(), saved["rates"]
    if march.integral:
        march.slab[:] = saved["integral"][march.integral.rows]
        for slot in range(SLOTS):
            march.evaluate_source(slot, float(saved["source_times"][slot]), saved["source_states"][slot])


class AdaptiveStepper:
    """An integrator of dy/dt = f(t, y, g). The problem's option "tolerance" bounds the 2-norm of each step's error.

    `rate(t, y, g)` returns f for a flat complex y, and may refresh entries of y that follow from g. g is read from an
    `integral`, whose rate does not depend on itself, and is None without one. Only the first `shown` entries of y are
    put out, or by default all. A step builds on this many past `points`. Fewer are less accurate, but stay stable in
    longer steps, which pays where the fastest modes of y hardly move.

    A rate that works through `in_threads`, or that calls BLAS from compiled code, should state `has_own_threads`. Every
    BLAS then keeps to one thread in the steps, since its idle threads would spin on the cores that others need.
    """

    COPIES = SLOTS + 2
    """How many arrays of the size of the integral, or of y, are held."""

    def __init__(
        self,
        problem: Problem,
        rate: Rate,
        y: Array,
        integral: Integral | None = None,
        *,
        shown: int | None = None,
        points: int = POINTS,
        has_own_threads: bool = False,
    ) -> None:
        self.validate(problem)
        self.problem, self._shown = problem, shown or len(y)
        self._march = AdamsMarch(rate, y, integral, problem.team, whole_number("points", points, least=2, most=POINTS))
        self._control = StepControl(problem, self._shown)
        self._has_own_threads = has_own_threads or getattr(integral, "has_own_threads", False)

    @property
    def t(self) -> float:
        """The time that it has reached."""
        return self._march.t

    @property
    def y(self) -> Array:
        """The value at that time."""
        return self._march.y

    @property
    def slab(self) -> Array:
        """This rank's part of the integral at that time."""
        return self._march.slab

    @staticmethod
    def validate(problem: Problem) -> None:
        """Refuse a tolerance that is not positive or is far below rounding. Use it in a propagator's `validate`."""
        if (tolerance := positive_number("tolerance", problem.options["tolerance"])) < FINEST_TOLERANCE:
            raise InputError(
                f"tolerance = {tolerance:g} is far below the rounding error; try a larger one, such as 1e-12"
            )

    def state(self) -> dict[str, Array]:
        """Return the arrays of a checkpoint."""
        return checkpoint(self._march, self._control)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of grid times, and y at each. After a block, `state` may be taken."""
        blocks = self._blocks()
        while True:
            with blas_on_one_thread() if self._has_own_threads else nullcontext():
                block = next(blocks, None)
            if block is None:
                return
            yield block

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        march, dt, done, last = self._march, self.problem.dt, self.problem.start, self.problem.steps
        block = max(1, OUTPUT_BLOCK_ENTRIES // self._shown)
        if self.problem.checkpoint:
            restore(march, self._control, self.problem.checkpoint)
        else:
            march.begin()
        pending: list[Array] = []
        reached, paused = done, time.monotonic()
        while done < last:
            start, before = march.t, march.y[: self._shown]
            try:
                step = self._take_step(last * dt)
            except FloatingPointError:
                if pending:
                    yield dt * np.arange(done + 1, reached + 1), np.concatenate(pending)
                raise
            passed = last if march.t == last * dt else min(int(march.t / dt), last - 1)
            if passed > reached:
                shares = (dt * np.arange(reached + 1, passed + 1) - start) / step.length
                pending.append(before + march.changes(step, shares, self._shown))
                reached = passed
            if reached == last or reached - done >= block or self._overdue(paused):
                if pending:
                    yield dt * np.arange(done + 1, reached + 1), np.concatenate(pending)
                else:
                    self.problem.pause(done)
                pending, done, paused = [], reached, time.monotonic()

    def _overdue(self, paused: float) -> bool:
        """Tell whether to hand over now. Blocks spare a fast run that cost, but a slow one must not keep its output."""
        return bool(self.problem.team.everyone(time.monotonic() - paused > 0.1)[0])

    def _take_step(self, end: float) -> AdamsStep:
        march, control = self._march, self._control
        while True:
            length = control.propose(march.t, end)
            step, t = march.plan(length), end if length == end - march.t else march.t + length
            error = control.missed_signal(step.rule, march.t, length)
            if not error > 1:
                trial = march.attempt(step, t)
                error = control.error_of(trial.distance)
            if control.accepts(error, length, len(step.slots)):
                march.accept(step, t, trial)
                return step
            # Past points that lie across a jump in the drive only mislead.
            if control.failures >= FAILURES_BEFORE_RESTART:
                march.past_steps = ()
