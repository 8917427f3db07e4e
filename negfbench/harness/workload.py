"""One input of a benchmark, on which candidates are timed side by side."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from ..results.cells import Cell
from .bursts import Turn
from .quiet_core import QuietCore
from .runner import Call, Runner, admit_together
from .turns import Draws, Sampling, Timing, charged_to, time_in_turns


class Workload(ABC):
    blanks: Mapping[Runner, Cell]
    """Each runner's cell, still without measurements."""
    limit: float
    """Seconds per call beyond which a runner is skipped."""
    results_per_call = 1
    has_draws = False
    """Whether each call gets a new draw of its inputs. A time is then the mean over calls, and not the best."""

    def draws(self) -> Draws | None:
        """Return those for one visit."""
        return None

    @abstractmethod
    def call(self, runner: Runner) -> Call:
        """Raises Failure if the runner cannot take part."""

    def verify(self, runner: Runner, timing: Timing) -> None:  # noqa: B027
        """Check what the runner's own process could not. Raises Failure."""

    def add_facts(self, timings: Mapping[Runner, Timing]) -> None:  # noqa: B027
        """What a sweep measures only once for each cell, after its first turns."""

    @abstractmethod
    def fields(self, runner: Runner, timing: Timing, earlier: Any) -> dict[str, Any]:
        """The cell's fields besides its times. `earlier` is the cell as other processes have left it."""

    @cached_property
    def turns(self) -> defaultdict[Runner, list[Turn]]:
        """Those that a sweep has taken so far, in all processes."""
        return defaultdict(list)

    @cached_property
    def resumed_bursts(self) -> dict[Runner, float]:
        """What the turns before a sweep was resumed had shown. Those turns are not stored."""
        return {}

    @cached_property
    def _vouched_for(self) -> set[Runner]:
        return set()

    @property
    def title(self) -> str:
        return next(iter(self.blanks.values())).key[1]

    def time(
        self, runners: Sequence[Runner], sampling: Sampling, core: QuietCore, limit: float
    ) -> dict[Runner, Timing]:
        """Admit the runners, let them take turns, and verify what they computed."""
        timings, calls = {runner: Timing() for runner in runners}, {}
        admit_together(runners)
        for runner in runners:
            with charged_to(timings[runner]):
                if fault := runner.fault():
                    raise fault
                calls[runner] = self.call(runner)
                runner.worker.start()
        timings |= time_in_turns(calls, sampling, core, limit, self.draws())
        for runner, timing in timings.items():
            if runner in calls and runner not in self._vouched_for:
                runner.note_loaded(has_run=timing.failure is None)
            if timing.failure is None:
                self._vouched_for.add(runner)
                with charged_to(timing):
                    self.verify(runner, timing)
        return timings
