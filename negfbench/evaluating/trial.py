"""Try a kernel from a file in a worker, before a run trusts it with this process."""

from ..errors import InputError
from ..model.interactions import Interaction
from ..registry.records import Kernel
from ..timing.failure import Failure
from ..timing.kernel_workload import KernelWorkload
from ..timing.plugin import plugin_of
from .race import worker_for

STACK = 2


def require_sound(kernel: Kernel, interaction: Interaction) -> None:
    workload = KernelWorkload(interaction, STACK)
    with worker_for(workload) as worker:
        try:
            worker.hold(workload.stopwatch, plugin_of("kernel", kernel))
        except Failure as failure:
            raise InputError(f"kernel {kernel.name} cannot be used here: {failure}") from None
