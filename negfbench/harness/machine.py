"""What the machine is."""

import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_info

from ..host.cores import usable_cores
from . import allocator

# Of the vectors, in bits, on which each of its older x86 targets does its fused multiply-adds.
OPENBLAS_WIDTHS: dict[Any, int] = {
    **dict.fromkeys(("Katmai", "Prescott", "Core2", "Penryn", "Nehalem", "Sandybridge"), 128),
    **dict.fromkeys(("Haswell", "Zen"), 256),
}


def describe_machine() -> dict[str, Any]:
    libraries = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    # NumPy's copy comes first; SciPy may have loaded a second one.
    blas: dict[str, Any] = min(libraries, key=lambda pool: "numpy" not in pool["filepath"], default={})
    return {
        "host": platform.node(),
        "cpu": _cpu_fact("model name") or platform.processor() or platform.machine(),
        "cores": usable_cores(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
        "blas": " ".join(str(blas[key]) for key in ("internal_api", "version", "architecture") if key in blas),
        "allocator": allocator.policy(),
        "inputs": "fresh",
    } | ({"blas_is_narrow": True} if _is_narrow(blas) else {})


def _is_narrow(blas: Mapping[str, Any]) -> bool:
    """Whether OpenBLAS runs code for shorter vectors than the processor has, as OPENBLAS_CORETYPE can make it."""
    flags = set(_cpu_fact("flags").split())
    width = 512 if {"avx512f", "avx512vl"} <= flags else 256 if "avx2" in flags else 128
    return blas.get("internal_api") == "openblas" and OPENBLAS_WIDTHS.get(blas.get("architecture"), width) < width


def _cpu_fact(name: str) -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith(name):
            return line.partition(":")[2].strip()
    return ""
