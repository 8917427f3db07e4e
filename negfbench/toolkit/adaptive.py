"""Error-controlled integration over a problem's time grid: `adams_march` steps, and `step_control` says how far."""

import time
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from ..arguments import positive_number, whole_number
from ..errors import InputError
from ..host.threads import blas_on_one_thread
from ..model.validation import Array
from ..registry.problem import Problem
from .adams import POINTS, SLOTS
from .adams_march import AdamsMarch, Integral, Rate, Step
from .adaptive_checkpoint import checkpoint, restore
from .step_control import StepControl

OUTPUT_BLOCK_ENTRIES = 2**14
# The error estimate is rounding well above this, and the steps would only shrink.
FINEST_TOLERANCE = 1e-18
FAILURES_BEFORE_RESTART = 3


class AdaptiveStepper:
    """Integrates dy/dt = f(t, y, g). The problem's option "tolerance" bounds the 2-norm of each step's error.

    `rate(t, y, g)` returns f for a flat complex y, and may refresh entries of y that follow from g. g is read from an
    `integral`, whose rate does not depend on itself, and is None without one. Only the first `shown` entries of y are
    put out, or by default all. A step builds on this many past `points`. Fewer are less accurate, but stay stable in
    longer steps, which pays where the fastest modes of y hardly move.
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
    ) -> None:
        self.validate(problem)
        self.problem, self._shown = problem, shown or len(y)
        self._march = AdamsMarch(rate, y, integral, problem.team, whole_number("points", points, least=2, most=POINTS))
        self._control = StepControl(problem, self._shown)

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
        """For a propagator's own `validate`."""
        if (tolerance := positive_number("tolerance", problem.options["tolerance"])) < FINEST_TOLERANCE:
            raise InputError(
                f"tolerance = {tolerance:g} is far below the rounding error; try a larger one, such as 1e-12"
            )

    def state(self) -> dict[str, Array]:
        """A checkpoint."""
        return checkpoint(self._march, self._control)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Blocks of grid times, and y at each. After a block, `state` may be taken."""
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
                with blas_on_one_thread() if getattr(march.integral, "has_own_threads", False) else nullcontext():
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
        """Blocks spare a fast run the cost of handing over each step, but a slow one must not keep its output."""
        return bool(self.problem.team.everyone(time.monotonic() - paused > 0.1)[0])

    def _take_step(self, end: float) -> Step:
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
