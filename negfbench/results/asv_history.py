"""Read timings from an asv results folder, and find the commits at which they changed."""

import math
from ast import literal_eval
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatchcase
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, describe
from ..host.documents import read_json
from .commits import commits_in_order
from .comparison import DEFAULT_THRESHOLD, MARGIN_PER_THRESHOLD
from .section import sections
from .verdict import Judged, judge


class Tracked(NamedTuple):
    """What one of asv's benchmarks is a history of."""

    subject: str
    relative: bool
    """Whether it counts in yardsticks, and so does not follow the machine's mood."""
    size_name: str


RELATIVE, ERROR = ".track_relative", ".track_error"
# Rounding differs from one library version to the next by less than this factor.
ERROR_GROWTH = 3


class Curve(NamedTuple):
    """Points compare only within one of these."""

    machine: str
    """With its environment."""
    benchmark: Tracked
    version: str
    plugin: str
    workload: str
    size: int | None

    @property
    def title(self) -> str:
        return self.workload + (f", {self.benchmark.size_name} = {self.size}" if self.size else "")


@dataclass(frozen=True)
class Point:
    commit: str
    date: float
    value: float
    """NaN where the benchmark failed."""
    interval: tuple[float, float] | None
    error: float | None = None
    """For a candidate that is approximate."""
    position: int = 0
    """Of its commit among all of the history, oldest first."""
    subject: str = ""
    """Of its commit, if git knows that."""

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)


History = dict[Curve, list[Point]]


@dataclass(frozen=True, kw_only=True)
class Step(Judged):
    curve: Curve
    point: Point
    """The first at the new level."""


def read_history(*folders: Path) -> History:
    """Each curve's points, oldest first. Where two folders have the same point, the later one counts."""
    history: dict[Curve, dict[str, Point]] = defaultdict(dict)
    for folder in folders:
        for curve, points in _read_folder(folder).items():
            history[curve] |= {point.commit: point for point in points}
    dates = {commit: point.date for points in history.values() for commit, point in points.items()}
    subjects = commits_in_order(dates, [*folders, Path()])
    ordered = {}
    for curve, points_by_commit in history.items():
        ordered[curve] = [
            replace(points_by_commit[commit], position=position, subject=subject)
            for position, (commit, subject) in enumerate(subjects.items())
            if commit in points_by_commit
        ]
    return ordered


def _read_folder(folder: Path) -> History:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; asv keeps its results in .asv/results")
    history = defaultdict(list)
    for path in sorted(folder.rglob("*-*.json")):
        try:
            data = read_json(path)
            for name in data.get("results", {}) if isinstance(data, dict) else ():
                for curve, point in _points(data, name):
                    history[curve].append(point)
        except (KeyError, TypeError, ValueError, SyntaxError, IndexError) as error:
            raise InputError(f"{path} is not a readable asv result: {describe(error)}") from None
    if not history:
        raise InputError(f"{folder} holds no asv timings of negfbench's benchmarks; run `asv run` first")
    return history


def _tracked(name: str) -> Tracked | None:
    for section in sections():
        for pattern, subject in section.history.items():
            if fnmatchcase(name, pattern):
                return Tracked(subject, name.endswith(RELATIVE), section.cell.size_name)
    return None


def _points(data: dict[str, Any], name: str) -> Iterator[tuple[Curve, Point]]:
    if not (tracked := _tracked(name)):
        return
    entry = dict(zip(data["result_columns"], data["results"][name], strict=False))
    # The errors that belong to these times have the same parameters.
    of_errors = data["results"].get(name.removesuffix(RELATIVE) + ERROR, ())
    errors = dict(zip(data["result_columns"], of_errors, strict=False)).get("result")
    machine, version = f"{data['params']['machine']}, {data['env_name']}", str(entry.get("version") or "unknown")

    def column(key: str, index: int) -> float | None:
        value = entry[key][index] if entry.get(key) else None
        return float(value) if value is not None and 0 < value < math.inf else None

    for index, labels in enumerate(product(*entry["params"])):
        # asv stores null for a failure, and NaN for what it skipped or was not asked to run.
        failed = not entry.get("result") or entry["result"][index] is None
        if value := math.nan if failed else column("result", index):
            plugin, workload, *size = map(literal_eval, labels)
            curve = Curve(machine, tracked, version, str(plugin), str(workload), int(size[0]) if size else None)
            low, high = column("stats_ci_99_a", index), column("stats_ci_99_b", index)
            # asv's interval can reach below zero.
            interval = (min(low or value / 10, value), max(high, value)) if high and not failed else None
            error = float(errors[index]) if errors and (errors[index] or 0) > 0 else None
            yield curve, Point(str(data["commit_hash"]), float(data["date"]), value, interval, error)


def find_steps(history: History) -> list[Step]:
    """Changes from one commit to the next, newest first. Those that the machine alone can explain are "unsure".

    A relative time is believed where its intervals part. Seconds also move with the machine's mood, so they count
    only where there is no relative time, and only once two commits on each side agree.
    """
    timed = {curve: [point for point in points if not point.failed] for curve, points in history.items()}
    covered = {
        (curve.machine, curve.benchmark.subject, *curve[3:], before.commit, after.commit)
        for curve, points in timed.items()
        if curve.benchmark.relative
        for before, after in pairwise(points)
    }
    steps = [
        Step(curve=curve, point=after, verdict="error", detail="its benchmark fails")
        for curve, points in history.items()
        for before, after in zip([None, *points], points, strict=False)
        if after.failed and not (before and before.failed)
    ]
    for curve, points in timed.items():
        for index, (before, after) in enumerate(pairwise(points), 1):
            if before.error and after.error and after.error > ERROR_GROWTH * before.error:
                growth = f"its error grew from {before.error:.0e} to {after.error:.0e}"
                steps.append(Step(curve=curve, point=after, verdict="wrong", detail=growth))
                continue
            judged = _judge([before], [after])
            if judged.verdict not in ("slower", "faster"):
                continue
            if not curve.benchmark.relative:
                if (curve.machine, curve.benchmark.subject, *curve[3:], before.commit, after.commit) in covered:
                    continue
                if _judge(points[max(0, index - 2) : index], points[index : index + 2]).verdict != judged.verdict:
                    continue
                if index in (1, len(points) - 1):
                    judged = replace(judged, verdict="unsure", detail="seconds from one commit only")
            steps.append(Step(curve=curve, point=after, **asdict(judged)))
    return sorted(steps, key=lambda step: (-step.point.position, -(step.ratio or 0)))


def _judge(before: Sequence[Point], after: Sequence[Point]) -> Judged:
    old, new = ([end for p in points for end in p.interval or (p.value,)] for points in (before, after))
    low, high = min(new) / max(old), max(new) / min(old)
    return judge(
        after[0].value / before[-1].value, low, high, DEFAULT_THRESHOLD, MARGIN_PER_THRESHOLD * DEFAULT_THRESHOLD
    )
