"""How much memory the job has: the least of what the host, its cgroups and its rlimits leave."""

import ctypes
import math
import platform
import resource
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..errors import InputError

PROC = Path("/proc/self")
# File names of the limit and the usage, and the keys of the page cache in memory.stat, by type of file system.
CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}
# numba, matplotlib and a second BLAS load after a guard has looked. They map far more than they touch.
ADDRESSES_FOR_LIBRARIES = 2**29
# Less than this is not worth the reading of a dozen files.
SMALL = 2**24
ALIGNMENT = 64


@cache
def glibc() -> ctypes.CDLL | None:
    """Return the C library if it is glibc, or else None."""
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def require_memory(needed_bytes: float, what: str, mend: str, processes: int = 1) -> None:
    """Refuse work that cannot fit, before anything is allocated. Each of `processes` on this node needs as much.

    If `needed_bytes` are not free, the `InputError` names `what` needs them, and ends with the advice in `mend`.

    >>> from negfbench.toolkit import require_memory
    >>> require_memory(16 * 1000**6, "the correlator", "use fewer orbitals")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    negfbench.errors.InputError: the correlator needs about ... GiB of memory, but ...; use fewer orbitals
    """
    if needed_bytes * processes < SMALL:
        return
    for needed, (left, source) in ((needed_bytes * processes, _shared()), (needed_bytes, _own())):
        if needed > left:
            raise InputError(
                f"{what} needs about {min(needed, 1e300) / 2**30:.3g} GiB of memory, "
                f"but {max(left, 0) / 2**30:.3g} GiB is free{source}; {mend}"
            )


def shared_memory_left() -> float:
    """Return the bytes that are free for this process, its children and the job's other ranks together."""
    return _shared()[0]


def _shared() -> tuple[float, str]:
    in_cgroups = ((left, " under the job's memory limit (cgroup)") for left in _left_in_cgroups())
    return min([(psutil.virtual_memory().available, ""), *in_cgroups])


def _own() -> tuple[float, str]:
    found = [(math.inf, "")]
    for limit, usage, flag in ((resource.RLIMIT_AS, "vms", "-v"), (resource.RLIMIT_DATA, "data", "-d")):
        if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            left = most - getattr(psutil.Process().memory_info(), usage, 0)
            found.append((left - min(ADDRESSES_FOR_LIBRARIES, left / 2), f" under `ulimit {flag}`"))
    return min(found)


def _left_in_cgroups() -> Iterator[float]:
    for kind, folder in _cgroups():
        limit, usage, cache_keys = CGROUP_FILES[kind]
        try:
            # Where there is no limit, the file is absent or says "max".
            left = int((folder / limit).read_text()) - int((folder / usage).read_text())
        except (OSError, ValueError):
            continue
        statistics = dict(line.split()[:2] for line in _lines(folder / "memory.stat"))
        yield left + sum(int(statistics.get(key, 0)) for key in cache_keys)


def _cgroups() -> Iterator[tuple[str, Path]]:
    """Yield this process's memory cgroup and all above it, since Slurm sets the job's limit some levels up."""
    own = {}
    for line in _lines(PROC / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(PROC / "mountinfo"):
        mount, _, details = line.partition(" - ")
        kind = details.partition(" ")[0]
        if kind in own and (kind == "cgroup2" or "memory" in details.split()[-1].split(",")):
            root, place = map(Path, mount.split()[3:5])
            inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from ((kind, place / each) for each in (inside, *inside.parents))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def aligned_empty(shape: tuple[int, ...], dtype: Any, order: Any = "C") -> np.ndarray:
    """Return an uninitialised array that starts on a cache line, as vector instructions may demand."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    whole = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, whole, -whole.ctypes.data % ALIGNMENT, order=order)


def aligned_copy(array: np.ndarray, order: Any = "C") -> np.ndarray:
    copied = aligned_empty(array.shape, array.dtype, order)
    copied[...] = array
    return copied


def aligned(array: np.ndarray, order: Any = "C") -> np.ndarray:
    """Return the array contiguous and starting on a cache line. It is copied only if it has to be."""
    return array if array.flags[order] and array.ctypes.data % ALIGNMENT == 0 else aligned_copy(array, order)
