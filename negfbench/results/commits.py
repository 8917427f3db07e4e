"""How commits are related. asv stores only when each was authored, which ties within a second and outlives a rebase."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, pairwise, takewhile
from pathlib import Path

from ..host.git import git
from .pairs import Pairs


class Commits:
    """These and all their ancestors, as the first repository around the `folders` that has any of them tells."""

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
        """Along first parents, which are the commits that asv runs. The nearest comes first."""
        while parents := self.parents.get(commit):
            commit = parents[0]
            yield commit

    def nearest(self, commit: str, among: Collection[str]) -> dict[str, int]:
        """Those others by the number of steps to them through parents and children, the nearest first."""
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
