"""Turn a kernel record into the function that users call."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.interactions import Interaction
from ..model.validation import Array
from ..registry.loading import kernels, registry
from ..registry.records import SECOND_BORN, Kernel

BASELINE_KERNEL = "einsum"
DEFAULT_KERNEL = "gemm"


class SelfEnergy:
    """`sigma(G, Gbar)` for one pair of matrices or a stack of any shape, type and memory order."""

    def __init__(self, kernel: Kernel, interaction: Interaction) -> None:
        if interaction.kind not in kernel.kinds:
            raise InputError(
                f"kernel {kernel.name!r} takes {' and '.join(kernel.kinds)} interactions, not a {interaction.kind} one"
            )
        self.kernel = kernel.name
        self.selection: dict[str, float | str] | None = None
        self.implementation: Callable[[Array, Array], Array] = kernel.factory(interaction)
        self._matrix_shape = (interaction.size, interaction.size)

    def __call__(self, G: ArrayLike, Gbar: ArrayLike) -> Array:
        try:
            G = np.ascontiguousarray(G, complex)
            Gbar = np.ascontiguousarray(Gbar, complex)
        except (TypeError, ValueError) as error:
            raise InputError(f"G and Gbar must be arrays of numbers: {error}") from None
        shape = G.shape
        if shape[-2:] != self._matrix_shape or Gbar.shape != shape:
            size = self._matrix_shape[0]
            raise InputError(f"G and Gbar must have the same shape (..., {size}, {size}), got {shape} and {Gbar.shape}")
        if len(shape) == 2:
            G, Gbar = G[None], Gbar[None]
        elif len(shape) > 3:
            G, Gbar = G.reshape(-1, *shape[-2:]), Gbar.reshape(-1, *shape[-2:])
        if not len(G):
            return np.empty(shape, complex)
        result = np.asarray(self.implementation(G, Gbar), complex)
        if result.shape != G.shape:
            raise InputError(f"kernel {self.kernel!r} returned shape {result.shape} for a stack {G.shape}")
        return result if len(shape) == 3 else result.reshape(shape)


def second_born_kernels(names: Sequence[str] | None = None) -> list[Kernel]:
    """The named kernels, or all that compute second Born."""
    if names is None:
        return [kernel for kernel in kernels().values() if kernel.diagram == SECOND_BORN]
    chosen = [registry().find("kernel", name) for name in dict.fromkeys(names)]
    for kernel in chosen:
        if kernel.diagram != SECOND_BORN:
            raise InputError(f"kernel {kernel.name!r} computes {kernel.diagram}, not second Born")
    return chosen
