"""Time one kernel on one workload. This runs inside a worker."""

import gc
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from ..model.samples import sample_interaction, sample_matrices
from ..registry.records import Kernel
from ..running.sigma import SelfEnergy
from ..running.verification import Workload, WrongResult
from .machine import Yardstick
from .worker import Failure

SAMPLE_SECONDS = 0.01


class Stopwatch:
    """Samples of a call, each repeated often enough to dwarf the clock's resolution."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call
        self.repeats = 1
        self.yardstick = Yardstick()
        self.wall = self.cpu = 0.0
        self.result: Any = None

    def calibrate(self) -> float:
        while (seconds := self._time()) * self.repeats < SAMPLE_SECONDS:
            self.repeats = max(self.repeats + 1, int(1.2 * SAMPLE_SECONDS / max(seconds, 1e-8)))
        return seconds

    def sample(self) -> tuple[float, float]:
        """Seconds per call, and the yardstick's reading."""
        if self.repeats > 1:
            # The other kernels have had the caches since the last sample.
            self.result = self.call()
        return self.yardstick.around(self._time)

    def _time(self) -> float:
        call = self.call
        self.result = None
        gc.disable()
        cpu, start = time.process_time(), time.perf_counter()
        for _ in range(self.repeats - 1):
            call()
        self.result = call()
        seconds = time.perf_counter() - start
        self.cpu += time.process_time() - cpu
        self.wall += seconds
        gc.enable()
        return seconds / self.repeats


def multiply_stopwatch(workload: Workload) -> Stopwatch:
    """One pass over G, Ḡ and the result, which is the least that any kernel must do."""
    return Stopwatch(lambda: np.multiply(workload.G, workload.Gbar))


class KernelStopwatch(Stopwatch):
    def __init__(self, kernel: Kernel, workload: Workload, threads: int) -> None:
        self.kernel, self.workload, self.threads = kernel, workload, threads
        self.inputs = G, Gbar = workload.G.copy(), workload.Gbar.copy()
        start = time.perf_counter()
        sigma = SelfEnergy(kernel, workload.interaction)
        self.factory_seconds = time.perf_counter() - start
        super().__init__(lambda: sigma(G, Gbar))
        self.first_seconds = self._time()
        self.error = self._verify()

    def finish(self, median: float) -> dict[str, Any]:
        """Verify the last timed result too, and report all but the samples."""
        error = max(self.error, self._verify())
        self._check_threads()
        interaction = self.workload.interaction
        return {
            "error": error,
            # A kernel may put off part of its set-up until the first call.
            "setup_seconds": self.factory_seconds + max(0.0, self.first_seconds - 2 * median),
            "flops": float(self.kernel.flops(interaction)) if self.kernel.flops else None,
            "peak_bytes": self._peak_bytes(),
        }

    def _verify(self) -> float:
        try:
            return self.workload.require_correct(self.result, self.inputs, self.kernel.tolerance)
        except WrongResult as error:
            raise Failure("wrong", str(error)) from None

    def _check_threads(self) -> None:
        pools = {pool["internal_api"]: pool["num_threads"] for pool in threadpool_info()}
        if "numba" in sys.modules:
            pools["numba"] = sys.modules["numba"].config.NUMBA_NUM_THREADS
        for name, count in pools.items():
            if count > self.threads:
                raise Failure("error", f"{name} was set to {count} threads, not the {self.threads} asked for")
        if self.cpu > (self.threads + 0.5) * self.wall:
            raise Failure("error", f"it kept {self.cpu / self.wall:.1f} cores busy, not {self.threads}")

    def _peak_bytes(self) -> int:
        """What set-up keeps plus what a call borrows, beyond input and output."""
        self.call, self.result = lambda: None, None
        gc.collect()
        tracemalloc.start()
        try:
            sigma = SelfEnergy(self.kernel, self.workload.interaction)
            result = sigma(*self.inputs)
            return max(0, tracemalloc.get_traced_memory()[1] - result.nbytes)
        finally:
            tracemalloc.stop()


def pilot(kernel: Kernel, family: str, size: int) -> tuple[float, float]:
    """Seconds for a first set-up and call, which pay for imports and compiling, and for one more call."""
    interaction = sample_interaction(family, size)
    G, Gbar = sample_matrices(2, size, np.random.default_rng(0))
    start = time.perf_counter()
    sigma = SelfEnergy(kernel, interaction)
    sigma(G, Gbar)
    middle = time.perf_counter()
    sigma(G, Gbar)
    return middle - start, time.perf_counter() - middle
