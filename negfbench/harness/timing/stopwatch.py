"""Time a call in the runner's process, and for a kernel also its set-up, its first call and its memory."""

import cProfile
import math
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import count
from statistics import fmean
from typing import Any, NamedTuple

import psutil
from threadpoolctl import threadpool_info

from ...display import counted
from ...host.devices import Device
from ...registry.on_device import OnDevice
from ..workers.allocator import allocated_bytes, counting_kept, kept_bytes, leaked_bytes, peak_bytes, shuffle_heap
from ..workers.messages import Failure
from .yardstick import read_probe, read_yardstick, seconds_waited

# A sample is the best of several loops. A loop is long against the clock's resolution, and a sample short against the
# spells in which a core is disturbed.
LOOP_SECONDS = 3e-4
SAMPLE_SECONDS = 1.5e-3
# With the work between the calls, such as copies to a device, either may take so many times as long.
OFF_THE_CLOCK = 10
# The other runners have had the caches since the last turn. Only a long call refills them at little cost.
TWO_LOOPS_BELOW_SECONDS = 5e-3
SECONDS_BETWEEN_READINGS = 0.02
REPEATED_SECONDS = 0.1
UNSHARED = 0.97
TICK_SECONDS = 0.01
COLD_FACTOR, COLD_SECONDS = 4, 1e-3

# One call of this length is a good enough estimate.
ONE_CALL_SECONDS = 0.02
MOST_DOUBTED_CALLS = 3
LONGEST_WATCHED_SECONDS = 0.2
# So many calls miss a kernel that is wrong once in a hundred with the chance 4e-5. Longer calls get fewer.
VERIFIED_CALLS, QUICK_CALL_SECONDS, VERIFYING_SECONDS = 1000, 2e-3, 0.25


class Sample(NamedTuple):
    seconds: float
    """The time per call."""
    reading: float
    """The yardstick around it, lengthened by the share of time in which another process had the core."""
    probe: float
    """The probe, lengthened in the same way, which says whether the core was quiet."""


def timed_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function. A sampler knows the timed call by this frame."""
    return function(*arguments)


class Stopwatch:
    may_keep_a_pool = True
    """Whether more threads than were asked for are let pass, if they can be held to that many cores."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call
        self.result: Any = None
        self._padding: object = None
        self.repeats = 1
        self.seconds = self.first_estimate = 0.0
        self._cycle = math.inf
        """The least seconds from one call to the next."""
        self._readings: list[tuple[float, float]] = []
        self._calls: list[float] = []
        self._is_sampling = self._is_sharing = False
        self._paused = self._last_reading = self._wall = self._cpu = self._own_cpu = 0.0
        self._unseated = 0.0, 0.0

    def refresh(self) -> None:
        """Give the next call inputs that it has not seen, off the clock, so that remembering gains nothing."""

    def calibrate(self, forecast: float = 0.0) -> float:
        """Choose the calls per loop, and return a first estimate of the seconds per call."""
        self.repeats = max(1, int(LOOP_SECONDS / max(self._best_loop(), self._cycle / OFF_THE_CLOCK, 1e-8)))
        seconds = self._best_loop() if self.repeats > 1 else self.seconds
        # Samples are taken on one core, where extra threads might not show.
        self._unseated = self._cpu, self._wall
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
        """Take a sample, and return it with each call's time, unless another process had the core meanwhile."""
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
        """Call for that long, and leave out the time in which another process had the core. There is no reading."""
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
        while len(loops) < fewest or self._length(loops) * self.repeats < SAMPLE_SECONDS:
            loops.append(self.time())
        self.seconds = min(loops)
        return self.seconds

    def _length(self, loops: list[float]) -> float:
        return max(sum(loops), len(loops) * self._cycle / OFF_THE_CLOCK)

    def time(self) -> float:
        """Time one loop, and return its seconds per call."""
        call, refresh, clock, times = self.call, self.refresh, time.perf_counter, []
        with self.counting_cores():
            began = clock()
            for _ in range(self.repeats):
                self.result, self._paused = None, 0.0
                refresh()
                self._last_reading = start = clock()
                self.result = call()
                times.append(clock() - start - self._paused)
            self._cycle = min(self._cycle, (clock() - began) / self.repeats)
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
        """Read the yardstick now and then, off the clock. A long call calls this as it goes."""
        if (now := time.perf_counter()) - self._last_reading > SECONDS_BETWEEN_READINGS and not self._is_sharing:
            self._readings.append(read_both())
            self._last_reading = time.perf_counter()
            self._paused += self._last_reading - now

    def finish(self) -> dict[str, Any]:
        """Verify the last timed result, and report what is known besides the time."""
        return {}

    def repeat(
        self, seconds: float = REPEATED_SECONDS, draws: Sequence[Any] = (), run: Callable[..., Any] = timed_call
    ) -> int:
        """Keep calling for a while, to be watched or sampled, and return how often. Calls go round any `draws`."""
        end, self._is_sharing = time.monotonic() + seconds, True
        for calls in count(1):
            function, arguments = self.next_call(draws[calls % len(draws)] if draws else None)
            self.result = None
            self.result = run(function, *arguments)
            if time.monotonic() > end:
                break
        self._is_sharing = False
        return calls

    def next_call(self, draw: Any) -> tuple[Callable[..., Any], Sequence[Any]]:
        """Return a function and its arguments, whose call is all that would be timed."""
        self.refresh()
        return self.call, ()

    def python_profile(self, seconds: float, draws: Sequence[Any]) -> dict[Any, Any]:
        profiler = cProfile.Profile()
        self.repeat(seconds, draws, profiler.runcall)
        profiler.create_stats()
        return profiler.stats

    def keeps_a_pool(self, threads: int) -> bool:
        """Tell whether the process has threads that none of the libraries which we can limit explains."""
        return self.may_keep_a_pool and psutil.Process().num_threads() > 1 + threads * len(_pools())

    def require_threads(self, threads: int, is_confined: bool = False) -> bool:
        """Raise Failure for too many threads. Return whether others did more work than `threads` would explain.

        `is_confined` says that all threads of the process shared that many cores while it took its turns.
        """
        for name, its_threads in _pools():
            if its_threads > threads:
                raise Failure("error", f"{name} was set to {its_threads} threads, not the {threads} asked for")
        is_excused = is_confined and self.may_keep_a_pool
        spells = [
            (self._cpu, self._wall),
            *[self._unseated] * (not is_excused and self._unseated[1] > 2 * SAMPLE_SECONDS),
        ]
        # The time of a thread that is running is booked only at the system's ticks, and may be from before the spell.
        if (busy := max((cpu - (threads - 1) * TICK_SECONDS) / wall for cpu, wall in spells)) > threads + 0.5:
            raise Failure("error", f"it kept {busy:.1f} cores busy, but was given {counted(threads, 'thread')}")
        return not is_excused and self._cpu > (threads + 0.25) * self._own_cpu


def read_both() -> tuple[float, float]:
    return read_yardstick(), read_probe()


def _pools() -> list[tuple[str, int]]:
    pools = [(pool["internal_api"], pool["num_threads"]) for pool in threadpool_info()]
    if "numba" in sys.modules:
        pools.append(("numba", sys.modules["numba"].config.NUMBA_NUM_THREADS))
    return pools


def calls_to_verify(seconds: float) -> int:
    """Return how many further calls of this length are verified."""
    return VERIFIED_CALLS if seconds < QUICK_CALL_SECONDS else int(VERIFYING_SECONDS / seconds)


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """A kernel whose factory has run."""

    call: Callable[[], Any]
    tolerance: float
    approximate: bool
    options: Mapping[str, Any]
    note: str
    """A note, which is not empty if it hands its work to another kernel."""
    is_native: bool
    on_device: OnDevice | None = None
    """The kernel as it works in another library's arrays. `call` then takes the stopwatch's `moved` inputs."""


class KernelStopwatch(Stopwatch, ABC):
    """A stopwatch for a kernel, which verifies the first and the last result."""

    inputs: Sequence[Any]
    """The arguments of the next call, as NumPy's arrays."""

    def __init__(self, name: str, result_bytes: int) -> None:
        self.name, self.result_bytes = name, result_bytes
        self.moved: Sequence[Any] = ()
        start = time.perf_counter()
        self.prepared = self.prepare()
        self.factory_seconds = time.perf_counter() - start
        super().__init__(self.prepared.call)
        self.device: Device | None = self.prepared.on_device.device if self.prepared.on_device else None
        if self.device:
            self.device.is_timed = True
        # Whoever wrote the loops can also say how many threads they get.
        self.may_keep_a_pool = not self.prepared.is_native
        with counting_kept(name, result_bytes) if self.prepared.is_native else nullcontext():
            self.first_seconds = self.time()
        self.error = self._verified_error()

    @abstractmethod
    def prepare(self) -> Prepared:
        """Run the factory."""

    @abstractmethod
    def error_of_result(self) -> float:
        """Return the result's relative error. Raise Failure if the kernel has broken its contract in another way."""

    @abstractmethod
    def flops(self) -> float | None:
        """Return the flops that one result takes, or None if they are not known."""

    def move_inputs(self) -> None:
        """Put the inputs on the kernel's device, if it has one, before the clock starts."""
        if self.prepared.on_device:
            self.moved = ()
            self.moved = self.prepared.on_device.put(self.inputs)

    @contextmanager
    def counting_cores(self) -> Iterator[None]:
        with super().counting_cores(), self.device.selected() if self.device else nullcontext():
            yield

    def _verified_error(self) -> float:
        error, allowed = self.error_of_result(), self.prepared.tolerance
        if not error <= allowed or error == math.inf:
            hint = "`negfbench check` may name the slip"
            raise Failure("wrong", f"relative error {error:.1e}, allowed {allowed:g}; {hint}")
        return error

    def calibrate(self, forecast: float = 0.0) -> float:
        """A long call is believed only if it was foreseen or comes again, as it may have compiled or been held up."""
        seconds, expected = self.first_seconds, forecast
        for _ in range(MOST_DOUBTED_CALLS):
            if seconds <= ONE_CALL_SECONDS:
                return min(seconds, super().calibrate())
            if seconds < 2 * expected:
                break
            latest = self.time()
            # Only two readings that are alike confirm each other.
            seconds, expected = min(seconds, latest), latest if latest > seconds / 2 else 0.0
        return seconds

    def verify_calls(self, calls: int) -> None:
        """Make and verify further calls, since a race may spoil one in a hundred. Raises Failure."""
        for _ in range(calls):
            self.refresh()
            self.result = self.call()
            self._verified_error()

    def finish(self) -> dict[str, Any]:
        error = max(self.error, self._verified_error())
        # A kernel may put off part of its set-up until the first call.
        put_off = max(0.0, self.first_seconds - 2 * self.seconds)
        compiling = max(0.0, put_off - self._put_off_again()) if put_off > ONE_CALL_SECONDS else 0.0
        return {
            "approximate": self.prepared.approximate,
            "options": dict(self.prepared.options),
            "detail": self.prepared.note,
            "handed_on": bool(self.prepared.note),
            "error": error,
            "setup_seconds": self.factory_seconds + put_off - compiling,
            "compile_seconds": compiling,
            "flops": self.flops(),
        } | self._facts_of_device()

    def _facts_of_device(self) -> dict[str, Any]:
        if not (on_device := self.prepared.on_device):
            return {}
        result = self.call() if self.result is None else self.result
        return on_device.device.facts() | {"transfer_seconds": on_device.transfer_seconds(self.inputs, result)}

    def _put_off_again(self) -> float:
        """Return the time that a second set-up puts off. What only the first took went on compiling for this shape."""
        call = self.prepare().call
        self.refresh()
        start = time.perf_counter()
        call()
        return max(0.0, time.perf_counter() - start - 2 * self.seconds)

    def memory(self) -> dict[str, int | None]:
        """Return the leaked and the peak bytes. A long call is not repeated to look for a leak."""
        allocated = self.device.allocated_bytes if self.device and self.device.has_own_memory else allocated_bytes
        leaked = leaked_bytes(self.refresh, self.call, allocated) if self.seconds < LONGEST_WATCHED_SECONDS else 0
        return {"leaked_bytes": leaked, "peak_bytes": self.peak_bytes()}

    def peak_bytes(self) -> int | None:
        """Return what a second set-up keeps plus what a call borrows, beyond input and output."""
        self.refresh()
        if self.device and self.device.has_own_memory:
            peak = self.device.peak_bytes(lambda: self.prepare().call())
        else:
            peak = peak_bytes(lambda: self.prepare().call(), self.seconds)
        return None if peak is None else max(0, peak - self.result_bytes) + kept_bytes[self.name]
