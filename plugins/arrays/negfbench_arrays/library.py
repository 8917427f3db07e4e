"""One array library on one device, and how work is cut up to suit it."""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

Array = Any
Sigma = Callable[[Array, Array], Array]

# PyTorch and CuPy need a thin layer to follow the standard.
NAMESPACES = {"torch": "array_api_compat.torch", "cupy": "array_api_compat.cupy", "jax": "jax.numpy"}
# The entries that an intermediate may have: to stay in a processor's cache, or to keep a GPU busy.
ENTRIES_ON_CPU, ENTRIES_ON_GPU = 2**18, 2**22
# Each slab reads all of v, which must be worth it. On a GPU it is wider, but not so wide that the memory would grow.
FEWEST_IN_SLAB, SLABS_ON_GPU = 4, 6


class Library:
    def __init__(self, name: str, device: Any) -> None:
        self.name, self.device, self.xp = name, device, import_module(NAMESPACES.get(name, name))
        self.is_cpu = "cpu" in str(device).lower()

    def put(self, array: np.ndarray) -> Array:
        return self.xp.asarray(np.array(array, order="C"), device=self.device)

    def function(self, formula: Callable[..., Any], *constants: Any) -> Callable[..., Any]:
        """Return the formula as a function of arrays alone. Its first arguments are `xp` and the constants."""
        return _function(self.name, self.xp, formula, constants)


@cache
def _function(name: str, xp: Any, formula: Callable[..., Any], constants: tuple[Any, ...]) -> Callable[..., Any]:
    """It is kept, so that JAX compiles once for each shape, and not for each interaction."""
    function = partial(formula, xp, *constants)
    return import_module("jax").jit(function) if name == "jax" else function


class Slabs:
    """How an index and a stack are cut up, if each value of the index has so many `entries` for each matrix."""

    def __init__(self, library: Library, size: int, entries: int, wanted: int) -> None:
        allowed = ENTRIES_ON_CPU if library.is_cpu else ENTRIES_ON_GPU
        fewest = FEWEST_IN_SLAB if library.is_cpu else size // SLABS_ON_GPU
        count = -(-size // (wanted or max(1, fewest, allowed // entries)))
        self.length = -(-size // count)
        self.slices = slices(size, self.length)
        self.xp, self.matrices = library.xp, max(1, allowed // (entries * self.length))

    def in_pieces(self, sigma: Sigma) -> Sigma:
        def whole(G: Array, Gbar: Array) -> Array:
            if G.shape[0] <= self.matrices:
                return sigma(G, Gbar)
            return self.xp.concat([sigma(G[each, ...], Gbar[each, ...]) for each in slices(G.shape[0], self.matrices)])

        return whole


def slices(size: int, length: int) -> list[slice]:
    return [slice(start, min(size, start + length)) for start in range(0, size, length)]
