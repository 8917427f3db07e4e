"""Read timings from an asv results folder."""

import math
from ast import literal_eval
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import product, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, describe
from ..host.documents import read_json
from .commits import Commits
from .pairs import Entry, entry_name, pairs_file, read_entries
from .section import sections


class Tracked(NamedTuple):
    """What one of asv's benchmarks is a history of."""

    subject: str
    relative: bool
    """Whether it counts in yardsticks, and so does not follow the machine's mood."""
    size_name: str


RELATIVE, ERROR = ".track_relative", ".track_error"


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
    follows: str | None = None
    """The nearest ancestor at which its curve has a time."""
    untimed: tuple[str, ...] = ()
    """The commits between that one and its own, the newest first."""
    entry: Entry | None = None
    """How it came about, unless it was timed by itself by an earlier release."""

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)

    @property
    def is_carried_over(self) -> bool:
        return self.entry is not None and self.entry.timed_at != self.commit


History = dict[Curve, list[Point]]


def read_history(*folders: Path) -> History:
    """Each curve's points, oldest first. Where two folders have the same point, the later one counts."""
    history: dict[Curve, dict[str, Point]] = defaultdict(dict)
    for folder in folders:
        for curve, points in _read_folder(folder).items():
            history[curve] |= {point.commit: point for point in points}
    dates = {commit: point.date for points in history.values() for commit, point in points.items()}
    commits = Commits(dates, [*folders, Path()])
    order = commits.in_order(dates)
    return {curve: list(_placed(points, commits, order)) for curve, points in history.items()}


def _placed(points: Mapping[str, Point], commits: Commits, order: list[str]) -> Iterator[Point]:
    """A point is judged against its own ancestor, and never against a commit of another branch."""
    timed: dict[str, None] = {}
    for position, commit in enumerate(order):
        if commit not in points:
            continue
        untimed = tuple(takewhile(lambda ancestor: ancestor not in timed, commits.ancestors(commit)))
        follows = next(commits.ancestors(untimed[-1] if untimed else commit), None)
        if follows is None:
            # Commits that git does not know, such as those from before a rebase, go by their dates.
            is_known = commit in commits.parents
            unrelated = (other for other in reversed(timed) if not (is_known and other in commits.parents))
            follows, untimed = next(unrelated, None), ()
        subject = commits.subjects.get(commit, "")
        yield replace(points[commit], position=position, subject=subject, follows=follows, untimed=untimed)
        if not points[commit].failed:
            timed[commit] = None


def _read_folder(folder: Path) -> History:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; asv keeps its results in .asv/results")
    history = defaultdict(list)
    for path in sorted(folder.rglob("*-*.json")):
        try:
            data = read_json(path)
            if not (isinstance(data, dict) and data.get("results")):
                continue
            entries = read_entries(pairs_file(path.parent, data["commit_hash"], data["env_name"]))
            for name in data["results"]:
                for curve, point in _points(data, name, entries):
                    history[curve].append(point)
        except InputError:
            raise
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


def _points(data: dict[str, Any], name: str, entries: Mapping[str, Entry]) -> Iterator[tuple[Curve, Point]]:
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
            plugin, workload, *size = parameters = list(map(literal_eval, labels))
            curve = Curve(machine, tracked, version, str(plugin), str(workload), int(size[0]) if size else None)
            low, high = column("stats_ci_99_a", index), column("stats_ci_99_b", index)
            # asv's interval can reach below zero.
            interval = (min(low or value / 10, value), max(high, value)) if high and not failed else None
            error = float(errors[index]) if errors and (errors[index] or 0) > 0 else None
            origin = entries.get(entry_name(name, parameters)) if tracked.relative else None
            yield curve, Point(str(data["commit_hash"]), float(data["date"]), value, interval, error, entry=origin)
