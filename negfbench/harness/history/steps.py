"""Find the commits at which a history changed, and those that it could not judge."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise

from ...display import counted
from ...host.git import SHALLOW_MEND, is_shallow
from ..results.comparison import DEFAULT_THRESHOLD
from ..results.profiles import Cause
from ..results.verdict import CHANGES, Judged, judge
from .links import CONFIDENCE, FURTHER_CONFIDENCE, THRESHOLD, Links, judge_links
from .stored import Curve, Gap, History, Point

# Points that took no turns have no common noise, so an interval that only just clears 1 is no evidence.
MARGIN_PER_THRESHOLD = 0.3
SHORT_HASH = 7
# Rounding differs from one library version to the next by less than this factor.
ERROR_GROWTH = 3
# Of changes that are each too small to count.
CREEP_THRESHOLD = 0.05

Claim = tuple[str, str, str, str]
"""Machine, plugin, commit and verdict."""


@dataclass(frozen=True, kw_only=True)
class Step(Judged):
    curve: Curve
    point: Point
    """The first point at the new level."""
    since: str | None = None
    """The last commit at the old level."""
    suspects: tuple[str, ...] = ()
    """Commits without a time that may be the cause as well, the newest first."""
    causes: Sequence[Cause] = ()
    """The functions whose time changed most, if it is a regression that was profiled."""


def find_steps(history: History) -> list[Step]:
    """Return the steps of a history, newest first. Those that the machine alone can explain are "unsure"."""
    covered = {
        (*_cell(curve), point.follows, point.commit)
        for curve, points in history.items()
        if curve.benchmark.relative
        for point in points
    }
    timed = {curve: [point for point in points if not point.failed] for curve, points in history.items()}
    sure = [
        step
        for curve in history
        if curve.benchmark.relative
        for step in _changes(curve, timed[curve], history.links[curve])
    ]
    proven = {_claim(step.curve, step.point, step.verdict) for step in sure}
    steps: list[Step] = []
    for curve, points in history.items():
        steps += _failures(curve, points)
        if curve.benchmark.relative:
            steps += _changes(curve, timed[curve], history.links[curve], proven)
        else:
            found = _changes_in_seconds(curve, timed[curve])
            steps += [step for step in found if (*_cell(curve), step.since, step.point.commit) not in covered]
    return sorted(steps, key=lambda step: (-step.point.position, -(step.ratio or 0)))


def _cell(curve: Curve) -> tuple[object, ...]:
    return curve.machine, curve.benchmark.subject, curve.plugin, curve.workload, curve.size


def _claim(curve: Curve, point: Point, verdict: str) -> Claim:
    return curve.machine, curve.plugin.partition(":")[0], point.commit, verdict


def _step(curve: Curve, point: Point, judged: Judged) -> Step:
    if point.follows and point.untimed:
        doubt = f"or in {counted(len(point.untimed), 'untimed commit')} since {point.follows[:SHORT_HASH]}"
        judged = replace(judged, detail=", here ".join([judged.detail, doubt]) if judged.detail else f"here, {doubt}")
    return Step(curve=curve, point=point, since=point.follows, suspects=point.untimed, **asdict(judged))


def is_before_start(point: Point, points: Sequence[Point]) -> bool:
    """Tell whether a cell has failed before it first worked, as today's adapter may on an old commit."""
    return point.failed and point.follows is None and not all(each.failed for each in points)


def _failures(curve: Curve, points: Sequence[Point]) -> Iterator[Step]:
    for before, after in zip([None, *points], points, strict=False):
        if after.failed and not (before and before.failed) and not is_before_start(after, points):
            cause = after.entry.detail if after.entry else ""
            yield _step(curve, after, Judged(verdict="error", detail=cause or "its benchmark fails"))


def _changes(curve: Curve, points: Sequence[Point], links: Links, proven: Collection[Claim] = ()) -> Iterator[Step]:
    """Yield the changes from each point to the next, and any creep from the lowest point since the last step."""
    by_commit = {point.commit: point for point in points}
    lowest: dict[str, Point] = {}
    for point in points:
        lowest[point.commit] = point
        if point.follows is None:
            continue
        before, start = by_commit[point.follows], lowest[point.follows]
        change = _change(before, point, links, THRESHOLD, FURTHER_CONFIDENCE)
        if _claim(curve, point, change.verdict) not in proven:
            change = _change(before, point, links, THRESHOLD)
        if before.error and point.error and point.error > ERROR_GROWTH * before.error:
            growth = f"its error grew from {before.error:.0e} to {point.error:.0e}"
            yield _step(curve, point, Judged(verdict="wrong", detail=growth))
        elif change.verdict in CHANGES:
            causes = links.causes(before.entry.code, point.entry.code) if before.entry and point.entry else []
            yield replace(_step(curve, point, change), causes=causes if change.regression else ())
        elif (creep := _change(start, point, links, CREEP_THRESHOLD)).verdict == "slower":
            creep = replace(creep, detail=f"crept up since {start.commit[:SHORT_HASH]}")
            yield Step(curve=curve, point=point, since=start.commit, **asdict(creep))
        elif (creep.ratio or 0) > 1:
            lowest[point.commit] = start


def _change(old: Point, new: Point, links: Links, threshold: float, confidence: float = CONFIDENCE) -> Judged:
    """Judge two points by the turns that their code has taken, or else by where asv's intervals part."""
    chain = links.chain(old.entry.code, new.entry.code) if old.entry and new.entry else None
    return _by_intervals([old], [new]) if chain is None else judge_links(chain, threshold, confidence)


def _changes_in_seconds(curve: Curve, points: Sequence[Point]) -> Iterator[Step]:
    """Yield the changes in seconds. These also follow the machine, so two commits on each side must agree."""
    for index, (before, after) in enumerate(pairwise(points), 1):
        change = _by_intervals([before], [after])
        wider = _by_intervals(points[max(0, index - 2) : index], points[index : index + 2])
        if change.verdict in CHANGES and wider.verdict == change.verdict:
            if index in (1, len(points) - 1):
                change = replace(change, verdict="unsure", detail="seconds from one commit only")
            yield Step(curve=curve, point=after, since=before.commit, **asdict(change))


def _by_intervals(before: Sequence[Point], after: Sequence[Point]) -> Judged:
    old, new = ([end for p in points for end in p.interval or (p.value,)] for points in (before, after))
    low, high = min(new) / max(old), max(new) / min(old)
    ratio = after[0].value / before[-1].value
    return judge(ratio, low, high, DEFAULT_THRESHOLD, MARGIN_PER_THRESHOLD * DEFAULT_THRESHOLD)


def judged_commits(history: History) -> set[str]:
    """Return the commits at which any cell was held against an earlier one."""
    return {point.commit for points in history.values() for point in points if point.follows}


def find_gaps(history: History, steps: Sequence[Step]) -> list[Gap]:
    """Return the cells and commits that could not be judged, newest first."""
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
