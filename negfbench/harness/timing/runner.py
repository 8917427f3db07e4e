"""A candidate with the process that runs it, and the forecast that spares it a call which would take too long."""

import gc
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from threading import Thread
from typing import NamedTuple, Protocol

from ...host.ranks import usable_cores
from ..candidates.finding import Candidate, timed_package
from ..candidates.proof import require_own_code, vouch_for
from ..workers.messages import Failure
from ..workers.worker import ThisProcess, Worker
from .stopwatch import Stopwatch

# Two noisy times at nearly one size could give any power.
STEEPEST_POWER = 8

TIMEOUTS_BEFORE_GIVING_UP = 2


class Cost(NamedTuple):
    series: Hashable
    """Only calls of one series say anything about one another."""
    extent: int
    """What grows along the series: a size, or a count of steps."""
    measures: tuple[float, ...]
    """Time is taken to grow like the one of these that grows fastest. With none, it goes on growing as it has."""


class Forecast:
    """A forecast of a call's time from smaller ones. Those run at a lower flop rate, so it errs on the long side."""

    def __init__(self) -> None:
        self._known: dict[Hashable, dict[Cost, float]] = defaultdict(dict)
        self._seen_once: set[Cost] = set()

    def note(self, cost: Cost, seconds: float, is_one_call: bool = False) -> None:
        known = self._known[cost.series]
        if is_one_call and cost not in known:
            self._seen_once.add(cost)
        else:
            self._seen_once.discard(cost)
        known[cost] = min(seconds, known.get(cost, seconds))

    def knows(self, cost: Cost, beyond: int) -> bool:
        """Tell whether a time is known for an extent from `beyond` to that of `cost`."""
        return any(beyond <= other.extent <= cost.extent for other in self._known[cost.series])

    def seconds(self, cost: Cost) -> float:
        """Forecast a call's seconds from the largest known extent that is not beyond it, or return 0 without one."""
        known = self._known[cost.series]
        nearest = max((other.extent for other in known if other.extent <= cost.extent), default=None)
        if nearest is not None and not cost.measures:
            return _extrapolated({other.extent: seconds for other, seconds in known.items()}, nearest, cost.extent)
        extents = [nearest]
        if any(other.extent == nearest and other in self._seen_once for other in known):
            # One call may have been held up, so the extent before it has a say too.
            extents.append(max((other.extent for other in known if other.extent < (nearest or 0)), default=None))
        guesses = [
            seconds * max(ours / theirs for ours, theirs in zip(cost.measures, other.measures, strict=True))
            for other, seconds in known.items()
            if other.extent in extents
        ]
        return min(guesses, default=0.0)


def _extrapolated(seconds: Mapping[int, float], nearest: int, extent: int) -> float:
    """Return the seconds at `extent`, by the power law through the nearest time and the one before it."""
    before = max((other for other in seconds if other < nearest), default=None)
    if before is None:
        return seconds[nearest]
    power = math.log(seconds[nearest] / seconds[before]) / math.log(nearest / before)
    return float(seconds[nearest] * (extent / nearest) ** min(max(power, 0.0), STEEPEST_POWER))


class Call(Protocol):
    @property
    def cost(self) -> Cost: ...

    def trials(self) -> Iterator["Call"]:
        """Yield smaller calls of the same series, smallest first."""

    def stopwatch(self, candidate: Candidate) -> Stopwatch:
        """Set the candidate up on this call, in the runner's process."""


class Runner:
    def __init__(
        self, candidate: Candidate, worker: Worker | ThisProcess, fault: Callable[[], Failure | None] = lambda: None
    ) -> None:
        self.candidate, self.label, self.worker = candidate, candidate.label, worker
        self.fault = fault
        """A function that returns the first check that it fails, which keeps it from being timed."""
        self.forecast = Forecast()
        self.compile_seconds: dict[Hashable, float] = {}
        """The seconds that only the first use in a process costs, by series."""
        self.timeouts: Counter[Hashable] = Counter()
        self.loaded = set(candidate.loaded)
        """The files that its processes have loaded."""
        self.verified: dict[str, float] = {}
        """The largest error of the many calls that were verified once, by workload."""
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
        """Forecast the seconds per call, from trials at doubling sizes that stop before one would pass `limit`."""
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
    """Return the seconds that only the first set-up and call take, and the seconds per call."""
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
