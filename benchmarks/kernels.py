"""Time, memory and scaling of every kernel."""

import math
from typing import Any

from negfbench_harness.harness.results.cells import power_law
from negfbench_harness.tracking import steady_times

from .working_tree import SIGMA_KERNELS

# On seeded integrals, this one hands its work to gemm.
KERNELS = [name for name in SIGMA_KERNELS if name != "sparse"]
KINDS = ["diagonal", "symmetric", "general"]
SIZES = [8, 16, 24, 32]


class _Swept:
    """asv runs this `setup_cache` once, for all classes that inherit it."""

    timeout = 1800

    def setup_cache(self) -> Any:
        return steady_times(KERNELS, KINDS, SIZES)


class Steady(_Swept):
    """The seconds are those of the machine as it ran the first commit."""

    params = (KERNELS, KINDS, SIZES)
    param_names = ("kernel", "interaction", "N_b")
    version = "1"

    def track_relative(self, times: Any, kernel: str, kind: str, size: int) -> Any:
        return times[kernel, kind, size].relative()

    def track_seconds(self, times: Any, kernel: str, kind: str, size: int) -> Any:
        return times[kernel, kind, size].seconds()

    track_relative.unit = "yardsticks"  # type: ignore[attr-defined]
    track_seconds.unit = "seconds"  # type: ignore[attr-defined]


class Scaling(_Swept):
    params = (KERNELS, KINDS)
    param_names = ("kernel", "interaction")
    version = "2"
    unit = "exponent"

    def track_exponent(self, times: Any, kernel: str, kind: str) -> float:
        # A fixed range keeps the value comparable, so a kernel that is too slow for it has none.
        seconds = [times[kernel, kind, size].seconds() for size in SIZES[1:]]
        return float(power_law(SIZES[1:], seconds)[0])


class Hydrogen:
    """On real integrals. An approximate kernel can gain time by losing accuracy, so both are tracked."""

    params = (["gemm", "gemm:precision=single", "sparse:threshold=1e-3"], ["hydrogen"], [32])
    param_names = ("kernel", "case", "N_b")
    version = "1"
    timeout = 1800

    def setup_cache(self) -> Any:
        return steady_times(*self.params)

    def track_relative(self, times: Any, kernel: str, case: str, size: int) -> Any:
        return times[kernel, case, size].relative()

    def track_error(self, times: Any, kernel: str, case: str, size: int) -> Any:
        return times[kernel, case, size].error() if ":" in kernel else math.nan

    track_relative.unit = "yardsticks"  # type: ignore[attr-defined]
    track_error.unit = "relative error"  # type: ignore[attr-defined]


class Memory(_Swept):
    params = (KERNELS, KINDS, [8, 32])
    param_names = ("kernel", "interaction", "N_b")
    version = "2"
    unit = "bytes"

    def track_kernel_bytes(self, times: Any, kernel: str, kind: str, size: int) -> Any:
        """The kernel's own peak. `peakmem_` would mostly measure the libraries that it imports."""
        return times[kernel, kind, size].peak_bytes()
