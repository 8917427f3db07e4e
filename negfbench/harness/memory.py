"""The memory that a call takes, whether through Python or in native code."""

import gc
import re
import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from .allocator import allocated_bytes, release_freed_memory, tight_memory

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
"""By kernel, the static storage of compiled code: taken in a first call, and held for the life of the process."""


def peak_bytes(call: Callable[[], Any], seconds: float) -> int:
    """The most that `call`, which takes about `seconds`, holds at once beyond its result.

    tracemalloc is exact but does not see a library's own malloc. On Linux, the peak of resident memory sees every
    page that is touched, but is coarse. So it counts where it is clearly the larger.
    """
    gc.collect()
    with tight_memory():
        if seconds < LONGEST_TRACED_SECONDS or _reset_resident_peak() is None:
            tracemalloc.start()
        try:
            before = _reset_resident_peak()
            result = call()
            traced = tracemalloc.get_traced_memory()[1]
            resident = 0 if before is None else _resident_peak() - before
        finally:
            tracemalloc.stop()
    native = not traced or resident > RESIDENT_SLACK_FACTOR * traced + RESIDENT_SLACK_BYTES
    return max(0, (resident if native else traced) - size_of(result))


def leaked_bytes(refresh: Callable[[], None], call: Callable[[], Any]) -> int:
    """What each of several calls in a row leaves behind. The first that leaves nothing ends the search."""
    gc.collect(1)
    growths = []
    for _ in range(LEAKING_CALLS):
        refresh()
        before = allocated_bytes()
        call()
        if allocated_bytes() - before >= LEAST_LEAKED_BYTES:
            # Cycles are no leak.
            gc.collect(1)
        growths.append(allocated_bytes() - before)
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
    """Bytes of an array, or of a tuple of them."""
    return sum(each.nbytes for each in (result if isinstance(result, tuple | list) else [result]))
