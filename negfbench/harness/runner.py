"""A candidate, the process that runs it, and what is known of its cost."""

import gc
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from threading import Thread
from typing import Protocol

from ..host.cores import usable_cores
from .candidates import Candidate, timed_package
from .failure import Failure
from .forecast import Cost, Forecast
from .proof import require_own_code, vouch_for
from .stopwatch import Stopwatch
from .worker import ThisProcess, Worker

TIMEOUTS_BEFORE_GIVING_UP = 2


class Call(Protocol):
    @property
    def cost(self) -> Cost: ...

    def trials(self) -> Iterator["Call"]:
        """Smaller calls of the same series, smallest first."""

    def stopwatch(self, candidate: Candidate) -> Stopwatch:
        """Set the candidate up on this call, in the runner's process."""


class Runner:
    def __init__(
        self, candidate: Candidate, worker: Worker | ThisProcess, fault: Callable[[], Failure | None] = lambda: None
    ) -> None:
        self.candidate, self.label, self.worker = candidate, candidate.label, worker
        self.fault = fault
        """The first check that it fails, which keeps it from being timed."""
        self.forecast = Forecast()
        self.compile_seconds: dict[Hashable, float] = {}
        """By series, what only the first use in a process costs."""
        self.timeouts: Counter[Hashable] = Counter()
        self.loaded = set(candidate.loaded)
        """The files that its processes have loaded."""
        self.verified: dict[str, float] = {}
        """By workload, the largest error of the many calls that were verified once."""
        self._is_checked = False
        self._warm: dict[Hashable, object] = {}

    def note_loaded(self, has_run: bool) -> None:
        """Ask its process what it has loaded. Raises Refused if that is not all of its own checkout."""
        new = self.worker.loaded_files() - self.loaded
        if self.candidate.checkout:
            vouch_for(self.candidate.checkout, new)
        self.loaded |= new
        if has_run and self.candidate.checkout and not self.candidate.is_installed:
            require_own_code(self.candidate.checkout, self.label, self.loaded)

    def foresee(self, call: Call, limit: float) -> float:
        """Seconds per call, from trials at doubling sizes that stop before one would pass `limit`."""
        if self.timeouts[call.cost.series] >= TIMEOUTS_BEFORE_GIVING_UP:
            raise Failure("skipped", f"it timed out {TIMEOUTS_BEFORE_GIVING_UP} times in a row before this")
        warm_up({self: call})
        if not self.forecast.knows(call.cost, beyond=(call.cost.extent + 1) // 2):
            # A fault at another size says nothing about this one.
            with suppress(Failure):
                for trial in call.trials():
                    if self.forecast.knows(call.cost, beyond=trial.cost.extent + 1):
                        continue
                    if self.forecast.seconds(trial.cost) > limit:
                        break
                    self.set_up(trial)
        return self.forecast.seconds(call.cost)

    def set_up(self, call: Call) -> float:
        """Have the worker hold a stopwatch on this call. Returns a first estimate of the seconds per call."""
        self.begin_set_up(call)
        return self.finish_set_up(call)

    def begin_set_up(self, call: Call) -> None:
        self.worker.begin_holding(_calibrated, call, self.candidate.for_worker(), self.forecast.seconds(call.cost))

    def finish_set_up(self, call: Call) -> float:
        self.worker.result()
        seconds: float = self.worker.ask("estimate")
        if (self.worker.threads or 1) > 1:
            self.worker.keeps_a_pool = self.worker.ask("keeps_a_pool", self.worker.threads)
        if seconds:
            self.forecast.note(call.cost, seconds)
        return seconds


def _calibrated(call: Call, candidate: Candidate, forecast: float) -> Stopwatch:
    stopwatch = call.stopwatch(candidate)
    stopwatch.first_estimate = stopwatch.calibrate(forecast)
    return stopwatch


def admit_together(runners: Sequence[Runner]) -> None:
    """Run the checks that each has yet to pass, as many at a time as there are cores."""
    waiting = [runner for runner in runners if not runner._is_checked]
    shared = iter(waiting)

    def admit() -> None:
        for runner in shared:
            runner._is_checked = True
            # The caller asks again, and then hears of it.
            with suppress(Exception):
                runner.fault()

    # Daemons, so that Ctrl-C does not wait for them.
    threads = [Thread(target=admit, daemon=True) for _ in waiting[: usable_cores()]]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def warm_up(calls: Mapping[Runner, Call]) -> None:
    """Have each process import and compile what its call needs, all at once."""
    begun = {}
    for runner, call in calls.items():
        cold = runner._warm.get(call.cost.series) is not runner.worker.life
        if cold and (trial := next(call.trials(), None)):
            with suppress(Failure):
                runner.worker.begin(_first_use, trial, isinstance(runner.worker, Worker), runner.candidate.for_worker())
                begun[runner] = trial, call.cost.series
    for runner, (trial, series) in begun.items():
        with suppress(Failure):
            compiling, call = runner.worker.result()
            runner.compile_seconds.setdefault(series, compiling)
            runner.forecast.note(trial.cost, call)
        runner._warm[series] = runner.worker.life


def _first_use(trial: Call, is_worker: bool, candidate: Candidate) -> tuple[float, float]:
    """Seconds that only the first set-up and call take, and seconds per call."""
    timed_package().kernels()
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        stopwatch = trial.stopwatch(candidate)
        seconds.append(time.perf_counter() - start)
    call = stopwatch.calibrate()
    if is_worker:
        # What the libraries have made is there to stay, and walking it would take most of each later collection.
        gc.freeze()
    return max(0.0, seconds[0] - seconds[1]), call
