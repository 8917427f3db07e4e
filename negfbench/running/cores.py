"""Divide a node's cores among the ranks on it."""

import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from ..registry.team import Team
from ..toolkit.threads import thread_count, usable_cores


def ranks_on_node(team: Team) -> int:
    return team.everyone(platform.node()).count(platform.node())


def cores_per_rank(team: Team) -> int:
    """This rank's cores, divided by the ranks that may run on them. 0 if there are more ranks than cores."""
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(usable_cores()))
    others = team.everyone((platform.node(), mine))
    return len(mine) // sum(node == platform.node() and bool(cores & mine) for node, cores in others)


@contextmanager
def fair_threads(team: Team) -> Iterator[None]:
    if team.size == 1:
        yield
        return
    # A limit reaches only the libraries that are loaded, and SciPy brings a BLAS of its own.
    import scipy.linalg  # noqa: F401

    with threadpool_limits(max(1, min(thread_count(), cores_per_rank(team)))):
        yield
