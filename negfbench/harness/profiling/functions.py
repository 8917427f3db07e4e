"""Decide which function a sample counts for.

It is the innermost one that is not part of Python, of a compiler's runtime or of a common numerical library. A user
cannot tune `hypot` or NumPy's loops, but can tune the function that calls them. BLAS is told apart, by its caller.
"""

import os
import re
import sysconfig
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..results.profiles import Frame, Function, Stacks
from .sampler import GENERATED

PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "opt_einsum", "torch", "jax", "jaxlib", "cupy", "array_api_\\w+")
IN_PACKAGE = re.compile(rf"(?:^|/)({'|'.join(PACKAGES)})(?:\.libs)?(?=/)")
RUNTIME = re.compile(
    r"(ld|libc|libm|libmvec|libpthread|libpython[\d.]*|python[\d.]*|libstdc\+\+|libc\+\+|libgcc_s|libgfortran|libquadmath"
    r"|libg?omp|libiomp5|libimf|libsvml|libifcore\w*|libffi|linux-vdso|\[vdso\])([-.].*)?"
)
RUNTIME_SOURCE = re.compile(r"/(libgfortran|libgomp|libgcc|libstdc\+\+|glibc|sysdeps)[/-]")
PYTHONS_SOURCE = re.compile(r"/include/python3[\w.]*/|/c?[Pp]ython-3[^/]*/(\./)?(Include|Modules|Objects|Python)/")
SYSTEM_HEADERS = re.compile(r"/usr/(include|lib/gcc)/|/include/c\+\+/")
BLAS_LIBRARY = re.compile(r"lib.*(blas|lapack|mkl|blis|atlas|armpl|sci_).*", re.I)
# A BLAS that is linked into another library is known only by its symbols.
BLAS_SYMBOL = re.compile(r"(mkl_(blas|lapack)_|cblas_i?[sdcz])\w+|[sdcz]ge(mm|mv)_\w*")
BLAS_ROUTINE = re.compile(
    r"(?:scipy_)?(?:cblas_|mkl_(?:blas|lapack)_(?:def_|avx\w*?_|mc3_)?|bli_)?x?([a-z\d]+?)(?:64)?(?:_.*)?"
)
# Comprehensions are frames of their own, but nobody thinks of them as functions.
INLINE = re.compile(r".*<(listcomp|genexpr|dictcomp|setcomp)>")
STANDARD_LIBRARY = os.path.realpath(sysconfig.get_path("stdlib"))
WRAPPERS = re.compile(r"/negfbench/(harness|suites|registry|host/devices|physics/sigma|toolkit/native)")
OURS, UNNAMED = "negfbench", "generated code"
OWN_WRAPPER = Frame("negfbench's wrapper", "")


@cache
def library_of(frame: Frame) -> str:
    """Return the common library that a frame belongs to, or nothing if it is code that a user may tune."""
    # A library with debugging information names its sources, as they lay on the machine that built it.
    name, is_foreign = os.path.basename(frame.file), not os.path.exists(frame.file)
    if BLAS_LIBRARY.fullmatch(name) or ((is_foreign or ".so" in name) and BLAS_SYMBOL.fullmatch(frame.name)):
        return "BLAS"
    for found in IN_PACKAGE.finditer(frame.file):
        if is_foreign or _is_installed(frame.file[: found.start()], found[1]):
            return found[1]
    if RUNTIME.fullmatch(name) and not name.endswith(".py"):
        return name.partition(".so")[0]
    if is_foreign and (source := RUNTIME_SOURCE.search(frame.file)):
        return source[1]
    is_pythons = os.path.realpath(frame.file).startswith(STANDARD_LIBRARY) and "-packages" not in frame.file
    if is_pythons or frame.file.startswith("<frozen") or PYTHONS_SOURCE.search(frame.file):
        return "Python"
    if SYSTEM_HEADERS.search(frame.file):
        return "the C++ library"
    return UNNAMED if frame.file == GENERATED else OURS if WRAPPERS.search(frame.file) else ""


@cache
def _is_installed(folder: str, package: str) -> bool:
    """A user's own folder may be named after the library that it uses, but has no record of an install beside it."""
    return any(Path(folder).glob(f"{package}*.dist-info"))


def plain_name(frame: Frame) -> str:
    """Return a function's name as it stands in the source."""
    if frame.name.startswith("0x"):
        return f"unnamed code in {os.path.basename(frame.file)}" if frame.file != GENERATED else "unnamed code"
    if _is_python(frame):
        return frame.name.rpartition("<locals>.")[2]
    # Compilers add a module's name, an underscore, and the marks of the copies that they have specialised.
    name = re.sub(r"\.(_omp_fn|part|constprop|isra|cold|lto_priv|localalias|\d).*| \[clone .*", "", frame.name)
    return re.sub(r"^__\w+?_MOD_|^\w+?_mp_(?=\w+_$)|(?<=[a-z\d])_$", "", name)


class Share(NamedTuple):
    """What one stack counts for."""

    name: str
    where: str
    within: str
    """The library's function in which the time went, if any."""


def share_of(stack: Sequence[Frame]) -> Share:
    frames = [frame for frame in stack if not INLINE.fullmatch(frame.name)]
    own = [index for index, frame in enumerate(frames) if not library_of(frame)]
    wrappers = [index for index, frame in enumerate(frames) if library_of(frame) == OURS]
    if not own and any(frames[index].name.endswith("._wait") for index in wrappers):
        return Share("waiting for the device", "", "")
    # The kernel may be nothing but a library's function, which no wrapper or only that of a device has called.
    if not own and (not wrappers or frames[wrappers[-1]].name == "Device.call"):
        own = list(range(wrappers[-1] + 1 if wrappers else 0, len(frames)))[:1]
    # The callers of BLAS may be lost, since its assembly cannot always be unwound.
    own = own or [index for index, frame in enumerate(frames) if library_of(frame) == "BLAS"][:1]
    if not own:
        return Share(OWN_WRAPPER.name, "", "")
    caller, below = frames[own[-1]], frames[own[-1] + 1 :]
    if blas := next((frame for frame in (caller, *below) if library_of(frame) == "BLAS"), None):
        found = None if blas.name.startswith("0x") else BLAS_ROUTINE.fullmatch(blas.name)
        return Share((found[1] if found else "BLAS") + f" (from {plain_name(caller)})" * (caller != blas), "BLAS", "")
    return Share(plain_name(caller), library_of(caller) or _file_name(caller), _library_function(below))


def _library_function(frames: Sequence[Frame]) -> str:
    """Return the one of a library's frames that a user knows best: its first in Python, or else its first at all."""
    named = [frame for frame in frames if not frame.name.startswith("0x") and library_of(frame) != OURS]
    if not named:
        return ""
    face = next((frame for frame in named if frame.file.endswith(".py")), None)
    if not face and any(frame.name.startswith("ufunc_") for frame in named):
        return "elementwise operations (numpy)"
    face = face or named[0]
    return f"{re.sub('<.*>', '<>', plain_name(face))} ({library_of(face)})"


def _file_name(frame: Frame) -> str:
    path = Path(frame.file)
    if "ipykernel_" in frame.file or frame.file.startswith("<ipython"):
        return "the notebook"
    if frame.file == "<dynamic-code>":
        return "your script or notebook"
    return path.parent.name if path.name == "__init__.py" else path.name


def functions_of(stacks: Stacks, seconds: float) -> list[Function]:
    """Return the functions that take the time of a call, the largest first.

    They go by name alone, so that those of two files or two revisions can be set against each other.
    """
    shares: Mapping[str, Counter[Share]] = defaultdict(Counter)
    for stack, count in stacks.items():
        part = share_of(stack)
        shares[part.name][part] += count
    functions = []
    for name, parts in shares.items():
        share, ((most, count),) = parts.total() / stacks.total(), parts.most_common(1)
        where = ", ".join(dict.fromkeys(each.where for each, _ in parts.most_common()))
        within = f"{count / parts.total():.0%} in {most.within}" if most.within else ""
        functions.append(Function(name=name, where=where, share=share, seconds=share * seconds, within=within))
    return sorted(functions, key=lambda each: -each.share)


def compiled_share(stacks: Stacks) -> float:
    """Return the share of the samples that lie in compiled code which a user can tune."""

    def is_compiled(frame: Frame) -> bool:
        return not library_of(frame) and bool(frame.library or not _is_python(frame))

    return sum(count for stack, count in stacks.items() if any(map(is_compiled, stack))) / max(1, stacks.total())


def _is_python(frame: Frame) -> bool:
    return frame.file.endswith(".py") or frame.file.startswith("<")


def readable_stacks(stacks: Stacks) -> Stacks:
    """Return the stacks for a flame graph: with plain names and libraries for files, and without our wrappers."""
    found = Counter[tuple[Frame, ...]]()
    for stack, count in stacks.items():
        frames: list[Frame] = []
        for frame in (each for each in stack if library_of(each) not in (OURS, UNNAMED)):
            readable = Frame(plain_name(frame), _file_name(frame), library_of(frame))
            frames += [readable] * (frames[-1:] != [readable])
        found[tuple(frames or [OWN_WRAPPER])] += count
    return found
