"""Kernels in C, C++ and Fortran. docs/compiled-kernels.md gives their interface."""

from collections.abc import Mapping
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from ...errors import InputError, Unsupported
from ...registry.records import Kernel
from .binding import Library
from .building import LANGUAGES, Build, build, is_library, prebuilt
from .compilers import find_compiler


def native_kernel(path: str | PathLike[str], *, name: str, **fields: Any) -> Kernel:
    """The record of a kernel in a C, C++ or Fortran file, or in a shared library. `fields` are those of `Kernel`.

    With `kinds` stated, a source is compiled only on first use, so that listing plugins stays quick. If there is no
    compiler, this raises `Unsupported`, and a plugin that lets that pass is listed as unavailable.
    """
    path = Path(path)
    if "kinds" not in fields or is_library(path):
        return Kernel(name=name, **(fields_of(built(path)) | fields))
    try:
        find_compiler(LANGUAGES[path.suffix])
    except InputError as error:
        raise Unsupported(str(error)) from None
    once = cache(lambda: built(path))
    lazy: dict[str, Any] = {"factory": lambda v: Library(once()).prepare(v), "provenance": lambda: once().facts}
    return Kernel(name=name, **(lazy | fields))


def built(path: Path) -> Build:
    return prebuilt(path) if is_library(path) else build(path)


def fields_of(result: Build) -> dict[str, Any]:
    """What the library says of itself. All of it can be sent to a worker, which then loads the same file."""
    library, fixed = Library(result), _Fixed(result)
    return {"factory": fixed.factory, "provenance": fixed.provenance, "kinds": library.kinds(), **library.promises()}


class _Fixed:
    def __init__(self, result: Build) -> None:
        self.result = result

    def factory(self, interaction: Any) -> Any:
        return Library(self.result).prepare(interaction)

    def provenance(self) -> Mapping[str, str]:
        return self.result.facts
