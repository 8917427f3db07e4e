"""What the machine is, and the most that it can do."""

import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from ..model.interactions import General, Interaction
from ..toolkit.threads import usable_cores

EXPONENTS = {"diagonal": 2, "symmetric": 4, "general": 5}
GEMM_SIZE = 1200
STREAM_BYTES = 2**27


def reference_flops(interaction: Interaction) -> float | None:
    """The flop count that defines the limit. None for a diagonal interaction, which memory limits."""
    if isinstance(interaction, General):
        factor = 18 if interaction.eightfold else 32 if np.iscomplexobj(interaction.v) else 24
        return factor * interaction.size**5
    return 4 * interaction.size**4 if interaction.kind == "symmetric" else None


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
    """The best DGEMM rate and memory bandwidth of several tries, so that no share of them is flattered."""
    a, b, c = np.random.default_rng(0).random((3, GEMM_SIZE, GEMM_SIZE))
    x, y = np.ones((2, STREAM_BYTES // 8))
    return {
        "gemm_flops_per_second": 2 * GEMM_SIZE**3 / _best_seconds(lambda: np.matmul(a, b, out=c)),
        "memory_bytes_per_second": 3 * STREAM_BYTES / _best_seconds(lambda: np.add(x, y, out=x)),
    }


def _best_seconds(call: Callable[[], object], tries: int = 5) -> float:
    seconds = []
    for _ in range(tries):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
