"""From the functions of a shared library to `sigma(G, Gbar)`.

Nothing is rearranged for Fortran. Reading our memory by columns, it sees vᵀ = v*, Gᵀ and Ḡᵀ. That is a valid problem
too, and its Σ is our Σᵀ, which written by columns is our Σ.
"""

import ctypes
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...errors import Unsupported
from ...host.memory import aligned
from ...model.interactions import KINDS, Diagonal, General, Interaction, Symmetric
from ...model.validation import Array
from .library import Library, fenced_call

# The endings of the functions for each kind of interaction.
ENDINGS = {"diagonal": ("_diagonal",), "symmetric": ("_symmetric",), "general": ("", "_complex")}
FUNCTIONS = (
    rb"negfbench_(?:(?:sigma|setup)(?:_complex|_symmetric|_diagonal)?(?:_stack)?|free|chemist|eightfold|tolerance)"
)


class SigmaLibrary(Library):
    def _has(self, ending: str) -> bool:
        return any(self.function(f"negfbench_sigma{ending}{stack}") for stack in ("", "_stack"))

    def kinds(self) -> tuple[str, ...]:
        self.require_linkage(FUNCTIONS)
        if kinds := tuple(kind for kind in KINDS if any(map(self._has, ENDINGS[kind]))):
            return kinds
        raise self.missing("negfbench_sigma")

    def prepare(self, interaction: Interaction) -> "NativeSigma":
        ending, array = self._operand(interaction)
        self.keep_to_threads()
        stack, single = (self.function(f"negfbench_sigma{ending}{each}") for each in ("_stack", ""))
        array = aligned(array) if self.needs_alignment else array
        sigma = NativeSigma(stack or single, bool(stack), array, self.needs_alignment)
        if set_up := self.function(f"negfbench_setup{ending}", ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p):
            sigma.operand = set_up(interaction.size, array.ctypes.data)
            if not sigma.operand:
                raise Unsupported(f"negfbench_setup{ending} returned a null pointer")
            if free := self.function("negfbench_free", None, ctypes.c_void_p):
                weakref.finalize(sigma, free, sigma.operand)
        return sigma

    def _operand(self, interaction: Interaction) -> tuple[str, Array]:
        if isinstance(interaction, Diagonal | Symmetric):
            return ENDINGS[interaction.kind][0], interaction.U if isinstance(interaction, Diagonal) else interaction.V
        assert isinstance(interaction, General)
        v = interaction.v.transpose(0, 3, 1, 2) if self.says("chemist") else interaction.v
        if self.says("eightfold") and not interaction.eightfold:
            raise Unsupported("it takes only integrals with eight-fold symmetry")
        if not np.iscomplexobj(v) and self._has(""):
            return "", np.ascontiguousarray(v)
        if not self._has("_complex"):
            raise Unsupported("it takes real integrals only, as it has no negfbench_sigma_complex")
        return "_complex", np.ascontiguousarray(v, complex)


class NativeSigma:
    """Its first call is fenced in."""

    is_native = True

    def __init__(self, function: Any, takes_stack: bool, array: Array, needs_alignment: bool) -> None:
        from .calling import call_aligned, call_on_each, call_on_stack

        self._call_directly: Callable[..., None] = call_on_stack if takes_stack else call_on_each
        self._call = partial(call_aligned, takes_stack) if needs_alignment else self._call_directly
        self._address, self._array = ctypes.cast(function, ctypes.c_void_p).value, array
        self.operand: int = array.ctypes.data
        self._trusted = False
        # Only the first matrix of a stack is sure to start on a cache line.
        self._fenced_count = 1 if needs_alignment and not takes_stack else None

    def __call__(self, G: Array, Gbar: Array) -> Array:
        if not self._trusted:
            first = self._within_a_fence(aligned(G[: self._fenced_count]), aligned(Gbar[: self._fenced_count]))
            if len(first) == len(G):
                return first
        out = np.empty(G.shape, complex)
        self._call(self._address, self.operand, G, Gbar, out)
        return out

    def _within_a_fence(self, G: Array, Gbar: Array) -> Array:
        out = np.empty(G.shape, complex)
        call = partial(self._call_directly, self._address, self.operand, G, Gbar)
        inputs = {"input v": self._array, "input G": G, "input Gbar": Gbar}
        fenced_call(call, {"output sigma": out}, inputs)
        self._trusted = True
        return out
