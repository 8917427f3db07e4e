"""Which of the installed kernels may be used."""

from collections.abc import Sequence

from ..errors import InputError
from ..inputs.kernel_files import find_kernel, split_options
from ..model.diagrams import SECOND_BORN
from ..registry.loading import kernels
from ..registry.options import named_with
from ..registry.records import Kernel

BASELINE_KERNEL = "einsum"
DEFAULT_KERNEL = "gemm"


def second_born_kernels(names: Sequence[str] | None = None) -> list[Kernel]:
    """The named kernels, or all that compute second Born. `name:all` stands for each of its settings."""
    if names is None:
        return [kernel for kernel in kernels().values() if kernel.diagram == SECOND_BORN]
    chosen = [find_kernel(name) for name in dict.fromkeys(each for name in names for each in _spelled_out(name))]
    for kernel in chosen:
        if kernel.diagram != SECOND_BORN:
            raise InputError(f"kernel {kernel.name!r} computes {kernel.diagram}, not second Born")
    return chosen


def single_kernel(name: str) -> Kernel:
    kernel, *others = second_born_kernels([name])
    if others:
        raise InputError(f"{name} stands for {1 + len(others)} kernels; choose one, such as {kernel.name}")
    return kernel


def every_setting(kernel: Kernel) -> list[str]:
    return [named_with(kernel.name, options) for options in kernel.settings]


def _spelled_out(name: str) -> list[str]:
    if isinstance(name, str) and (parts := split_options(name))[1] == ["all"]:
        return every_setting(find_kernel(parts[0])) or [parts[0]]
    return [name]
