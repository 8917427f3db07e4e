"""Small fixed pieces of work that tell how fast the core runs right now."""

import mmap
import time
from functools import cache

import numpy as np

# Frozen: stored results and asv's relative times count in this unit.
SIZE = 48
PRODUCTS = 4
TRIES = 4
PROBE_STEPS = 400


@cache
def _operands() -> np.ndarray:
    # OpenBLAS runs small products a quarter slower until a large one has mapped the pages that it prefetches.
    large = np.ones((600, 600))
    large @ large.copy()
    # Page-aligned, so that it reads the same in every process.
    operands = np.frombuffer(mmap.mmap(-1, 3 * 8 * SIZE**2)).reshape(3, SIZE, SIZE)
    operands[:] = 1.0
    return operands


def read_yardstick() -> float:
    """Seconds of a DGEMM, which follow the clock rate."""
    a, b, c = _operands()
    best = float("inf")
    for _ in range(TRIES):
        start = time.perf_counter()
        for _ in range(PRODUCTS):
            np.matmul(a, b, out=c)
        best = min(best, time.perf_counter() - start)
    return best


def read_probe() -> float:
    """Seconds of a loop in Python, which tell whether a neighbour is busy on the same physical core.

    That comes and goes within milliseconds or seconds. It adds a half here, and only a fifth to the yardstick.
    """
    best, total = float("inf"), 0
    for _ in range(TRIES):
        start = time.perf_counter()
        for step in range(PROBE_STEPS):
            total = (total + step) & 127
        best = min(best, time.perf_counter() - start)
    return best


def can_share_a_core() -> bool:
    """Whether this system tells a process how long it has waited."""
    return seconds_waited() > 0


def seconds_waited() -> float:
    """How long this thread has stood in line for a core, which a reading is too short to see."""
    try:
        with open("/proc/thread-self/schedstat", "rb", buffering=0) as file:
            return int(file.read(100).split()[1]) / 1e9
    except OSError:
        return 0.0
