"""The most that the machine can do: its best DGEMM rate, and its memory bandwidth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .candidates import Candidate, by_name
from .forecast import Cost
from .quiet_core import QuietCore
from .runner import Runner
from .stopwatch import Sample, Stopwatch
from .turns import Sampling, time_in_turns
from .worker import Worker

GEMM_SIZES = (480, 960)
STREAM_ENTRIES = 2**24
SAMPLING = Sampling(seconds=0.06, most_seconds=0.2, patience=0.5)


@dataclass(frozen=True)
class _Operation:
    """A NumPy function of two arrays, as a call to time."""

    function: np.ufunc
    shape: tuple[int, ...]

    @property
    def cost(self) -> Cost:
        return Cost(self, 1, (1.0,))

    def trials(self) -> Iterator["_Operation"]:
        return iter(())

    def stopwatch(self, candidate: Candidate) -> Stopwatch:
        a, b, c = np.full((3, *self.shape), 1 / 3)
        return Stopwatch(lambda: self.function(a, b, out=c if self.function is np.matmul else a))


def measure_limits(worker: Worker, core: QuietCore, bandwidth: bool = False) -> dict[str, float]:
    """The DGEMM rate at the size where it is highest, and if asked the memory bandwidth."""
    runner = Runner(by_name("NumPy"), worker)

    def best(operation: _Operation) -> Sample:
        timing = time_in_turns({runner: operation}, SAMPLING, core)[runner]
        if timing.failure:
            raise OSError(f"cannot measure the machine's limits: {timing.failure}")
        return min(timing.samples)

    samples = {size: best(_Operation(np.matmul, (size, size))) for size in GEMM_SIZES}
    rate, reading = max((2 * size**3 / seconds, reading) for size, (seconds, reading) in samples.items())
    limits = {"gemm_flops_per_second": rate, "gemm_flops_per_yardstick": rate * reading}
    if bandwidth:
        limits["memory_bytes_per_second"] = 3 * 8 * STREAM_ENTRIES / best(_Operation(np.add, (STREAM_ENTRIES,))).seconds
    return limits
