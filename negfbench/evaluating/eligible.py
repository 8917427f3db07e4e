"""Which of the installed kernels may be used."""

from collections.abc import Sequence

from ..errors import InputError
from ..inputs.kernel_files import find_kernel
from ..registry.loading import kernels
from ..registry.records import SECOND_BORN, Kernel

BASELINE_KERNEL = "einsum"
DEFAULT_KERNEL = "gemm"


def second_born_kernels(names: Sequence[str] | None = None) -> list[Kernel]:
    """The named kernels, or all that compute second Born."""
    if names is None:
        return [kernel for kernel in kernels().values() if kernel.diagram == SECOND_BORN]
    chosen = [find_kernel(name) for name in dict.fromkeys(names)]
    for kernel in chosen:
        if kernel.diagram != SECOND_BORN:
            raise InputError(f"kernel {kernel.name!r} computes {kernel.diagram}, not second Born")
    return chosen
