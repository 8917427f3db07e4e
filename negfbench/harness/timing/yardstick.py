"""Read how fast a core runs right now, by small fixed pieces of work, and keep runners on one that is quiet."""

import math
import mmap
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np

from ...host.ranks import allowed_cores
from ..results.cells import DISTURBED
from ..workers.messages import Failure
from ..workers.worker import ThisProcess, Worker

# Frozen: stored results and asv's relative times count in this unit.
SIZE = 48
PRODUCTS = 4
TRIES = 4
PROBE_STEPS = 400

READINGS_PER_CORE = 8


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
    """Return the seconds of a fixed DGEMM, which follow the clock rate."""
    a, b, c = _operands()
    best = float("inf")
    for _ in range(TRIES):
        start = time.perf_counter()
        for _ in range(PRODUCTS):
            np.matmul(a, b, out=c)
        best = min(best, time.perf_counter() - start)
    return best


def read_probe() -> float:
    """Return the seconds of a loop in Python, which tell whether a neighbour is busy on the same physical core.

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
    """Tell whether this system tells a process how long it has waited."""
    return seconds_waited() > 0


def seconds_waited() -> float:
    """Return how long this thread has stood in line for a core, which a reading is too short to see."""
    try:
        with open("/proc/thread-self/schedstat", "rb", buffering=0) as file:
            return int(file.read(100).split()[1]) / 1e9
    except OSError:
        return 0.0


class QuietCore:
    """A search for a quiet core among `cores`. With none, processes stay where the system puts them.

    So do those with several threads, unless they keep a pool of more.
    """

    def __init__(self, cores: Sequence[int] = ()) -> None:
        self.cores = list(cores)
        self.best_probe = self._latest = math.inf
        # Jobs that start together should not all begin on one core.
        self._index = os.getpid()

    def note(self, probe: float) -> None:
        self.best_probe, self._latest = min(self.best_probe, probe), probe

    def is_quiet(self, probe: float) -> bool:
        return probe <= DISTURBED * self.best_probe

    def confines(self, worker: Worker | ThisProcess) -> bool:
        return bool(self.cores) and (worker.threads == 1 or worker.keeps_a_pool)

    def seat(self, worker: Worker | ThisProcess) -> None:
        if self.confines(worker):
            cores = [self.cores[(self._index + offset) % len(self.cores)] for offset in range(worker.threads or 1)]
            worker.pin(cores)
            with suppress(OSError):
                os.sched_setaffinity(0, cores)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """The calling thread follows the workers to their core, so that the core never idles between two turns."""
        own = allowed_cores() if self.cores else []
        try:
            yield
        finally:
            if own:
                os.sched_setaffinity(0, own)

    def unseat(self, worker: Worker | ThisProcess) -> None:
        if self.cores:
            worker.pin(self.cores)

    def seek(self, scout: Worker | ThisProcess, patience: float) -> float:
        """If the last reading was slow, try core after core for up to `patience` seconds. Returns the time taken."""
        start = time.monotonic()
        # The scout's own turn will show what is wrong with it.
        with suppress(Failure):
            while not self.is_quiet(self._latest) and time.monotonic() - start < patience:
                self._index += 1
                self.seat(scout)
                self.note(scout.call(_settled_reading))
        return time.monotonic() - start


def _settled_reading() -> float:
    """A core that was idle takes a millisecond to reach its speed."""
    return sorted(read_probe() for _ in range(READINGS_PER_CORE))[READINGS_PER_CORE // 2]
