"""A loaded shared library, and the fence around the first call of a function in it."""

import ctypes
import math
import re
import shutil
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, NotBuilt, WrongKernel
from ...host.cache import cache_folder
from ...host.memory import aligned_empty
from ...host.threads import thread_count
from ...model.validation import Array
from .building import Build

# What compilers make of a name that lacks C linkage.
MANGLED = (
    (rb"\0_Z\d+(%s)(?!_)", 'declare it extern "C"'),
    (rb"_MOD_(%s)\0", "give it bind(C)"),
    (rb"\0(%s)_\0", "give it bind(C)"),
)
# As a floating-point number these bytes are tiny, so no computation leaves them behind, and any sum changes them.
FENCE_BYTE = 1
FENCE_BYTES = 4096

# By path, the content that this process has loaded from there.
_loaded: dict[Path, str | None] = {}


class Library:
    def __init__(self, result: Build) -> None:
        self.origin, self.file, self.needs_alignment = result.origin, _not_yet_loaded(result), result.needs_alignment
        try:
            self.handle = ctypes.CDLL(str(self.file))
        except OSError as error:
            cause = str(error).replace(f"{self.file}: ", "")
            if "undefined symbol" in cause:
                cause += "; name the library that has it in LDLIBS, such as LDLIBS=-lopenblas"
            raise NotBuilt(f"{self.origin} does not load: {cause}") from None

    def function(self, name: str, result: Any = None, *arguments: Any) -> Any:
        """Return the library's function of this name, or None if there is no such symbol."""
        try:
            return ctypes.CFUNCTYPE(result, *arguments)((name, self.handle))
        except AttributeError:
            return None

    def says(self, name: str) -> bool:
        function = self.function(f"negfbench_{name}", ctypes.c_int)
        return bool(function and function())

    def require_linkage(self, names: bytes) -> None:
        """Raise InputError if a function whose name matches this pattern lacks C linkage."""
        content = self.file.read_bytes()
        for pattern, mend in MANGLED:
            for name in (found.decode() for found in re.findall(pattern % names, content)):
                if not self.function(name):
                    raise InputError(f"{self.origin} has no symbol {name}; {mend}")

    def missing(self, name: str) -> InputError:
        mend = 'define it, not static, and with extern "C" in C++ or bind(C) in Fortran'
        return InputError(f"{self.origin} has no symbol {name}; {mend}")

    def promises(self) -> dict[str, float]:
        tolerance = self.function("negfbench_tolerance", ctypes.c_double)
        if tolerance and not 0 < tolerance() < 1:
            raise InputError(
                f"{self.origin}: negfbench_tolerance must return a double between 0 and 1, got {tolerance()}"
            )
        return {"tolerance": tolerance()} if tolerance else {}

    def keep_to_threads(self) -> None:
        """Hold the library's OpenMP to our thread count, since it may have loaded after a limit was set."""
        if set_threads := self.function("omp_set_num_threads", None, ctypes.c_int):
            set_threads(thread_count())


def _not_yet_loaded(result: Build) -> Path:
    """Return the path to load. A process loads a path only once, so a library rebuilt since is loaded from a copy."""
    content = result.facts.get("library_sha256")
    if _loaded.setdefault(result.library, content) == content:
        return result.library
    copy = cache_folder("kernels") / str(content) / result.library.name
    if not copy.exists():
        copy.parent.mkdir(exist_ok=True)
        shutil.copyfile(result.library, copy)
    return copy


def fenced_call(call: Callable[..., None], outputs: Mapping[str, Array], inputs: Mapping[str, Array]) -> None:
    """Fill `outputs` by `call(*outputs)`, and name the slips that would otherwise corrupt memory or vary by chance.

    All arrays are contiguous, and go by the names that messages give them.
    """
    zones, fenced = {}, []
    for name, output in outputs.items():
        # Wide enough for a loop that runs two slices too far, and keeping the output's alignment.
        one_slice = output.nbytes // max(1, len(output)) if output.ndim else 0
        width = FENCE_BYTES * (1 + math.ceil(2 * one_slice / FENCE_BYTES))
        whole = aligned_empty((output.nbytes + 2 * width,), np.uint8)
        whole[:] = FENCE_BYTE
        order: Any = "C" if output.flags.c_contiguous else "F"
        fenced.append(whole[width:-width].view(output.dtype).reshape(output.shape, order=order))
        zones[f"before the start of its {name}"], zones[f"past the end of its {name}"] = whole[:width], whole[-width:]
    checksums = {name: _checksum(array) for name, array in inputs.items()}
    for each in fenced:
        each[...] = np.nan if each.dtype.kind in "fc" else 1
    call(*fenced)
    for place, zone in zones.items():
        if (zone != FENCE_BYTE).any():
            raise WrongKernel(f"it writes {place}; check the bounds of its loops")
    for name, array in inputs.items():
        if _checksum(array) != checksums[name]:
            raise WrongKernel(f"it changed its {name}; work on a copy")
    if _has_nan(fenced):
        for each in fenced:
            each[...] = 0
        call(*fenced)
        if not _has_nan(fenced):
            raise WrongKernel("its output is not zeroed: it arrives uninitialised, so set every entry")
    for output, each in zip(outputs.values(), fenced, strict=True):
        output[...] = each


def _checksum(array: Array) -> int:
    return zlib.crc32(array.ravel("K").data)


def _has_nan(arrays: Sequence[Array]) -> bool:
    return any(np.isnan(each).any() for each in arrays)
