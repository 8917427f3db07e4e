"""What asv suites are built from: the workloads, verification and allocator policy of `negfbench bench`.

The names in `__all__` are public. They are meant for asv's processes.
"""

from .asv_classes import asv_suites
from .sigma import steady_times

__all__ = ["asv_suites", "steady_times"]
