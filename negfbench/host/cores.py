"""Divide a node's cores among the ranks on it."""

import os
import platform
from pathlib import Path

from .team import Team


def allowed_cores() -> list[int]:
    """Empty where processes cannot be pinned."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def usable_cores() -> int:
    return len(allowed_cores()) or os.cpu_count() or 1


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


def processor() -> list[str]:
    """What -march=native sees. Nodes that share a cache may differ in it."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.node()]
    return [line for line in first.splitlines() if line.startswith(("model", "flags", "Features", "CPU part", "cpu\t"))]
