"""Read timings from an asv results folder."""

import math
from ast import literal_eval
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import product, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError, describe
from ...host.text import read_json
from ..results.section import sections
from .links import ENDING, UNBUILT, WITHOUT_TIME, Commits, Entry, Links, Pairs, entry_name, pairs_file, read_pairs


class Tracked(NamedTuple):
    """What one of asv's benchmarks is a history of."""

    subject: str
    relative: bool
    """Whether it counts in yardsticks, and so does not follow the machine's mood."""
    size_name: str


RELATIVE, ERROR = ".track_relative", ".track_error"


class Curve(NamedTuple):
    """One cell's history on one machine. Points compare only within one curve."""

    machine: str
    """The machine's name, with its environment."""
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
    """The time, or NaN where the benchmark failed."""
    interval: tuple[float, float] | None
    error: float | None = None
    """The error of a candidate that is approximate."""
    position: int = 0
    """The place of its commit among all of the history, oldest first."""
    subject: str = ""
    """The subject of its commit, if git knows that."""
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


class Gap(NamedTuple):
    """A cell, or with no curve a whole commit, that could not be judged."""

    commit: str
    curve: Curve | None
    status: str
    cause: str
    is_left_out: bool = False


class History(dict[Curve, list[Point]]):
    """Each curve's points, oldest first."""

    def __init__(self) -> None:
        super().__init__()
        self.gaps: list[Gap] = []
        """Where asv has run a cell, and it has no point."""
        self.links: dict[Curve, Links] = {}
        """Each curve's links from all files of pairs: a point may have taken turns with a commit that has none."""
        self.commits = Commits([], [])
        self.order: list[str] = []
        """All its commits, oldest first."""
        self.dropped: set[str] = set()


def read_history(*folders: Path, wanted: Collection[str] = ()) -> History:
    """Read asv's results. Where two folders have the same point, the later one counts.

    Commits that no branch has any more are left out, unless they are `wanted`.
    """
    found = _Found()
    for folder in folders:
        found.read(folder)
    history = History()
    history.commits = Commits(found.dates, [*folders, Path()], found.pairs)
    history.dropped = history.commits.dropped(found.dates) - {*wanted}
    history.order = [commit for commit in history.commits.in_order(found.dates) if commit not in history.dropped]
    for curve, cells in found.cells.items():
        kept = {commit: cell for commit, cell in cells.items() if commit not in history.dropped}
        history.gaps += [cell for cell in kept.values() if isinstance(cell, Gap)]
        if points := {commit: cell for commit, cell in kept.items() if isinstance(cell, Point)}:
            history[curve] = list(_placed(points, history.commits, history.order))
            history.links[curve] = Links(found.entries[found.names[curve]])
    return history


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
            unrelated = (other for other in reversed(timed) if not {commit, other} <= commits.in_git.keys())
            follows, untimed = next(unrelated, None), ()
        subject = commits.subjects.get(commit, "")
        yield replace(points[commit], position=position, subject=subject, follows=follows, untimed=untimed)
        if not points[commit].failed:
            timed[commit] = None


class _Found:
    """What the folders hold, before the commits are put in order."""

    def __init__(self) -> None:
        self.cells: dict[Curve, dict[str, Point | Gap]] = defaultdict(dict)
        self.dates: dict[str, float] = {}
        self.pairs: dict[str, Pairs] = {}
        self.entries: dict[tuple[str, str, str], list[Entry]] = defaultdict(list)
        """The entries of all commits, by the machine's folder, the environment and the cell's name."""
        self.names: dict[Curve, tuple[str, str, str]] = {}

    def read(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; asv keeps its results in .asv/results")
        files = {path: read_pairs(path) for path in sorted(folder.rglob(f"*{ENDING}"))}
        for path, pairs in files.items():
            commit, _, environment = path.stem.partition("-")
            if pairs.ancestors or commit not in self.pairs:
                self.pairs[commit] = pairs
            for name, entry in pairs.entries.items():
                self.entries[path.parent.name, environment, name].append(entry)
        if not sum(self._read_result(path, files) for path in sorted(folder.rglob("*-*.json"))):
            raise InputError(f"{folder} holds no asv timings of negfbench's benchmarks; run `asv run` first")

    def _read_result(self, path: Path, files: Mapping[Path, Pairs]) -> int:
        """Read one of asv's result files, and return the number of cells in it."""
        data = read_json(path)
        if not (isinstance(data, dict) and data.get("results")):
            return 0
        try:
            commit, environment = str(data["commit_hash"]), data["env_name"]
            pairs = files.get(pairs_file(path.parent, commit, environment), Pairs())
            cells = [each for name in data["results"] for each in _cells(data, name, pairs)]
            for curve, name, cell in cells:
                self.cells[curve][commit], self.dates[commit] = cell, float(data["date"])
                self.names[curve] = path.parent.name, environment, name
        except (KeyError, TypeError, ValueError, SyntaxError, IndexError) as error:
            raise InputError(f"{path} is not a readable asv result: {describe(error)}") from None
        return len(cells)


def timed_by_asv(machine_folder: Path, commit: str, environment: str) -> set[str]:
    """Return the names of the cells for which asv has stored a time of this commit. A dry run stores none."""
    with suppress(InputError, KeyError, TypeError, ValueError, SyntaxError, IndexError):
        for path in machine_folder.glob(f"{commit[:8]}-*.json"):
            if (data := read_json(path))["env_name"] == environment:
                rows = [row for name in data["results"] if name.endswith(RELATIVE) for row in _rows(data, name)]
                return {
                    entry_name(row.benchmark, row.parameters) for row in rows if _positive(row.columns.get("result"))
                }
    return set()


def _tracked(name: str) -> Tracked | None:
    for section in sections():
        for pattern, subject in section.history.items():
            if fnmatchcase(name, pattern):
                return Tracked(subject, name.endswith(RELATIVE), section.cell.size_name)
    return None


class _Row(NamedTuple):
    benchmark: str
    parameters: list[Any]
    version: str
    columns: dict[str, Any]


def _rows(data: dict[str, Any], name: str) -> Iterator[_Row]:
    """Yield what asv has stored for each set of a benchmark's parameters."""
    stored = dict(zip(data["result_columns"], data["results"].get(name, ()), strict=False))
    for index, labels in enumerate(product(*stored["params"]) if stored else ()):
        columns = {key: stored[key][index] for key in ("result", "stats_ci_99_a", "stats_ci_99_b") if stored.get(key)}
        yield _Row(name, list(map(_parameter, labels)), str(stored.get("version") or "unknown"), columns)


def _parameter(label: str) -> Any:
    try:
        return literal_eval(label)
    except (ValueError, SyntaxError):
        return label


def _positive(value: Any) -> float | None:
    return float(value) if value is not None and 0 < value < math.inf else None


def _cells(data: dict[str, Any], name: str, pairs: Pairs) -> Iterator[tuple[Curve, str, Point | Gap]]:
    if not (tracked := _tracked(name)):
        return
    commit, machine = str(data["commit_hash"]), f"{data['params']['machine']}, {data['env_name']}"
    # The errors that belong to these times have the same parameters.
    errors = [_positive(row.columns.get("result")) for row in _rows(data, name.removesuffix(RELATIVE) + ERROR)]
    is_unbuilt = pairs.build_log or (tracked.relative and list(data.get("durations", ())) == ["<build>"])
    for index, row in enumerate(_rows(data, name)):
        plugin, workload, *size = row.parameters
        curve = Curve(machine, tracked, row.version, str(plugin), str(workload), int(size[0]) if size else None)
        cell = entry_name(name, row.parameters)
        entry = pairs.entries.get(cell) if tracked.relative else None
        # asv stores null for a failure, and NaN for what it skipped or was not asked to run.
        failed = row.columns.get("result") is None
        if failed and is_unbuilt and (not entry or entry.status in ("ok", *WITHOUT_TIME)):
            cause = f"asv cannot build it:\n{pairs.build_log}" if pairs.build_log else "asv cannot build it"
            yield curve, cell, Gap(commit, None, UNBUILT, cause)
        elif value := math.nan if failed else _positive(row.columns["result"]):
            low, high = (_positive(row.columns.get(key)) for key in ("stats_ci_99_a", "stats_ci_99_b"))
            # asv's interval can reach below zero.
            interval = (min(low or value / 10, value), max(high, value)) if high and not failed else None
            yield (
                curve,
                cell,
                Point(commit, float(data["date"]), value, interval, errors[index] if errors else None, entry=entry),
            )
        elif entry and entry.status in WITHOUT_TIME:
            yield curve, cell, Gap(commit, curve, entry.status, entry.detail, entry.is_left_out)
