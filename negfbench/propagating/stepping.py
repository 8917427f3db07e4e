"""A run in progress."""

import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..evaluating.adapter import SelfEnergy
from ..model.identity import settings_of
from ..model.state import state_summary
from ..model.validation import Array
from ..registry.problem import Problem, Steps
from ..registry.records import Propagator
from .belonging import run_physics
from .health import BlowUp
from .kernel_settings import kernel_settings
from .recorder import Recorder
from .resolution import fastest_frequency, middle_level
from .run import Run
from .trajectory import RESPONSE


class Propagation:
    """Iterate to advance. Between iterations, `run` and `state` describe the same moment.

    A resumed problem comes with the `earlier` part of its trajectory.
    """

    def __init__(
        self,
        problem: Problem,
        propagator: Propagator,
        sigma: SelfEnergy | None,
        stride: int = 1,
        earlier: Run | None = None,
        watched: Array | None = None,
    ) -> None:
        self.problem, self.propagator, self.sigma = replace(problem, sigma=sigma), propagator, sigma
        self.recorder = Recorder(problem, stride, earlier, watched)
        self.settings: dict[str, Any] = {
            "fastest_frequency": fastest_frequency(problem),
            "middle_level": middle_level(problem),
        }
        """Stored with the run, beside the usual ones."""
        if sigma:
            self.settings |= kernel_settings(sigma, problem, earlier)
        if state := problem.initial:
            self.settings["initial"] = state_summary(state)
            if state.settings.get("approximate"):
                self.settings["approximate"] = True
        self.physics = run_physics(problem)
        self.on_pause: Callable[[int], None] | None = None
        """Called within a long wait for the next point, when `run` and `state` may be taken too."""
        self.seconds = earlier.settings["seconds"] if earlier else 0.0
        self._extras = earlier.extras if earlier else {}
        self._latest: Steps | None = None

    def _pause(self, done: int) -> None:
        # A propagator that holds points back has a state that is ahead of the record.
        if self.on_pause and done == self.recorder.done:
            self.on_pause(done)

    def __iter__(self) -> Iterator[int]:
        """Yields the number of steps done."""
        # The record of the latest steps leads back here. A weak link lets the arrays go as soon as the run does.
        pause = weakref.WeakMethod(self._pause)
        problem, recorder = replace(self.problem, pause=lambda done: pause()(done)), self.recorder  # type: ignore[misc]
        if recorder.done == problem.steps:
            return
        blocks = None
        while True:
            started = time.perf_counter()
            try:
                # The recorder reports a blow-up once, in place of NumPy's warnings on the way there.
                with np.errstate(over="ignore", invalid="ignore"):
                    blocks = blocks or iter(self.propagator.evolve(problem))
                    if (steps := next(blocks, None)) is None:
                        break
                    recorder.add(steps)
            except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
                raise BlowUp(self.run(), str(error), "; ".join(getattr(error, "__notes__", ()))) from None
            self._latest = steps
            self.seconds += time.perf_counter() - started
            yield recorder.done
        if recorder.done != problem.steps:
            raise InputError(f"propagator {self.propagator.name!r} gave {recorder.done} of {problem.steps} steps")

    def run(self, with_extras: bool = True) -> Run:
        """The propagator's own extras can be asked for only between iterations."""
        if with_extras and self._latest and self._latest.extras:
            self._extras = dict(self._latest.extras())
        problem, sigma = self.problem, self.sigma
        settings = {
            "propagator": self.propagator.name,
            "equations": self.propagator.equations,
            "options": dict(problem.options),
            "diagram": problem.diagram,
            **settings_of(problem.system),
            "kernel": sigma.kernel if sigma else None,
            "kernel_selection": sigma.selection if sigma else None,
            "interaction": problem.system.interaction.kind,
            "size": problem.system.size,
            "driven": problem.drive is not None or problem.ramp is not None,
            "dt": problem.dt,
            "steps": problem.steps,
            "steps_done": self.recorder.done,
            "stride": self.recorder.stride,
            "ranks": problem.team.size,
            "seconds": self.seconds,
            **self.settings,
        }
        extras = {name: array for name, array in self._extras.items() if name != RESPONSE} | self.recorder.extras()
        return Run(**self.recorder.arrays(), settings=settings, extras=extras, physics=self.physics)

    def state(self) -> Mapping[str, Array] | None:
        """What the propagator needs to go on from here, or None if it cannot resume."""
        if self._latest is None:
            return {name: array for name, array in (self.problem.checkpoint or {}).items() if name not in self._extras}
        return self._latest.state() if self._latest.state else None
