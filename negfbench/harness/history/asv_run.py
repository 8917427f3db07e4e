"""The run of asv that this process is part of: its commit, its project, and what it has stored of other commits."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

from ...errors import InputError
from ...host.git import git, line_of, top_of
from ...host.text import read_text
from ..candidates.packages import holds_core, is_project
from .links import ENDING, Commits, Entry, pairs_file, read_pairs
from .stored import timed_by_asv

CONFIGURATIONS = ("asv.conf.json", "asv.conf.jsonc")
MOST_BYTES = 2**20
MOST_NEIGHBOURS = 30


class Neighbour(NamedTuple):
    commit: str
    distance: int
    """The number of steps to it in git, which is 1 for a parent or a child."""
    is_ancestor: bool
    entries: dict[str, Entry]


def results_folder(home: Path) -> Path:
    return home / asv_setting(home, "results_dir", "results")


def asv_setting(home: Path, setting: str, default: str) -> str:
    """Return a text of asv's configuration, which is JSON with comments."""
    import json5

    path = next((home / name for name in CONFIGURATIONS if (home / name).is_file()), None)
    try:
        settings = json5.loads(read_text(path, MOST_BYTES)) if path else {}
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold an object, with asv's settings between braces")
    return str(settings.get(setting) or default)


def asvs_commit() -> str | None:
    """Return the commit that asv is running, or None with --python=same, which times the working tree."""
    return None if os.environ.get("ASV_ENV_TYPE") == "existing" else os.environ.get("ASV_COMMIT")


@dataclass(frozen=True)
class AsvRun:
    commit: str
    project: Path
    top: Path
    home: Path
    """The folder of asv's configuration."""
    machine_folder: Path
    environment: str

    @classmethod
    def here(cls, project: Path | None, is_package: bool) -> Self | None:
        """Return this process's run, or None outside asv or where the project is not in a folder of this machine."""
        if not (commit := asvs_commit()):
            return None
        home = Path(os.environ.get("ASV_CONF_DIR", ""))
        project = project or home / asv_setting(home, "repo", ".") / asv_setting(home, "repo_subdir", "")
        machines = list(results_folder(home).glob("*/machine.json"))
        if is_package and not is_project(project):
            return None
        if not machines or git(project, "cat-file", "-e", commit) is None:
            if is_package:
                return None
            # asv installs no files, so those of the working tree would be credited to its commit.
            raise InputError(f"the git repository of {project} lacks the commit {commit}")
        # asv does not tell its benchmarks the machine's name, but writes that machine's file as a run starts.
        machine = max(machines, key=lambda path: path.stat().st_mtime)
        top = top_of(project.resolve())
        assert top
        return cls(commit, project.resolve(), top, home.resolve(), machine.parent, os.environ.get("ASV_ENV_NAME", ""))

    def file(self, commit: str) -> Path:
        return pairs_file(self.machine_folder, commit, self.environment)

    @property
    def code_folder(self) -> Path:
        """The folder whose files can change a time. A package may call anything else in its repository."""
        return self.project if holds_core(self.project) else self.top

    @cached_property
    def _stored(self) -> set[str]:
        names = {path.name.partition("-")[0] for path in self.machine_folder.glob(f"*{ENDING}")}
        return {commit for commit in names if self.file(commit).exists()}

    @cached_property
    def _commits(self) -> Commits:
        return Commits([self.commit, *self._stored], [self.project])

    @cached_property
    def neighbours(self) -> list[Neighbour]:
        """Other commits that this machine has run, the nearest in git first."""
        ancestors, found = set(self._commits.ancestors(self.commit)), []
        for commit, distance in islice(self._commits.nearest(self.commit, self._stored).items(), MOST_NEIGHBOURS):
            # A time that asv has not stored, as after a dry run, is in no history, so it can be no partner.
            timed, entries = (
                timed_by_asv(self.machine_folder, commit, self.environment),
                read_pairs(self.file(commit)).entries,
            )
            entries = {name: entry for name, entry in entries.items() if entry.status != "ok" or name in timed}
            found.append(Neighbour(commit, distance, commit in ancestors, entries))
        return found

    def about_commit(self) -> dict[str, Any]:
        """Return its subject and its ancestors, for its file of pairs."""
        line = list(self._commits.ancestors(self.commit))
        reach = next((index for index, commit in enumerate(line, 1) if commit in self._stored), 1)
        # In a shallow clone, only the commit's own text names its parent.
        header = line_of(git(self.project, "cat-file", "commit", self.commit) or b"").partition("\n\n")[0]
        ancestors = line[:reach] or re.findall(r"^parent (\w+)$", header, re.M)[:1]
        return {"subject": self._commits.subjects.get(self.commit, ""), "ancestors": ancestors}
