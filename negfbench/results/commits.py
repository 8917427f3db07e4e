"""How commits are related. asv stores only when each was authored, which ties within a second and outlives a rebase."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from ..host.git import git


class Commits:
    """These and all their ancestors, as the first repository around the `folders` that has any of them tells."""

    def __init__(self, commits: Iterable[str], folders: Sequence[Path]) -> None:
        hashes = "".join(f"{commit}\n" for commit in commits if re.fullmatch(r"[0-9a-f]{40,64}", commit))
        request = ["log", "--ignore-missing", "--stdin", "--date-order", "--reverse", "--no-show-signature"]
        logs = (git(folder, *request, "--format=%H %P%x00%s", given=hashes) for folder in folders if hashes)
        self.parents: dict[str, list[str]] = {}
        self.subjects: dict[str, str] = {}
        for line in next(filter(None, logs), b"").decode(errors="replace").split("\n")[:-1]:
            family, _, subject = line.partition("\0")
            commit, *parents = family.split()
            self.parents[commit], self.subjects[commit] = parents, subject

    def in_order(self, dates: Mapping[str, float]) -> list[str]:
        """Parents first. A commit that git does not know goes by its date."""
        ordered = [commit for commit in self.parents if commit in dates]
        for commit in sorted(dates.keys() - self.parents.keys(), key=lambda commit: (dates[commit], commit)):
            earlier = [index for index, other in enumerate(ordered) if dates[other] <= dates[commit]]
            ordered.insert(max(earlier, default=-1) + 1, commit)
        return ordered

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
