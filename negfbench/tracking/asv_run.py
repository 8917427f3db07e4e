"""The run of asv that this process is part of: its commit, its project, and what it has stored of other commits."""

import json
import os
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

from ..harness.revisions import PROJECT_FILES
from ..host.git import git
from ..host.text import read_text
from ..results.commits import Commits
from ..results.pairs import ENDING, Entry, pairs_file, read_entries

CONFIGURATIONS = ("asv.conf.json", "asv.conf.jsonc")
MOST_BYTES = 2**20
MOST_NEIGHBOURS = 30


class Neighbour(NamedTuple):
    commit: str
    distance: int
    """1 for a parent or a child."""
    entries: dict[str, Entry]


def results_folder(home: Path) -> Path:
    return home / asv_setting(home, "results_dir", "results")


def asv_setting(home: Path, setting: str, default: str) -> str:
    """A text in asv's configuration. That is JSON with comments, and asv's own reader is not in its environments."""
    text = next((read_text(home / name, MOST_BYTES) for name in CONFIGURATIONS if (home / name).is_file()), "")
    found = re.search(rf"""^(?:[^/\n]|/(?!/)|(?<=:)//)*?"{setting}"\s*:\s*("(?:[^"\\]|\\.)*")""", text, re.M)
    return json.loads(found[1]) if found else default


def asvs_commit() -> str | None:
    """None with --python=same, which times the working tree."""
    return None if os.environ.get("ASV_ENV_TYPE") == "existing" else os.environ.get("ASV_COMMIT")


@dataclass(frozen=True)
class AsvRun:
    commit: str
    project: Path
    machine_folder: Path
    environment: str

    @classmethod
    def here(cls, project: Path | None, is_package: bool) -> Self | None:
        """None outside asv, or where the project is not in a folder of this machine."""
        if not (commit := asvs_commit()):
            return None
        home = Path(os.environ.get("ASV_CONF_DIR", ""))
        project = project or home / asv_setting(home, "repo", ".") / asv_setting(home, "repo_subdir", "")
        machines = list(results_folder(home).glob("*/machine.json"))
        if is_package and not any((project / name).exists() for name in PROJECT_FILES):
            return None
        if not machines or git(project, "cat-file", "-e", commit) is None:
            return None
        # asv does not tell its benchmarks the machine's name, but writes that machine's file as a run starts.
        machine = max(machines, key=lambda path: path.stat().st_mtime)
        return cls(commit, project.resolve(), machine.parent, os.environ.get("ASV_ENV_NAME", ""))

    def file(self, commit: str) -> Path:
        return pairs_file(self.machine_folder, commit, self.environment)

    @cached_property
    def neighbours(self) -> list[Neighbour]:
        """Other commits that this machine has run, the nearest in git first."""
        names = {path.name.partition("-")[0] for path in self.machine_folder.glob(f"*{ENDING}")}
        stored = {commit for commit in names if self.file(commit).exists()}
        nearest = Commits([self.commit, *stored], [self.project]).nearest(self.commit, stored)
        return [Neighbour(*each, read_entries(self.file(each[0]))) for each in islice(nearest.items(), MOST_NEIGHBOURS)]
