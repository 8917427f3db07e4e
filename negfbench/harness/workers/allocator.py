"""Set the allocator policy of timing processes, and measure the memory that a call holds and leaks.

By default glibc returns large blocks to the system, and moves its idea of "large" with every block that is freed.
The time of a kernel with large temporaries then depends, by a factor of two or more, on what ran before it.
So the policy keeps freed memory, and a timed call never waits for fresh pages.
Only processes that exist to be timed may set it. With another C library, setting it does nothing.
"""

import ctypes
import gc
import random
import re
import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

from ...host.memory import glibc

# From malloc.h and linux/prctl.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX = -1, -3, -4
PR_SET_THP_DISABLE = 41
MOST_IDLE_BYTES = 400 * 2**20

# The system counts resident pages in batches, and counts the interpreter's own too.
RESIDENT_SLACK_BYTES = 2**19
RESIDENT_SLACK_FACTOR = 1.1
# Tracing slows a loop in Python twentyfold.
LONGEST_TRACED_SECONDS = 0.1
# Less than this may be code that was paged in.
LEAST_KEPT_BYTES = 2**22
LEAST_LEAKED_BYTES = 256
LEAKING_CALLS = 8

kept_bytes: Counter[str] = Counter()
"""The static storage of each compiled kernel: taken in a first call, and held for the life of the process."""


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
    """Release a large heap between two workloads. A small one is kept, as a fresh page costs more than most calls."""
    if psutil.Process().memory_info().rss > min(idle_bytes, MOST_IDLE_BYTES):
        release_freed_memory()


def shuffle_heap() -> list[np.ndarray]:
    """Return blocks of random sizes, to be held while a workload is timed.

    Where an array falls within cache lines and pages can be worth several per cent, and follows from the history of
    the process. Shuffling turns that bias into scatter, which the intervals show.
    """
    # Seeded anew, since forks would repeat the sizes of a generator that they inherit.
    sizes = random.Random()
    return [np.empty(int(2 ** sizes.uniform(10, 17)), np.uint8) for _ in range(48)]


@contextmanager
def tight_memory() -> Iterator[None]:
    """Switch to the opposite policy for a block, so that resident memory follows what is in use."""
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
    """glibc's struct mallinfo2."""

    _fields_ = (
        ("before", 4 * ctypes.c_size_t),
        ("mapped", ctypes.c_size_t),
        ("between", 2 * ctypes.c_size_t),
        ("allocated", ctypes.c_size_t),
        ("after", 2 * ctypes.c_size_t),
    )


def allocated_bytes() -> int:
    """Return the bytes that malloc has handed out and not had back, or the resident memory if it does not say."""
    if not (usage := getattr(glibc(), "mallinfo2", None)):
        return int(psutil.Process().memory_info().rss)
    usage.restype = _Usage
    found = usage()
    return int(found.mapped + found.allocated)


def peak_bytes(call: Callable[[], Any], seconds: float) -> int:
    """Return the most bytes that `call`, which takes about `seconds`, holds at once.

    tracemalloc is exact but does not see a library's own malloc. On Linux, the peak of resident memory sees every
    page that is touched, but is coarse. So it counts where it is clearly the larger.
    """
    gc.collect()
    with tight_memory():
        if seconds < LONGEST_TRACED_SECONDS or _reset_resident_peak() is None:
            tracemalloc.start()
        try:
            before = _reset_resident_peak()
            call()
            traced = tracemalloc.get_traced_memory()[1]
            resident = 0 if before is None else _resident_peak() - before
        finally:
            tracemalloc.stop()
    native = not traced or resident > RESIDENT_SLACK_FACTOR * traced + RESIDENT_SLACK_BYTES
    return resident if native else traced


def leaked_bytes(refresh: Callable[[], None], call: Callable[[], Any], allocated: Callable[[], int]) -> int:
    """Return the bytes that each of several calls in a row leaves behind. One that leaves nothing ends the search."""
    gc.collect(1)
    growths = []
    refresh()
    for _ in range(LEAKING_CALLS):
        before = allocated()
        call()
        # Within the count, since it may take from malloc's caches what the call has left there.
        refresh()
        if allocated() - before >= LEAST_LEAKED_BYTES:
            # Cycles are no leak.
            gc.collect(1)
        growths.append(allocated() - before)
        if growths[-1] < LEAST_LEAKED_BYTES:
            return 0
    return int(median(growths))


@contextmanager
def counting_kept(name: str, result_bytes: int) -> Iterator[None]:
    """Add to `kept_bytes` what stays in use after the block, which `peak_bytes` would find there already."""

    def in_use() -> int:
        release_freed_memory()
        return int(psutil.Process().memory_info().rss)

    before = in_use()
    yield
    if (growth := in_use() - before - result_bytes) > LEAST_KEPT_BYTES:
        kept_bytes[name] += growth


def _reset_resident_peak() -> int | None:
    try:
        Path("/proc/self/clear_refs").write_text("5")
        return _resident_peak()
    except OSError:
        return None


def _resident_peak() -> int:
    found = re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes())
    return 1024 * int(found[1]) if found else 0


def size_of(result: Any) -> int:
    """Return the bytes of an array, or of a tuple of them."""
    return sum(each.nbytes for each in (result if isinstance(result, tuple | list) else [result]))
