"""Keep runners on one core, and move them to another while that one is disturbed."""

import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ..host.cores import allowed_cores
from ..results.cells import DISTURBED
from .failure import Failure
from .worker import ThisProcess, Worker
from .yardstick import read_probe

READINGS_PER_CORE = 8


class QuietCore:
    """`cores` are those to choose from. With none, processes stay where the system puts them.

    So do those with several `threads`, unless they keep a pool of more.
    """

    def __init__(self, cores: Sequence[int] = (), threads: int = 1) -> None:
        self.cores, self.threads = list(cores), threads
        self.best_probe = self._latest = math.inf
        # Jobs that start together should not all begin on one core.
        self._index = os.getpid()

    def note(self, probe: float) -> None:
        self.best_probe, self._latest = min(self.best_probe, probe), probe

    def is_quiet(self, probe: float) -> bool:
        return probe <= DISTURBED * self.best_probe

    def confines(self, worker: Worker | ThisProcess) -> bool:
        return bool(self.cores) and (self.threads == 1 or worker.keeps_a_pool)

    def seat(self, worker: Worker | ThisProcess) -> None:
        if self.confines(worker):
            cores = [self.cores[(self._index + offset) % len(self.cores)] for offset in range(self.threads)]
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
