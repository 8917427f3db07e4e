"""Bind the functions of a shared library to `sigma(G, Gbar)`, or to the arguments of a benchmark.

For `sigma`, nothing is rearranged for Fortran. Reading our memory by columns, it sees vᵀ = v*, Gᵀ and Ḡᵀ. That is a
valid problem too, and its Σ is our Σᵀ, which written by columns is our Σ.

A kernel of the benchmark NAME is `void negfbench_NAME(int n, arguments..., outputs...)`. Its indices mean the same in
every language: C gets its arrays by rows, and Fortran gets copies that lie by columns.
"""

import ctypes
import numbers
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...errors import Unsupported
from ...host.memory import aligned, aligned_empty
from ...model.interactions import KINDS, Diagonal, General, Interaction, Symmetric
from ...model.validation import Array
from .building import FORTRAN, LANGUAGES, Build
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
    """A compiled `sigma(G, Gbar)`, whose first call is fenced in."""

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


class OperationLibrary(Library):
    def __init__(self, result: Build, benchmark: str) -> None:
        super().__init__(result)
        name = "negfbench_" + benchmark.replace("-", "_")
        # Fortran's bind(C) gives a name in lower case.
        self.symbol = next((each for each in (name, name.lower()) if self.function(each)), "")
        if not self.symbol:
            self.require_linkage(f"{name}|{name.lower()}".encode())
            raise self.missing(name)
        self.by_columns = LANGUAGES.get(result.origin.suffix) is FORTRAN or self.says("by_columns")

    def prepare(self, *fixed: Any) -> "NativeOperation":
        self.keep_to_threads()
        return NativeOperation(self, fixed)


class NativeOperation:
    """A compiled kernel. C cannot say how large its outputs are, so `expect` precedes the first, fenced-in call."""

    is_native = True

    def __init__(self, library: OperationLibrary, fixed: Sequence[Any]) -> None:
        self._library = library
        self._order: Any = "F" if library.by_columns else "C"
        self._fixed = self.arranged(fixed)
        self._trusted = False

    def arranged(self, arguments: Sequence[Any]) -> tuple[Array, ...]:
        """Return the arguments as the function reads them. Every kernel gets them aligned, whatever its source says."""
        if not all(isinstance(each, np.ndarray | np.generic | numbers.Number) for each in arguments):
            raise Unsupported("a compiled kernel takes only NumPy arrays and numbers")
        return tuple(aligned(np.asarray(each), self._order) for each in arguments)

    def expect(self, size: int, inputs: int, outputs: Sequence[Array]) -> None:
        """Bind the function to the size, the number of inputs, and the shapes and types of these outputs."""
        pointers = [ctypes.c_void_p] * (len(self._fixed) + inputs + len(outputs))
        function = self._library.function(self._library.symbol, None, ctypes.c_int, *pointers)
        self._function = partial(function, size, *(each.ctypes.data for each in self._fixed))
        self._outputs = [(each.shape, each.dtype) for each in outputs]

    def __call__(self, *inputs: Any) -> Any:
        arrays, outputs = self.arranged(inputs), self._new_outputs()
        if self._trusted:
            self._call(*arrays, *outputs)
        else:
            given = {f"argument {number}": each for number, each in enumerate([*self._fixed, *arrays], 1)}
            wanted = {f"output {number}": each for number, each in enumerate(outputs, 1)}
            fenced_call(partial(self._call, *arrays), wanted, given)
            self._trusted = True
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def ready(self, inputs: Sequence[Any]) -> Callable[[], None]:
        """Return the bare call on these inputs, for the clock. Preparing it takes longer than many a kernel."""
        arrays = (*self.arranged(inputs), *self._new_outputs())
        call = partial(self._function, *[each.ctypes.data for each in arrays])
        # The addresses are good for only as long as the arrays live.
        vars(call)["arrays"] = arrays
        return call

    def _new_outputs(self) -> list[Array]:
        return [aligned_empty(shape, dtype, self._order) for shape, dtype in self._outputs]

    def _call(self, *arrays: Array) -> None:
        self._function(*[each.ctypes.data for each in arrays])
