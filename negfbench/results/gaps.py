"""Find what a history could not judge, without which "no regression" would say too much."""

from collections.abc import Iterator, Sequence

from ..host.git import SHALLOW_MEND, is_shallow
from .asv_history import Curve, Gap, History, Point
from .comparison import DEFAULT_THRESHOLD
from .steps import SHORT_HASH, Step, is_before_start


def judged_commits(history: History) -> set[str]:
    """Return the commits at which any cell was held against an earlier one."""
    return {point.commit for points in history.values() for point in points if point.follows}


def find_gaps(history: History, steps: Sequence[Step]) -> list[Gap]:
    """Return them newest first."""
    with_points = {point.commit for points in history.values() for point in points}
    gaps = [
        gap for gap in history.gaps if not gap.is_left_out or gap.commit not in with_points or _is_lost(gap, history)
    ]
    found = {(step.curve, step.point.commit) for step in steps}
    for curve, points in history.items():
        gaps += [gap for gap in _among_points(curve, points, history) if (curve, gap.commit) not in found]
    position = {commit: index for index, commit in enumerate(history.order)}
    return sorted(dict.fromkeys(gaps), key=lambda gap: -position[gap.commit])


def _is_lost(gap: Gap, history: History) -> bool:
    """A cell that a kernel never took is no gap, but one that had a time at the commit before is."""
    timed = {point.commit for point in history.get(gap.curve, [])} if gap.curve else set()
    return next((each for each in history.commits.ancestors(gap.commit) if each in history.order), None) in timed


def _among_points(curve: Curve, points: Sequence[Point], history: History) -> Iterator[Gap]:
    by_commit = {point.commit: point for point in points}
    for point in points:
        before = by_commit.get(point.follows or "")
        if is_before_start(point, points):
            yield Gap(point.commit, curve, "error", point.entry.detail if point.entry else "its benchmark fails")
        elif (
            before
            and before.entry
            and point.entry
            and not point.failed
            and history.links[curve].chain(before.entry.code, point.entry.code) is None
        ):
            cause = f"it took no turns with {before.commit[:SHORT_HASH]}, "
            cause += f"so a step under {100 * DEFAULT_THRESHOLD:.0f} % would not show"
            repository = history.commits.repository
            if repository and before.commit not in history.commits.in_git and is_shallow(repository):
                cause += f"; {SHALLOW_MEND}"
            yield Gap(point.commit, curve, "unpaired", cause)
