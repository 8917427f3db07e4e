"""Time a call, in the runner's process."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any, NamedTuple

import psutil
from threadpoolctl import threadpool_info

from ..display import counted
from .allocator import shuffle_heap
from .failure import Failure
from .yardstick import read_probe, read_yardstick, seconds_waited

# A sample is the best of several loops. A loop is long against the clock's resolution, and a sample short against the
# spells in which a core is disturbed.
LOOP_SECONDS = 3e-4
SAMPLE_SECONDS = 1.5e-3
# The other runners have had the caches since the last turn. Only a long call refills them at little cost.
TWO_LOOPS_BELOW_SECONDS = 5e-3
SECONDS_BETWEEN_READINGS = 0.02
REPEATED_SECONDS = 0.1
UNSHARED = 0.97
COLD_FACTOR, COLD_SECONDS = 4, 1e-3


class Sample(NamedTuple):
    seconds: float
    """Per call."""
    reading: float
    """The yardstick around it, lengthened by the share of time in which another process had the core."""
    probe: float
    """The same of the probe, which says whether the core was quiet."""


class Stopwatch:
    may_keep_a_pool = True
    """Whether more threads than were asked for are let pass, if they can be held to that many cores."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call
        self.result: Any = None
        self._padding: object = None
        self.repeats = 1
        self.seconds = self.first_estimate = 0.0
        self._readings: list[tuple[float, float]] = []
        self._calls: list[float] = []
        self._is_sampling = self._is_sharing = False
        self._paused = self._last_reading = self._wall = self._cpu = self._own_cpu = self._busiest = 0.0

    def refresh(self) -> None:
        """Before each call, off the clock: give it inputs that it has not seen, so that remembering gains nothing."""

    def calibrate(self, forecast: float = 0.0) -> float:
        """Choose the calls per loop, and return a first estimate of the seconds per call."""
        self.repeats = max(1, int(LOOP_SECONDS / max(self._best_loop(), 1e-8)))
        seconds = self._best_loop() if self.repeats > 1 else self.seconds
        # Samples are taken on one core, where extra threads might not show.
        self._busiest = self._cpu / self._wall if self._wall > 2 * SAMPLE_SECONDS else 0.0
        return seconds

    def estimate(self) -> float:
        return self.first_estimate

    def begin_turn(self) -> None:
        if not self._is_sampling:
            self._is_sampling, self._wall, self._cpu, self._own_cpu = True, 0.0, 0.0, 0.0
        if 0 < self.seconds < TWO_LOOPS_BELOW_SECONDS:
            # Each turn has the result and the temporaries in other places. The first loop pays for the move.
            self.result = self._padding = None
            self._padding = shuffle_heap()

    def sample(self) -> tuple[Sample, list[float]]:
        """With the time of each of its calls, unless another process had the core meanwhile."""
        self.begin_turn()
        self._readings, self._calls = [read_both()], []
        waited, start = seconds_waited(), time.perf_counter()
        seconds = self._best_loop()
        own_share = 1 - (seconds_waited() - waited) / (time.perf_counter() - start)
        readings = zip(*self._readings, read_both(), strict=True)
        sample = Sample(seconds, *(fmean(each) / max(own_share, 0.01) for each in readings))
        if self._calls[0] < COLD_FACTOR * seconds + COLD_SECONDS:
            # The first call of a turn finds the caches cold, which would look like a burst.
            self._calls[0] = min(self._calls)
        return sample, self._calls if own_share > UNSHARED else []

    def sample_while_sharing(self, seconds: float) -> Sample:
        """Calls for that long, without the time in which another process had the core. There is no reading."""
        self._is_sampling, self._wall, self._cpu, self._own_cpu, self._is_sharing = True, 0.0, 0.0, 0.0, True
        loops: list[float] = []
        while sum(loops) < seconds:
            waited = seconds_waited()
            loops.append(self.time() - (seconds_waited() - waited) / self.repeats)
        self._is_sharing = False
        return Sample(fmean(loops), math.nan, math.nan)

    def _best_loop(self) -> float:
        loops = [self.time()]
        fewest = 2 if loops[0] < TWO_LOOPS_BELOW_SECONDS else 1
        while len(loops) < fewest or sum(loops) * self.repeats < SAMPLE_SECONDS:
            loops.append(self.time())
        self.seconds = min(loops)
        return self.seconds

    def time(self) -> float:
        """One loop. Returns its seconds per call."""
        call, refresh, clock, times = self.call, self.refresh, time.perf_counter, []
        with self.counting_cores():
            for _ in range(self.repeats):
                self.result, self._paused = None, 0.0
                refresh()
                self._last_reading = start = clock()
                self.result = call()
                times.append(clock() - start - self._paused)
        self._calls += times
        self.seconds = sum(times) / self.repeats
        return self.seconds

    @contextmanager
    def counting_cores(self) -> Iterator[None]:
        """Add up the block's time on the clock and on the cores, which shows how many threads were at work."""
        # Reading the CPU time can take longer than a call, so the wall time set against it includes that.
        wall, cpu, own_cpu = time.perf_counter(), time.process_time(), time.thread_time()
        yield
        self._own_cpu += time.thread_time() - own_cpu
        self._cpu += time.process_time() - cpu
        self._wall += time.perf_counter() - wall

    def pause(self, *_: object) -> None:
        """For a long call to call as it goes: the yardstick is read now and then, off the clock."""
        if (now := time.perf_counter()) - self._last_reading > SECONDS_BETWEEN_READINGS and not self._is_sharing:
            self._readings.append(read_both())
            self._last_reading = time.perf_counter()
            self._paused += self._last_reading - now

    def finish(self) -> dict[str, Any]:
        """Verify the last timed result, and report what is known besides the time."""
        return {}

    def repeat(self) -> None:
        """Keep calling for a while, to be watched."""
        end = time.monotonic() + REPEATED_SECONDS
        while time.monotonic() < end:
            self.refresh()
            self.call()

    def keeps_a_pool(self, threads: int) -> bool:
        """Whether the process has threads that none of the libraries which we can limit explains."""
        return self.may_keep_a_pool and psutil.Process().num_threads() > 1 + threads * len(_pools())

    def require_threads(self, threads: int, is_confined: bool = False) -> bool:
        """Returns whether other threads did more of the work than `threads` of them would explain.

        `is_confined` says that all threads of the process shared that many cores while it took its turns.
        """
        for name, count in _pools():
            if count > threads:
                raise Failure("error", f"{name} was set to {count} threads, not the {threads} asked for")
        is_excused = is_confined and self.may_keep_a_pool
        if (busy := max(0.0 if is_excused else self._busiest, self._cpu / self._wall)) > threads + 0.5:
            raise Failure("error", f"it kept {busy:.1f} cores busy, but was given {counted(threads, 'thread')}")
        return not is_excused and self._cpu > (threads + 0.25) * self._own_cpu


def read_both() -> tuple[float, float]:
    return read_yardstick(), read_probe()


def _pools() -> list[tuple[str, int]]:
    pools = [(pool["internal_api"], pool["num_threads"]) for pool in threadpool_info()]
    if "numba" in sys.modules:
        pools.append(("numba", sys.modules["numba"].config.NUMBA_NUM_THREADS))
    return pools
