"""What the machine is, and the most that it can do."""

import mmap
import platform
import timeit
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from ..model.interactions import General, Interaction
from ..toolkit.threads import usable_cores

EXPONENTS = {"diagonal": 2, "symmetric": 4, "general": 5}
GEMM_SIZES = (600, 840, 1200)
STREAM_BYTES = 2**27


def reference_flops(interaction: Interaction) -> float | None:
    """The flop count that defines the limit. None for a diagonal interaction, which memory limits."""
    if isinstance(interaction, General):
        factor = 18 if interaction.eightfold else 32 if np.iscomplexobj(interaction.v) else 24
        return factor * interaction.size**5
    return 4 * interaction.size**4 if interaction.kind == "symmetric" else None


@cache
def _touch_blas_buffers() -> None:
    """OpenBLAS runs small products a quarter slower until a large one has mapped the pages that it prefetches."""
    large = np.ones((600, 600))
    large @ large.copy()


class Yardstick:
    """A small fixed DGEMM that tells how fast the core runs right now.

    Clock boost and neighbours on a shared host move that speed by a fifth or more, for seconds at a time.
    """

    SIZE = 48

    def __init__(self) -> None:
        # Page-aligned, so that it reads the same in every process.
        self.operands = np.frombuffer(mmap.mmap(-1, 3 * 8 * self.SIZE**2)).reshape(3, self.SIZE, self.SIZE)
        self.operands[:] = 1.0
        _touch_blas_buffers()

    def __call__(self) -> float:
        a, b, c = self.operands
        return min(timeit.repeat(lambda: np.matmul(a, b, out=c), number=4, repeat=4))

    def around(self, timing: Callable[[], float]) -> tuple[float, float]:
        """A timing, and the mean of the readings just before and after it."""
        before, seconds = self(), timing()
        return seconds, (before + self()) / 2


def describe_machine() -> dict[str, Any]:
    libraries = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    # NumPy's copy comes first; SciPy may have loaded a second one.
    blas: dict[str, Any] = min(libraries, key=lambda pool: "numpy" not in pool["filepath"], default={})
    return {
        "host": platform.node(),
        "cpu": _cpu_name(),
        "cores": usable_cores(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
        "blas": " ".join(str(blas[key]) for key in ("internal_api", "version", "architecture") if key in blas),
    }


def measure_limits() -> dict[str, float]:
    """The DGEMM rate at the size where it is highest, and the memory bandwidth."""
    rates = [_gemm_rates(size) for size in GEMM_SIZES]
    x, y = np.ones((2, STREAM_BYTES // 8))
    stream_seconds = min(timeit.repeat(lambda: np.add(x, y, out=x), number=1, repeat=5))
    return {
        "gemm_flops_per_second": max(per_second for per_second, _ in rates),
        "gemm_flops_per_yardstick": max(per_yardstick for _, per_yardstick in rates),
        "memory_bytes_per_second": 3 * STREAM_BYTES / stream_seconds,
    }


def _gemm_rates(size: int) -> tuple[float, float]:
    a, b, c = np.random.default_rng(0).random((3, size, size))
    yardstick, timer, flops = Yardstick(), timeit.Timer(lambda: np.matmul(a, b, out=c)), 2 * size**3
    tries = [yardstick.around(lambda: timer.timeit(1)) for _ in range(7)]
    return flops / min(tries)[0], median(flops * reading / seconds for seconds, reading in tries)


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
