"""Threads for compiled kernels.

numba's own thread pools abort the process after a fork, or when two threads call into them at once. Functions
that release the GIL have neither problem in an ordinary pool.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from ..host.threads import thread_count

Result = TypeVar("Result")

# Waking a thread costs about as much time as a million flops.
FLOPS_PER_THREAD = 4e6


def in_threads(work: Callable[..., Result], count: int, flops: float, *arguments: Any) -> list[Result]:
    """Call `work(start, stop, *arguments)` on even shares of range(count), which costs `flops` in all.

    It uses as many threads as BLAS does, so OMP_NUM_THREADS and threadpoolctl govern every kernel alike.

    The result lists what each share returned, in order. Work as small as this is not split:

    >>> from negfbench.toolkit import in_threads
    >>> in_threads(lambda start, stop, numbers: sum(numbers[start:stop]), 4, 4, [1, 2, 3, 4])
    [10]
    """
    if flops < 2 * FLOPS_PER_THREAD or (shares := min(count, int(flops / FLOPS_PER_THREAD), thread_count())) < 2:
        return [work(0, count, *arguments)]
    edges = [count * share // shares for share in range(shares + 1)]
    # The context holds the caller's np.errstate.
    others = [_pool().submit(copy_context().run, work, *span, *arguments) for span in pairwise(edges[1:])]
    return [work(0, edges[1], *arguments), *(other.result() for other in others)]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="negfbench")


os.register_at_fork(after_in_child=_pool.cache_clear)
