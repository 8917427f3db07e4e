"""Turn a kernel record into the function that users call."""

from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, Unsupported
from ..model.interactions import Interaction, Symmetric
from ..model.spin import GENERAL_FACTOR, bubble
from ..model.system import System
from ..model.validation import Array
from ..registry.records import Kernel


class SelfEnergy:
    """`sigma(G, Gbar)` for one pair of matrices or a stack of any shape, type and memory order."""

    def __init__(self, kernel: Kernel, interaction: Interaction) -> None:
        if interaction.kind not in kernel.kinds:
            raise InputError(
                f"kernel {kernel.name!r} takes {' and '.join(kernel.kinds)} interactions, not a {interaction.kind} one"
            )
        self.kernel = kernel.name
        self.selection: dict[str, float | str] | None = None
        self.options, self.tolerance, self.approximate = dict(kernel.options), kernel.tolerance, kernel.approximate
        self.provenance = kernel.provenance
        try:
            self.implementation: Callable[[Array, Array], Array] = kernel.factory(interaction, **kernel.options)
        except Unsupported as reason:
            raise Unsupported(f"{kernel.name} declines this interaction: {reason}") from None
        self.note: str = getattr(self.implementation, "note", "")
        if isinstance(self.implementation, SelfEnergy):
            self.approximate = self.implementation.approximate
        self.bare: SelfEnergy | None = None
        """The kernel as it is, if this one is adapted to spin orbitals."""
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
        try:
            result = np.asarray(self.implementation(G, Gbar), complex)
        except Unsupported as reason:
            # A plain function has no factory to decline in.
            raise Unsupported(f"{self.kernel} declines this interaction: {reason}") from None
        if result.shape != G.shape:
            raise InputError(f"kernel {self.kernel!r} returned shape {result.shape} for a stack {G.shape}")
        return result if len(shape) == 3 else result.reshape(shape)


def for_system(sigma: SelfEnergy, system: System) -> SelfEnergy:
    """From a kernel that was set up on the system's `kernel_interaction`. In spin orbitals, Σ = bubble − exchange."""
    if not system.spin_orbitals:
        return sigma
    interaction = system.interaction

    def implementation(G: Array, Gbar: Array) -> Array:
        if isinstance(interaction, Symmetric):
            return sigma(G, Gbar) - bubble(interaction.V, G, Gbar)
        return GENERAL_FACTOR * sigma(G, Gbar)

    adapted = copy(sigma)
    adapted.implementation, adapted.bare = implementation, sigma
    return adapted
