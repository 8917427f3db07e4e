"""Time a kernel: its set-up, its first call and its memory, beside the calls themselves."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from .failure import Failure
from .memory import counting_kept, kept_bytes, leaked_bytes, peak_bytes
from .stopwatch import Stopwatch

# One call of this length is a good enough estimate.
ONE_CALL_SECONDS = 0.02
MOST_DOUBTED_CALLS = 3
LONGEST_WATCHED_SECONDS = 0.2
# So many calls miss a kernel that is wrong once in a hundred with the chance 4e-5. Longer calls get fewer.
VERIFIED_CALLS, QUICK_CALL_SECONDS, VERIFYING_SECONDS = 1000, 2e-3, 0.25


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
    """Not empty if it hands its work to another kernel."""
    is_native: bool


class KernelStopwatch(Stopwatch, ABC):
    """The first and the last result are verified."""

    def __init__(self, name: str, result_bytes: int) -> None:
        self.name = name
        start = time.perf_counter()
        self.prepared = self.prepare()
        self.factory_seconds = time.perf_counter() - start
        super().__init__(self.prepared.call)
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
        """Relative. Raises Failure if the kernel has broken its contract in another way."""

    @abstractmethod
    def flops(self) -> float | None:
        """For one result."""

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

    def verify_calls(self, count: int) -> None:
        """Make and verify further calls, since a race may spoil one in a hundred. Raises Failure."""
        for _ in range(count):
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
        }

    def _put_off_again(self) -> float:
        """By a second set-up. What only the first one took was spent on compiling for this shape."""
        call = self.prepare().call
        self.refresh()
        start = time.perf_counter()
        call()
        return max(0.0, time.perf_counter() - start - 2 * self.seconds)

    def memory(self) -> dict[str, int]:
        """A long call is not repeated to look for a leak."""
        leaked = leaked_bytes(self.refresh, self.call) if self.seconds < LONGEST_WATCHED_SECONDS else 0
        return {"leaked_bytes": leaked, "peak_bytes": self.peak_bytes()}

    def peak_bytes(self) -> int:
        """What a second set-up keeps plus what a call borrows, beyond input and output."""
        self.refresh()
        return peak_bytes(lambda: self.prepare().call(), self.seconds) + kept_bytes[self.name]
