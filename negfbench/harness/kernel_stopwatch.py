"""Time a kernel: its set-up, its first call and its memory, beside the calls themselves."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from .failure import Failure
from .memory import counting_kept, kept_bytes, peak_bytes
from .stopwatch import Stopwatch

# A second long call would say no more than the first.
LONG_FIRST_CALL_SECONDS = 0.02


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

    def calibrate(self) -> float:
        return self.first_seconds if self.first_seconds > LONG_FIRST_CALL_SECONDS else super().calibrate()

    def finish(self) -> dict[str, Any]:
        return {
            "approximate": self.prepared.approximate,
            "options": dict(self.prepared.options),
            "detail": self.prepared.note,
            "handed_on": bool(self.prepared.note),
            "error": max(self.error, self._verified_error()),
            # A kernel may put off part of its set-up until the first call.
            "setup_seconds": self.factory_seconds + max(0.0, self.first_seconds - 2 * self.seconds),
            "flops": self.flops(),
        }

    def peak_bytes(self) -> int:
        """What a second set-up keeps plus what a call borrows, beyond input and output."""
        return peak_bytes(lambda: self.prepare().call(), self.seconds) + kept_bytes[self.name]
