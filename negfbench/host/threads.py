"""How many threads BLAS and our compiled kernels use."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache

from threadpoolctl import LibController, ThreadpoolController, threadpool_limits

from .ranks import Team, cores_per_rank, usable_cores

# Where threadpoolctl sees no BLAS, as with Apple's Accelerate, this is the only record of the limits in force.
_limits: list[int] = []
# The count of BLAS, while it has handed its threads over.
_handed_over: list[int] = []
_handing_over = threading.Lock()


def thread_count() -> int:
    if handed_over := _handed_over[:1]:
        return handed_over[0]
    counts = [library.num_threads for library in _blas_libraries()] or [*_limits, *_from_environment("OMP_NUM_THREADS")]
    return max(1, min([*counts, *_from_environment("NUMBA_NUM_THREADS")], default=usable_cores()))


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    # A limit reaches only the libraries that are loaded, and SciPy brings a BLAS of its own.
    import scipy.linalg  # noqa: F401

    if not _blas_libraries() and min(_from_environment("VECLIB_MAXIMUM_THREADS"), default=usable_cores()) > count:
        advice = f"with Apple's Accelerate, set VECLIB_MAXIMUM_THREADS={count} before starting"
        warnings.warn(f"the threads of this BLAS cannot be limited while it runs; {advice}", stacklevel=3)
    _limits.append(count)
    try:
        with threadpool_limits(count):
            yield
    finally:
        _limits.remove(count)


@contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """Keep BLAS to one thread, since its idle ones spin on the cores that ours need. `thread_count` is unchanged."""
    count = thread_count()
    if count == 1 or not _handing_over.acquire(blocking=False):
        yield
        return
    before = [(library, library.num_threads) for library in _blas_libraries()]
    try:
        _handed_over.append(count)
        for library, _ in before:
            library.set_num_threads(1)
        yield
    finally:
        for library, threads in before:
            library.set_num_threads(threads)
        _handed_over.clear()
        _handing_over.release()


def fair_threads(team: Team) -> AbstractContextManager[object]:
    return nullcontext() if team.size == 1 else limited_threads(max(1, min(thread_count(), cores_per_rank(team))))


def running_threads(process: int) -> int:
    """Count the process's threads that are on a core or waiting for one. Return 0 where the system does not tell."""
    count = 0
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{process}/task"):
            # It may have ended since.
            with suppress(OSError), open(f"/proc/{process}/task/{thread}/stat", "rb") as file:
                count += file.read().rpartition(b") ")[2].startswith(b"R")
    return count


def _from_environment(variable: str) -> list[int]:
    value = os.environ.get(variable, "")
    return [int(value)] if value.isdecimal() else []


def _blas_libraries() -> list[LibController]:
    # Looking takes milliseconds, so it is done again only when SciPy's BLAS, which numba calls, has come.
    return _loaded_libraries("scipy.linalg" in sys.modules)


@cache
def _loaded_libraries(with_scipy: bool) -> list[LibController]:
    """Return the loaded BLAS libraries. One without threads, like PySCF's, counts only if there is no other."""
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if library.info().get("threading_layer") != "disabled"] or found
