"""A plugin, the process that runs it, and what is known of its cost."""

import time
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Protocol

from .failure import Failure
from .forecast import Cost, Forecast
from .plugin import Plugin, timed_package
from .stopwatch import Stopwatch
from .worker import ThisProcess, Worker

TIMEOUTS_BEFORE_GIVING_UP = 2


class Workload(Protocol):
    @property
    def cost(self) -> Cost: ...

    def rungs(self) -> Iterator["Workload"]:
        """Smaller workloads of the same series, smallest first."""

    def stopwatch(self, plugin: Plugin) -> Stopwatch:
        """Set the plugin up on this workload, in the entrant's process."""


class Entrant:
    def __init__(self, label: str, plugin: Plugin, worker: Worker | ThisProcess) -> None:
        self.label, self.plugin, self.worker = label, plugin, worker
        self.forecast = Forecast()
        self.compile_seconds: dict[Hashable, float] = {}
        """By series, what only the first use in a process costs."""
        self.timeouts: Counter[Hashable] = Counter()
        self._warm: dict[Hashable, object] = {}

    def foresee(self, workload: Workload, limit: float) -> float:
        """Seconds per call, from trials at doubling sizes that stop before one would pass `limit`."""
        if self.timeouts[workload.cost.series] >= TIMEOUTS_BEFORE_GIVING_UP:
            raise Failure("skipped", f"it timed out {TIMEOUTS_BEFORE_GIVING_UP} times in a row before this")
        warm_up({self: workload})
        if not self.forecast.knows(workload.cost, beyond=(workload.cost.extent + 1) // 2):
            # A fault at another size says nothing about this one.
            with suppress(Failure):
                for rung in workload.rungs():
                    if self.forecast.knows(workload.cost, beyond=rung.cost.extent + 1):
                        continue
                    if self.forecast.seconds(rung.cost) > limit:
                        break
                    self.set_up(rung)
        return self.forecast.seconds(workload.cost)

    def set_up(self, workload: Workload) -> float:
        """Have the worker hold a stopwatch on this workload. Returns a first estimate of the seconds per call."""
        self.worker.hold(workload.stopwatch, self.plugin)
        seconds: float = self.worker.ask("calibrate")
        if seconds:
            self.forecast.note(workload.cost, seconds)
        return seconds


def warm_up(workloads: Mapping[Entrant, Workload]) -> None:
    """Have each process import and compile what its workload needs, all at once."""
    begun = {}
    for entrant, workload in workloads.items():
        cold = entrant._warm.get(workload.cost.series) is not entrant.worker.life
        if cold and (rung := next(workload.rungs(), None)):
            with suppress(Failure):
                entrant.worker.begin(_first_use, rung, entrant.plugin)
                begun[entrant] = rung, workload.cost.series
    for entrant, (rung, series) in begun.items():
        with suppress(Failure):
            compiling, call = entrant.worker.result()
            entrant.compile_seconds.setdefault(series, compiling)
            entrant.forecast.note(rung.cost, call)
        entrant._warm[series] = entrant.worker.life


def _first_use(rung: Workload, plugin: Plugin) -> tuple[float, float]:
    """Seconds that only the first set-up and call take, and seconds per call."""
    timed_package().kernels()
    clock: list[Any] = [time.perf_counter()]
    for _ in range(2):
        stopwatch = rung.stopwatch(plugin)
        clock.append(time.perf_counter())
    return max(0.0, (clock[1] - clock[0]) - (clock[2] - clock[1])), stopwatch.calibrate()
