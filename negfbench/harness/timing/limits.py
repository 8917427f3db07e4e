"""The most that the processor or an accelerator can do: its best rate of matrix products, and its bandwidth."""

import math
import operator
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import DeviceFull
from ...host.devices import find_device
from ..candidates.finding import Candidate, by_name
from ..workers.worker import Worker
from .runner import Cost, Runner
from .stopwatch import Sample, Stopwatch
from .turns import Sampling, time_in_turns
from .yardstick import QuietCore

GEMM_SIZES = (480, 960)
# Bytes that are streamed through: from what fits in a core's own cache to what fits in none.
FOOTPRINTS = (2**18, 2**21, 2**24, 2**28)
MEMORY = "memory_bytes_per_second"
SAMPLING = Sampling(seconds=0.06, most_seconds=0.12, patience=0.25)
# An accelerator needs large products, and some time at work to reach its clock rate.
DEVICE_SIZES = (256, 512, 1024, 2048, 4096, 8192)
LONGEST_PRODUCT_SECONDS, SECONDS_PER_SIZE = 0.02, 0.1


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
        a, b = np.full((2, *self.shape), 1 / 3)
        out = np.empty_like(a) if self.function is np.matmul else a
        return _Stopwatch(lambda: self.function(a, b, out=out))


class _Stopwatch(Stopwatch):
    def least_cpu_seconds(self) -> float:
        """Return the least time that a call has had the core for, which leaves out its waiting."""
        seconds = []
        for _ in range(2):
            start = time.thread_time()
            self.call()
            seconds.append(time.thread_time() - start)
        return min(seconds) or math.inf


def measure_limits(worker: Worker, core: QuietCore, bandwidth: bool = False) -> dict[str, float]:
    """Measure the DGEMM rate at the size where it is highest, and if asked the bandwidths."""
    runner = Runner(by_name("NumPy"), worker)

    def best(operation: _Operation) -> Sample:
        timing = time_in_turns({runner: operation}, SAMPLING, core)[runner]
        if timing.failure:
            raise OSError(f"cannot measure the machine's limits: {timing.failure}")
        if operation.function is np.add:
            # A call of milliseconds is seldom left alone on a busy machine, and any kernel would then beat the limit.
            return min(timing.samples)._replace(
                seconds=min(min(timing.samples).seconds, worker.ask("least_cpu_seconds"))
            )
        return min(timing.samples)

    samples = {size: best(_Operation(np.matmul, (size, size))) for size in GEMM_SIZES}
    rate, reading = max((2 * size**3 / each.seconds, each.reading) for size, each in samples.items())
    limits = {"gemm_flops_per_second": rate, "gemm_flops_per_yardstick": rate * reading}
    if bandwidth:
        # a += b reads two arrays and writes one.
        rates = {size: 1.5 * size / best(_Operation(np.add, (size // 16,))).seconds for size in FOOTPRINTS}
        limits |= {_bandwidth_name(size): rate for size, rate in rates.items()}
    return limits


def device_limits(library: str, name: str, precision: str) -> dict[str, float]:
    """Measure the same on an accelerator, for numbers of this type. The sizes double until it is slow or full."""
    device, rng, rates, bandwidths = find_device(library, name), np.random.default_rng(0), [], []

    def least_seconds(function: Callable[..., Any], *arguments: Any) -> float:
        times: list[float] = []
        while len(times) < 2 or sum(times[1:]) < SECONDS_PER_SIZE:
            start = time.perf_counter()
            device.call(function, *arguments)
            times.append(time.perf_counter() - start)
        return min(times)

    with suppress(DeviceFull), device.selected():
        for size in DEVICE_SIZES:
            a, b = device.put([*rng.random((2, size, size)).astype(precision)])
            rates.append(2 * size**3 / (seconds := least_seconds(operator.matmul, a, b)))
            bandwidths.append(3 * size**2 * np.dtype(precision).itemsize / least_seconds(operator.add, a, b))
            if seconds > LONGEST_PRODUCT_SECONDS:
                break
    if not bandwidths:
        return {}
    return {"gemm_flops_per_second": max(rates), **dict.fromkeys(map(_bandwidth_name, FOOTPRINTS), max(bandwidths))}


def _bandwidth_name(footprint: int) -> str:
    return MEMORY if footprint == FOOTPRINTS[-1] else f"bytes_per_second_within_{footprint}"


def seconds_to_stream(size_bytes: float, limits: Mapping[str, float]) -> float | None:
    """Return the time to stream these bytes at the best rate for their size, as they may stay cached between calls."""
    below = max((size for size in FOOTPRINTS if size <= size_bytes), default=FOOTPRINTS[0])
    if _bandwidth_name(below) not in limits:
        return None
    return size_bytes / max(limits.get(_bandwidth_name(size), 0.0) for size in FOOTPRINTS if size >= below)
