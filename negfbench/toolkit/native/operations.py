"""From `void negfbench_NAME(int n, arguments..., outputs...)` to a kernel of the benchmark NAME.

Indices mean the same in every language: C gets its arrays by rows, and Fortran gets copies that lie by columns.
"""

import ctypes
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...errors import Unsupported
from ...host.memory import aligned, aligned_empty
from ...model.validation import Array
from .building import LANGUAGES, Build
from .compilers import FORTRAN
from .library import Library, fenced_call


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
    """C cannot say how large its outputs are, so `expect` comes before the first call. That call is fenced in."""

    is_native = True

    def __init__(self, library: OperationLibrary, fixed: Sequence[Any]) -> None:
        self._library = library
        self._order: Any = "F" if library.by_columns else "C"
        self._fixed = self.arranged(fixed)
        self._trusted = False

    def arranged(self, arguments: Sequence[Any]) -> tuple[Array, ...]:
        """Return them as the function reads them. Every kernel gets them aligned, whatever its source says."""
        if not all(isinstance(each, np.ndarray | np.generic | numbers.Number) for each in arguments):
            raise Unsupported("a compiled kernel takes only NumPy arrays and numbers")
        return tuple(aligned(np.asarray(each), self._order) for each in arguments)

    def expect(self, size: int, inputs: int, outputs: Sequence[Array]) -> None:
        """The size, the number of inputs, and arrays with the shapes and types of the outputs."""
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
