"""What asv suites are built from: the workloads, verification and allocator policy of `negfbench bench`.

The names in `__all__` are public. They are meant for asv's processes, whose allocator they change.
"""

from .asv_classes import asv_suites
from .sigma import KernelBenchmark, steady_times

__all__ = ["KernelBenchmark", "asv_suites", "steady_times"]
