"""Limit threads, and divide a node's cores among the ranks on it."""

import platform
from contextlib import AbstractContextManager, nullcontext

from threadpoolctl import threadpool_limits

from ..registry.team import Team
from ..timing.quiet_core import allowed_cores
from ..toolkit.threads import thread_count, usable_cores


def ranks_on_node(team: Team) -> int:
    return team.everyone(platform.node()).count(platform.node())


def cores_per_rank(team: Team) -> int:
    """This rank's cores, divided by the ranks that may run on them. 0 if there are more ranks than cores."""
    mine = set(allowed_cores() or range(usable_cores()))
    others = team.everyone((platform.node(), mine))
    return len(mine) // sum(node == platform.node() and bool(cores & mine) for node, cores in others)


def own_cores(team: Team) -> list[int]:
    """Cores that no other rank counts as its own. Empty where processes cannot be pinned."""
    mine = allowed_cores()
    others = team.everyone((platform.node(), mine))
    sharing = [rank for rank, (node, cores) in enumerate(others) if node == platform.node() and cores == mine]
    return mine[sharing.index(team.rank) :: len(sharing)]


def limited_threads(count: int) -> AbstractContextManager[object]:
    # A limit reaches only the libraries that are loaded, and SciPy brings a BLAS of its own.
    import scipy.linalg  # noqa: F401

    limits: AbstractContextManager[object] = threadpool_limits(count)
    return limits


def fair_threads(team: Team) -> AbstractContextManager[object]:
    return nullcontext() if team.size == 1 else limited_threads(max(1, min(thread_count(), cores_per_rank(team))))
