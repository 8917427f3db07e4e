"""How each point of a history came about, in a file beside asv's own result for the commit.

asv stores one number for a cell. This says of which code that number is, and how it did in turns with other code.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import chain, pairwise, takewhile
from pathlib import Path
from typing import Any

from ...errors import InputError, describe
from ...host.files import atomic_write
from ...host.git import git
from ...host.paths import shortened
from ...host.text import read_json
from ..results.cells import product_interval
from ..results.profiles import Cause
from ..results.verdict import Judged, judge

FORMAT, VERSION = "negfbench-pairs", 2
# Not .json, or asv would take the file for one of its results.
ENDING = ".pairs"
# A commit may have two hundred cells, so a step needs far more than the usual confidence.
CONFIDENCE = 0.998
# Once one cell has proven that a commit changed a plugin, this will do for its other cells.
FURTHER_CONFIDENCE = 0.9
THRESHOLD, MARGIN = 0.03, 0.01
# A few ratios can agree by chance, so they prove only a step of this size.
FEW_PAIRS, LARGE_STEP = 4, 0.2

# A commit that does not build, and one that has loaded code of the working tree. Neither is the cell's fault.
UNBUILT, REFUSED = "unbuilt", "refused"
WITHOUT_TIME = ("skipped", UNBUILT, REFUSED)


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One cell at one commit."""

    status: str
    detail: str = ""
    is_left_out: bool = False
    """Whether it is skipped since the commit lacks it, or since it does not take this workload."""
    samples: list[float] = field(default_factory=list)
    """The times per call, in yardsticks. Their median is what asv stores."""
    seconds: float | None = None
    error: float | None = None
    is_approximate: bool = False
    peak_bytes: int | None = None
    timed_at: str = ""
    """The commit at which it was timed, which is not its own if it was carried over."""
    settings: str = ""
    """What the workload depends on, beyond asv's parameters."""
    parts: list[str] = field(default_factory=list)
    """The folders and files of the project that can change its time."""
    code: str = ""
    """A digest of the code in those."""
    links: dict[str, list[float]] = field(default_factory=dict)
    """The ratios of its time to that of other code, one for each pair of processes, by that code's digest."""
    causes: dict[str, list[Cause]] = field(default_factory=dict)
    """The functions whose time changed most from that code to this, where one of the two is a regression."""


@dataclass(frozen=True, kw_only=True)
class Pairs:
    """The file of one commit."""

    entries: dict[str, Entry] = field(default_factory=dict)
    subject: str = ""
    ancestors: list[str] = field(default_factory=list)
    """Its ancestors along first parents, up to the nearest that had been run. A shallow clone could not tell them."""
    build_log: str = ""
    """The end of the log, if asv could not build or install the commit."""


def entry_name(benchmark: str, parameters: Sequence[Any]) -> str:
    """Return the name of a cell in a file of pairs. Of asv's name for the benchmark, only the module counts."""
    return f"{benchmark.partition('.')[0]}: {', '.join(map(str, parameters))}"


def pairs_file(machine_folder: Path, commit: str, environment: str) -> Path:
    return machine_folder / f"{commit}-{environment}{ENDING}"


def read_pairs(path: Path) -> Pairs:
    if not path.is_file():
        return Pairs()
    data = read_json(path)
    try:
        if data.pop("format") != FORMAT or data.pop("version") > VERSION:
            raise InputError(f"{path} is of another format, or of a later release of negfbench")
        pairs = Pairs(**data | {"entries": {name: _entry(**entry) for name, entry in data["entries"].items()}})
        if not all(isinstance(text, str) for text in (pairs.subject, pairs.build_log, *pairs.ancestors)):
            raise ValueError("a name is no text")
        for entry in pairs.entries.values():
            _require_sound(entry)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({describe(error)}); delete it and run that commit again") from None
    return pairs


def _entry(causes: Mapping[str, Any] | None = None, **fields: Any) -> Entry:
    found = {code: [Cause(**each) for each in own] for code, own in (causes or {}).items()}
    for cause in (cause for own in found.values() for cause in own):
        figures = cause.change, cause.error, cause.old_seconds, cause.new_seconds
        if not (isinstance(cause.name, str) and isinstance(cause.where, str) and all(map(math.isfinite, figures))):
            raise ValueError("a cause has no name or no time")
    return Entry(causes=found, **fields)


def _require_sound(entry: Entry) -> None:
    if not all(
        isinstance(text, str) for text in (entry.status, entry.detail, entry.timed_at, entry.code, *entry.parts)
    ):
        raise ValueError("a name is no text")
    times = [*entry.samples, *(ratio for ratios in entry.links.values() for ratio in ratios)]
    if not all(0 < each < math.inf for each in times) or any(len(ratios) < 2 for ratios in entry.links.values()):
        raise ValueError("a time is missing or not positive")
    if entry.status == "ok" and not (entry.samples and entry.seconds):
        raise ValueError("a timed cell has no time")


def add_entries(path: Path, entries: Mapping[str, Entry], **about_commit: Any) -> None:
    # A history's folder is made to be published.
    entries = {name: replace(entry, detail=shortened(entry.detail)) for name, entry in entries.items()}
    stored = read_pairs(path)
    pairs = replace(stored, entries=stored.entries | entries, **shortened(about_commit))
    with atomic_write(path) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, "version": VERSION, **asdict(pairs)}), "utf-8")


def judge_links(
    links: Sequence[Sequence[float]], threshold: float = THRESHOLD, confidence: float = CONFIDENCE
) -> Judged:
    """Judge the change along a chain of links, each given by its ratios."""
    ratio, reach = product_interval(links, confidence)
    judged = judge(ratio, ratio / reach, ratio * reach, threshold, MARGIN)
    is_thin = confidence == CONFIDENCE and sum(map(len, links)) <= FEW_PAIRS and abs(math.log(ratio)) < LARGE_STEP
    return replace(judged, verdict="unsure") if is_thin else judged


class Links:
    """Which versions of one cell's code have taken turns."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self._ratios: dict[str, dict[str, list[float]]] = defaultdict(dict)
        self._causes: dict[tuple[str, str], list[Cause]] = {}
        for entry in entries:
            for other, causes in entry.causes.items():
                self._causes[other, entry.code] = causes
                self._causes[entry.code, other] = [cause.undone() for cause in causes]
            for other, ratios in entry.links.items():
                self._ratios[other][entry.code] = ratios
                self._ratios[entry.code][other] = [1 / ratio for ratio in ratios]

    def are_linked(self, old: str, new: str) -> bool:
        return old == new or new in self._ratios[old]

    def chain(self, old: str, new: str) -> list[list[float]] | None:
        """Return the fewest links that lead from one code to the other, as new over old, or None if none do."""
        route = self._route(old, new)
        return [self._ratios[first][second] for first, second in pairwise(route)] if route else None

    def causes(self, old: str, new: str) -> list[Cause]:
        """Return what the profiles along that chain have found, the largest change first."""
        found = [cause for link in pairwise(self._route(old, new)) for cause in self._causes.get(link, [])]
        return sorted(found, key=lambda cause: -abs(cause.change))

    def _route(self, old: str, new: str) -> list[str]:
        routes, reached = [[old]], {old}
        for route in routes:
            if route[-1] == new:
                return route
            routes += [[*route, other] for other in self._ratios[route[-1]] if other not in reached]
            reached.update(self._ratios[route[-1]])
        return []


class Commits:
    """Some commits and all their ancestors, as told by the first repository around the `folders` that has any."""

    def __init__(
        self, commits: Iterable[str], folders: Sequence[Path], stored: Mapping[str, Pairs] | None = None
    ) -> None:
        """What git lacks, as in a shallow clone, is taken from the `stored` files of the commits."""
        self._hashes = "".join(f"{commit}\n" for commit in commits if re.fullmatch(r"[0-9a-f]{40,64}", commit))
        request = ["log", "--ignore-missing", "--stdin", "--date-order", "--reverse", "--no-show-signature"]
        logs = ((git(folder, *request, "--format=%H %P%x00%s", given=self._hashes), folder) for folder in folders)
        self.repository: Path | None
        log, self.repository = next((each for each in logs if self._hashes and each[0]), (b"", None))
        self.parents: dict[str, list[str]] = {}
        self.subjects: dict[str, str] = {}
        for line in (log or b"").decode(errors="replace").split("\n")[:-1]:
            family, _, subject = line.partition("\0")
            commit, *parents = family.split()
            self.parents[commit], self.subjects[commit] = parents, subject
        self.in_git = dict.fromkeys(self.parents)
        for commit, pairs in (stored or {}).items():
            self.subjects.setdefault(commit, pairs.subject)
            for child, parent in pairwise([commit, *pairs.ancestors]):
                if not self.parents.get(child) and child not in (parent, *self.ancestors(parent)):
                    self.parents[child] = [parent]

    def in_order(self, dates: Mapping[str, float]) -> list[str]:
        """Return the commits with parents first. Those whose relation is not known go by their dates."""
        by_date = [commit for commit in self.in_git if commit in dates]
        for commit in sorted(dates.keys() - self.in_git.keys(), key=lambda commit: (dates[commit], commit)):
            earlier = [index for index, other in enumerate(by_date) if dates[other] <= dates[commit]]
            by_date.insert(max(earlier, default=-1) + 1, commit)
        ordered: dict[str, None] = {}
        for commit in by_date:
            line = list(takewhile(lambda each: each not in ordered, chain([commit], self.ancestors(commit))))
            ordered.update(dict.fromkeys(reversed(line)))
        return [commit for commit in ordered if commit in dates]

    def dropped(self, dates: Mapping[str, float]) -> set[str]:
        """Return those commits that no branch or tag has any more, as after a force-push.

        Commits that are older than all that remain are kept, since they may lie beyond a shallow clone or a rewrite.
        """
        if not self.repository:
            return set()
        loose = git(self.repository, "rev-list", "--ignore-missing", "--stdin", "--not", "--all", given=self._hashes)
        kept = self.in_git.keys() - (loose or b"").decode().split()
        for commit in list(kept):
            kept.update(takewhile(lambda each: each not in kept, self.ancestors(commit)))
        oldest = min((dates[commit] for commit in kept & dates.keys()), default=math.inf)
        return {commit for commit in dates.keys() - kept if dates[commit] >= oldest}

    def ancestors(self, commit: str) -> Iterator[str]:
        """Yield a commit's ancestors, the nearest first, along first parents, which are the commits that asv runs."""
        while parents := self.parents.get(commit):
            commit = parents[0]
            yield commit

    def nearest(self, commit: str, among: Collection[str]) -> dict[str, int]:
        """Return the distance through parents and children to each other commit of `among`, the nearest first."""
        children = defaultdict(list)
        for child, parents in self.parents.items():
            for parent in parents:
                children[parent].append(child)
        distances, reached = {commit: 0}, [commit]
        for each in reached:
            for other in (*self.parents.get(each, ()), *children[each]):
                if other not in distances:
                    distances[other] = distances[each] + 1
                    reached.append(other)
        return {other: distances[other] for other in reached[1:] if other in among}
