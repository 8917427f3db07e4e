"""Kernels in C, C++ and Fortran. docs/compiled-kernels.md gives their interface."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from ...errors import InputError, Unsupported
from ...registry.record import DEFAULT_BENCHMARK
from ...registry.records import Kernel
from .binding import OperationLibrary, SigmaLibrary
from .building import LANGUAGES, Build, build, find_compiler, is_library, prebuilt


def native_kernel(path: str | PathLike[str], *, name: str, **fields: Any) -> Kernel:
    """Return the record of a kernel in the C, C++ or Fortran file, or the shared library, at `path`.

    Users choose it by its `name`. The other `fields` are those of `Kernel`.

    With `kinds` or a `benchmark` stated, a source is compiled only on first use, so that listing plugins stays quick.
    If there is no compiler, this raises `Unsupported`, and a plugin that lets that pass is listed as unavailable.

    >>> from negfbench.toolkit import native_kernel
    >>> with open("on_site.c", "w") as file:
    ...     print("#include <complex.h>", file=file)
    ...     print("typedef double complex z;", file=file)
    ...     print("void negfbench_sigma_diagonal(int n, double *U, z *G, z *Gbar, z *sigma) {", file=file)
    ...     print("  for (int i = 0; i < n; i++) for (int j = 0; j < n; j++)", file=file)
    ...     print("    sigma[i*n + j] = U[i] * U[j] * G[i*n + j] * G[i*n + j] * Gbar[j*n + i];", file=file)
    ...     print("}", file=file)
    >>> kernel = native_kernel("on_site.c", name="on-site")
    >>> print(nb.self_energy(nb.Diagonal([2]), kernel)([[1]], [[1]]).real)
    [[4.]]
    """
    path, benchmark = Path(path), fields.get("benchmark", DEFAULT_BENCHMARK)
    benchmark = getattr(benchmark, "name", benchmark)
    if is_library(path) or ("kinds" not in fields and benchmark == DEFAULT_BENCHMARK):
        return Kernel(name=name, **(fields_of(built(path), benchmark) | fields))
    try:
        find_compiler(LANGUAGES[path.suffix])
    except InputError as error:
        raise Unsupported(str(error)) from None
    once = cache(lambda: _Built(built(path), benchmark))
    lazy: dict[str, Any] = {"factory": lambda *fixed: once().factory(*fixed), "provenance": lambda: once().provenance()}
    return Kernel(name=name, **(lazy | fields))


def is_compiled(path: Path) -> bool:
    return path.suffix in LANGUAGES or is_library(path)


def built(path: Path) -> Build:
    return prebuilt(path) if is_library(path) else build(path)


def fields_of(result: Build, benchmark: str = DEFAULT_BENCHMARK) -> dict[str, Any]:
    """Return the `Kernel` fields that the library states. All can be sent to a worker, which loads the same file."""
    kernel = _Built(result, benchmark)
    library = kernel.library()
    scope = {"kinds": library.kinds()} if isinstance(library, SigmaLibrary) else {"benchmark": benchmark}
    return {"factory": kernel.factory, "provenance": kernel.provenance, **scope, **library.promises()}


@dataclass(frozen=True)
class _Built:
    result: Build
    benchmark: str

    def library(self) -> SigmaLibrary | OperationLibrary:
        if self.benchmark == DEFAULT_BENCHMARK:
            return SigmaLibrary(self.result)
        return OperationLibrary(self.result, self.benchmark)

    def factory(self, *fixed: Any) -> Any:
        return self.library().prepare(*fixed)

    def provenance(self) -> Mapping[str, str]:
        return self.result.facts
