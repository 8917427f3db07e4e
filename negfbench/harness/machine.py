"""What the machine is."""

import platform
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_info

from ..host.cores import usable_cores
from . import allocator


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
        "allocator": allocator.policy(),
    }


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
