"""Which of the installed kernels may be used."""

from collections.abc import Sequence

from ..errors import InputError
from ..registry.loading import kernels, registry
from ..registry.records import SECOND_BORN, Kernel

BASELINE_KERNEL = "einsum"
DEFAULT_KERNEL = "gemm"


def second_born_kernels(names: Sequence[str] | None = None) -> list[Kernel]:
    """The named kernels, or all that compute second Born."""
    if names is None:
        return [kernel for kernel in kernels().values() if kernel.diagram == SECOND_BORN]
    chosen = [registry().find("kernel", name) for name in dict.fromkeys(names)]
    for kernel in chosen:
        if kernel.diagram != SECOND_BORN:
            raise InputError(f"kernel {kernel.name!r} computes {kernel.diagram}, not second Born")
    return chosen
