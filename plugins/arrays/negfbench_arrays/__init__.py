"""Σ for GPUs, written once in the array API, and offered for each of PyTorch, JAX and CuPy that is installed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import negfbench as nb

from . import products
from .library import Library


def factory(library: str, interaction: nb.Interaction, device: Any, slab: int = 0) -> Callable[..., Any]:
    if slab < 0:
        raise nb.InputError(f"slab must be a number of orbitals, or 0 to have one chosen, got {slab}")
    return getattr(products, interaction.kind)(Library(library, device), interaction, slab)


def flops(interaction: nb.Interaction) -> float:
    n = interaction.size
    if isinstance(interaction, nb.General):
        return (18 if interaction.eightfold else 32 if np.iscomplexobj(interaction.v) else 24) * n**5
    return 4 * n**4 if isinstance(interaction, nb.Symmetric) else 20 * n**2


def kernel(library: str) -> nb.Kernel:
    """Return the kernel for any library that follows the array API standard."""
    return nb.Kernel(
        name=library,
        summary=f"real matrix products in {library}, on a GPU if there is one",
        factory=partial(factory, library),
        flops=flops,
        options={"slab": 0},
        arrays=library,
    )


@dataclass(frozen=True)
class Plugin:
    library: str

    @nb.hookimpl
    def negfbench_self_energy_kernels(self) -> list[nb.Kernel]:
        if not find_spec(self.library):
            raise nb.Unsupported(f"{self.library} is not installed; negfbench's extra [{self.library}] brings it")
        return [kernel(self.library)]


TORCH, JAX, CUPY = map(Plugin, ("torch", "jax", "cupy"))
