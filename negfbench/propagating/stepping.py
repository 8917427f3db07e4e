"""A run in progress."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..evaluating.adapter import SelfEnergy
from ..model.validation import Array
from ..registry.problem import Problem, Steps
from ..registry.records import Propagator
from .health import BlowUp
from .recorder import Recorder
from .trajectory import Run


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
    ) -> None:
        self.problem, self.propagator, self.sigma = replace(problem, sigma=sigma), propagator, sigma
        self.recorder = Recorder(problem, stride, earlier)
        self.seconds = earlier.settings["seconds"] if earlier else 0.0
        self._extras = earlier.extras if earlier else {}
        self._latest: Steps | None = None

    def __iter__(self) -> Iterator[int]:
        """Yields the number of steps done."""
        problem, recorder = self.problem, self.recorder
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
            except (FloatingPointError, np.linalg.LinAlgError) as error:
                raise BlowUp(self.run(), str(error)) from None
            self._latest = steps
            self.seconds += time.perf_counter() - started
            yield recorder.done
        if recorder.done != problem.steps:
            raise InputError(f"propagator {self.propagator.name!r} gave {recorder.done} of {problem.steps} steps")

    def run(self) -> Run:
        if self._latest and self._latest.extras:
            self._extras = dict(self._latest.extras())
        problem, sigma = self.problem, self.sigma
        settings = {
            "propagator": self.propagator.name,
            "options": dict(problem.options),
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
        }
        return Run(**self.recorder.arrays(), settings=settings, extras=self._extras)

    def state(self) -> Mapping[str, Array] | None:
        """What the propagator needs to go on from here, or None if it cannot resume."""
        if self._latest is None:
            return {name: array for name, array in (self.problem.checkpoint or {}).items() if name not in self._extras}
        return self._latest.state() if self._latest.state else None
