"""From the functions of a shared library to `sigma(G, Gbar)`.

Nothing is rearranged for Fortran. Reading our memory by columns, it sees vᵀ = v*, Gᵀ and Ḡᵀ. That is a valid problem
too, and its Σ is our Σᵀ, which written by columns is our Σ.
"""

import ctypes
import re
import shutil
import weakref
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, Unsupported, WrongKernel
from ...host.cache import cache_folder
from ...host.threads import thread_count
from ...model.interactions import KINDS, Diagonal, General, Interaction, Symmetric
from ...model.validation import Array
from .building import Build

# The endings of the functions for each kind of interaction.
ENDINGS = {"diagonal": ("_diagonal",), "symmetric": ("_symmetric",), "general": ("", "_complex")}
FUNCTION = (
    rb"(negfbench_(?:(?:sigma|setup)(?:_complex|_symmetric|_diagonal)?(?:_stack)?|free|chemist|eightfold|tolerance))"
)
# What compilers make of a name that lacks C linkage.
MANGLED = (
    (rb"\0_Z\d+" + FUNCTION + rb"(?!_)", 'declare it extern "C"'),
    (rb"_MOD_" + FUNCTION + rb"\0", "give it bind(C)"),
    (rb"\0" + FUNCTION + rb"_\0", "give it bind(C)"),
)
# No computation leaves this behind, and adding any result to it changes it.
FENCE = 1.2345e-300 * (1 + 1j)
FENCE_ENTRIES = 256

# By path, the content that this process has loaded from there.
_loaded: dict[Path, str | None] = {}


class Library:
    def __init__(self, result: Build) -> None:
        self.origin, self.file = result.origin, _not_yet_loaded(result)
        try:
            self.handle = ctypes.CDLL(str(self.file))
        except OSError as error:
            cause = str(error).replace(f"{self.file}: ", "")
            mend = "; name the library that has it in LDLIBS, such as LDLIBS=-lopenblas" * ("undefined symbol" in cause)
            raise InputError(f"{self.origin} does not load: {cause}{mend}") from None

    def _function(self, name: str, result: Any = None, *arguments: Any) -> Any:
        try:
            return ctypes.CFUNCTYPE(result, *arguments)((name, self.handle))
        except AttributeError:
            return None

    def _has(self, ending: str) -> bool:
        return any(self._function(f"negfbench_sigma{ending}{stack}") for stack in ("", "_stack"))

    def _says(self, name: str) -> bool:
        return bool((function := self._function(f"negfbench_{name}", ctypes.c_int)) and function())

    def kinds(self) -> tuple[str, ...]:
        content = self.file.read_bytes()
        for pattern, mend in MANGLED:
            for name in (found.decode() for found in re.findall(pattern, content)):
                if not self._function(name):
                    raise InputError(f"{self.origin} has no symbol {name}; {mend}")
        if kinds := tuple(kind for kind in KINDS if any(map(self._has, ENDINGS[kind]))):
            return kinds
        mend = 'define it, not static, and with extern "C" in C++ or bind(C) in Fortran'
        raise InputError(f"{self.origin} has no symbol negfbench_sigma; {mend}")

    def promises(self) -> dict[str, float]:
        tolerance = self._function("negfbench_tolerance", ctypes.c_double)
        if tolerance and not 0 < tolerance() < 1:
            raise InputError(
                f"{self.origin}: negfbench_tolerance must return a double between 0 and 1, got {tolerance()}"
            )
        return {"tolerance": tolerance()} if tolerance else {}

    def prepare(self, interaction: Interaction) -> "NativeSigma":
        ending, array = self._operand(interaction)
        # The library's OpenMP may have loaded after a limit was set.
        if set_threads := self._function("omp_set_num_threads", None, ctypes.c_int):
            set_threads(thread_count())
        stack, single = (self._function(f"negfbench_sigma{ending}{each}") for each in ("_stack", ""))
        sigma = NativeSigma(stack or single, bool(stack), array)
        if set_up := self._function(f"negfbench_setup{ending}", ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p):
            sigma.operand = set_up(interaction.size, array.ctypes.data)
            if not sigma.operand:
                raise Unsupported(f"negfbench_setup{ending} returned a null pointer")
            if free := self._function("negfbench_free", None, ctypes.c_void_p):
                weakref.finalize(sigma, free, sigma.operand)
        return sigma

    def _operand(self, interaction: Interaction) -> tuple[str, Array]:
        if isinstance(interaction, Diagonal | Symmetric):
            return ENDINGS[interaction.kind][0], interaction.U if isinstance(interaction, Diagonal) else interaction.V
        assert isinstance(interaction, General)
        v = interaction.v.transpose(0, 3, 1, 2) if self._says("chemist") else interaction.v
        if self._says("eightfold") and not interaction.eightfold:
            raise Unsupported("it takes only integrals with eight-fold symmetry")
        if not np.iscomplexobj(v) and self._has(""):
            return "", np.ascontiguousarray(v)
        if not self._has("_complex"):
            raise Unsupported("it takes real integrals only, as it has no negfbench_sigma_complex")
        return "_complex", np.ascontiguousarray(v, complex)


def _not_yet_loaded(result: Build) -> Path:
    """A process loads a path only once, so a library that was rebuilt since then is loaded from a copy."""
    content = result.facts.get("library_sha256")
    if _loaded.setdefault(result.library, content) == content:
        return result.library
    copy = cache_folder("kernels") / str(content) / result.library.name
    if not copy.exists():
        copy.parent.mkdir(exist_ok=True)
        shutil.copyfile(result.library, copy)
    return copy


class NativeSigma:
    """Its first call is fenced in, which shows the slips that would otherwise corrupt memory or vary by chance."""

    is_native = True

    def __init__(self, function: Any, takes_stack: bool, array: Array) -> None:
        from .calling import call_on_each, call_on_stack

        self._call: Callable[..., None] = call_on_stack if takes_stack else call_on_each
        self._address, self._array = ctypes.cast(function, ctypes.c_void_p).value, array
        self.operand: int = array.ctypes.data
        self._trusted = False

    def __call__(self, G: Array, Gbar: Array) -> Array:
        if not self._trusted:
            return self._fenced(G, Gbar)
        out = np.empty(G.shape, complex)
        self._call(self._address, self.operand, G, Gbar, out)
        return out

    def _fenced(self, G: Array, Gbar: Array) -> Array:
        fence = FENCE_ENTRIES + 2 * G[0].size
        whole = np.full(G.size + 2 * fence, FENCE)
        out, checksum = whole[fence:-fence].reshape(G.shape), zlib.crc32(self._array.data)
        out[:] = complex(np.nan, np.nan)
        self._call(self._address, self.operand, G, Gbar, out)
        for side, zone in (("before the start", whole[:fence]), ("past the end", whole[-fence:])):
            if (zone != FENCE).any():
                raise WrongKernel(f"it writes {side} of its output sigma; check the bounds of its loops")
        if zlib.crc32(self._array.data) != checksum:
            raise WrongKernel("it changed its input v; work on a copy")
        if np.isnan(out).any():
            out[:] = 0
            self._call(self._address, self.operand, G, Gbar, out)
            if not np.isnan(out).any():
                raise WrongKernel("its output is not zeroed: sigma arrives uninitialised, so set every entry")
        self._trusted = True
        return out
