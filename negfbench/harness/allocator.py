"""The allocator policy of timing processes: freed memory is kept, so a timed call never waits for fresh pages.

By default glibc returns large blocks to the system, and moves its idea of "large" with every block that is freed.
The time of a kernel with large temporaries then depends, by a factor of two or more, on what ran before it.

Only processes that exist to be timed may call these. With another C library they do nothing.
"""

import ctypes
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import psutil

from ..host.libc import glibc

# From malloc.h and linux/prctl.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX = -1, -3, -4
PR_SET_THP_DISABLE = 41
MOST_IDLE_BYTES = 400 * 2**20


def policy() -> str:
    return "freed memory is kept" if glibc() else "the system's default"


def keep_freed_memory() -> None:
    if libc := glibc():
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, -1)


def release_freed_memory() -> None:
    if libc := glibc():
        libc.malloc_trim(0)


def release_if_over(idle_bytes: float) -> None:
    """Between two workloads. A fresh page costs more than most calls, so a small heap is kept for the next."""
    if psutil.Process().memory_info().rss > min(idle_bytes, MOST_IDLE_BYTES):
        release_freed_memory()


def shuffle_heap() -> list[np.ndarray]:
    """Blocks of random sizes, to be held while a workload is timed.

    Where an array falls within cache lines and pages can be worth several per cent, and follows from the history of
    the process. Shuffling turns that bias into scatter, which the intervals show.
    """
    # Seeded anew, since forks would repeat the sizes of a generator that they inherit.
    sizes = random.Random()
    return [np.empty(int(2 ** sizes.uniform(10, 17)), np.uint8) for _ in range(48)]


@contextmanager
def tight_memory() -> Iterator[None]:
    """The opposite policy, under which resident memory follows what is in use."""
    if not (libc := glibc()):
        yield
        return
    libc.mallopt(M_MMAP_MAX, 2**16)
    libc.mallopt(M_MMAP_THRESHOLD, 2**17)
    libc.prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    release_freed_memory()
    try:
        yield
    finally:
        libc.prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (0, 0, 0, 0)))
        keep_freed_memory()


class _Usage(ctypes.Structure):
    """struct mallinfo2."""

    _fields_ = (
        ("before", 4 * ctypes.c_size_t),
        ("mapped", ctypes.c_size_t),
        ("between", 2 * ctypes.c_size_t),
        ("allocated", ctypes.c_size_t),
        ("after", 2 * ctypes.c_size_t),
    )


def allocated_bytes() -> int:
    """What malloc has handed out and not had back. Where it does not say, the resident memory."""
    if not (usage := getattr(glibc(), "mallinfo2", None)):
        return int(psutil.Process().memory_info().rss)
    usage.restype = _Usage
    found = usage()
    return int(found.mapped + found.allocated)
