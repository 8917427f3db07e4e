"""Choose the commits of a history, and have asv run them."""

import os
import re
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import Failed, InputError
from ...host.git import SHALLOW_MEND, ask_git, commit_at, git, is_shallow, without_repository
from ...host.programs import last_lines, running
from ...host.text import read_json
from .links import add_entries, pairs_file

# asv run exits with this if a benchmark fails, which the report then names.
BENCHMARK_FAILED = 2
ASVS_OWN_RANGES = ("TAGS", "EXISTING")
COMMIT_STARTS = re.compile(r"^.*· For .* commit ([0-9a-f]{8})\b.*$", re.M)
BUILD_FAILED = re.compile(r"^.*· Skipping .*$", re.M)


def stored_commits(results: Path, machine: str) -> set[str]:
    """Return the first eight digits of each commit that asv has run on this machine."""
    return {path.name[:8] for path in (results / machine).glob("*-*.json")}


def chosen_commits(
    repository: Path, asked: str, branches: Sequence[str], stored: set[str], steps: int | None
) -> tuple[str | None, list[str]]:
    """Return the base of the commits that were asked for, if it must be run, and those commits, oldest first."""

    def listed(*words: str) -> list[str]:
        return ask_git(repository, "rev-list", "--first-parent", "--end-of-options", *words, "--").decode().split()

    is_range = any(sign in asked for sign in ("..", "^!", "^-", " "))
    if asked in ("NEW", "ALL"):
        found = []
        for line in map(listed, branches):
            end = next((index for index, commit in enumerate(line) if asked == "NEW" and commit[:8] in stored), None)
            found += [commit for commit in line[:end] if commit not in found]
    elif not is_range:
        found = [commit_at(repository, asked)]
    else:
        # Its own refusal of the repository comes before any doubt about the range.
        mend = SHALLOW_MEND if is_shallow(repository) else "give one such as HEAD, or a range such as HEAD~3..HEAD"
        if not (found := (git(repository, "rev-list", "--first-parent", *asked.split(), "--") or b"").decode().split()):
            raise InputError(f"git finds no commit in {asked}; {mend}")
    if not found:
        return None, []
    # The first step of a range is from its base. A single commit needs that only if nothing before it has a time.
    earlier = listed(found[-1])[1:]
    has_base = bool(earlier) and (is_range or stored.isdisjoint(commit[:8] for commit in earlier))
    line = [*found, *earlier[:has_base]]
    places = np.linspace(0, len(line) - 1, min(max(steps or len(line), 1 + has_base), len(line))).round().astype(int)
    commits = [line[place] for place in reversed(places)]
    return (commits[0], commits[1:]) if has_base else (None, commits)


def machine_name(name: str | None) -> str:
    """Return the name under which asv stores this machine's results. One that the user has given it is kept."""
    from asv.machine import Machine, MachineCollection
    from asv.util import UserError

    try:
        return str(MachineCollection.load(name or Machine.get_unique_machine_name())["machine"])
    except UserError:
        return name or str(Machine.get_unique_machine_name())


def introduce_machine(name: str) -> None:
    from asv.machine import Machine, MachineCollection
    from asv.util import UserError

    try:
        MachineCollection.load(name)
    except UserError:
        path = MachineCollection.get_machine_file_path()
        try:
            MachineCollection.save(name, Machine.get_defaults() | {"machine": name})
        except (OSError, UserError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"asv keeps this machine's name in {path}, which cannot be written ({cause}); "
                "set HOME to a folder that can"
            ) from None


@dataclass(frozen=True)
class Asv:
    home: Path
    """The folder of its configuration."""
    results: Path
    machine: str
    patterns: Sequence[str]

    def run_commits(self, commits: Sequence[str]) -> None:
        self.run("HASHFILE:-", given="\n".join(commits))

    def run(self, *arguments: str, given: str = "") -> None:
        options = ["--show-stderr", f"--machine={self.machine}", *(f"--bench={each}" for each in self.patterns)]
        self._keep_build_logs(self.command("run", *options, *arguments, given=given))

    def command(self, command: str, *options: str, given: str = "") -> str:
        """Return what asv prints. That is progress, and so goes to standard error too."""
        environment, lines = without_repository(os.environ) | {"PYTHONUNBUFFERED": "1"}, []
        if path := environment.get("PYTHONPATH"):
            environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, path.split(os.pathsep)))
        # asv's environments lack the sampler, which may lie beside this Python.
        environment["PATH"] = os.pathsep.join([environment.get("PATH", os.defpath), sysconfig.get_path("scripts")])
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with running(
            [sys.executable, "-P", "-m", "asv", command, *options], cwd=self.home, env=environment, **pipes
        ) as asv:
            assert asv.stdin and asv.stdout
            asv.stdin.write(given.encode())
            asv.stdin.close()
            for line in asv.stdout:
                lines.append(line.decode(errors="replace"))
                print(lines[-1], end="", file=sys.stderr, flush=True)
        if asv.returncode and (command, asv.returncode) != ("run", BENCHMARK_FAILED):
            raise Failed(f"`asv {command}` failed; it says why above")
        return "".join(lines)

    def _keep_build_logs(self, printed: str) -> None:
        """asv stores a commit that it cannot build like one whose benchmarks all fail, and keeps no log."""
        _, *parts = COMMIT_STARTS.split(printed)
        for short, text in zip(parts[::2], parts[1::2], strict=True):
            log, *rest = BUILD_FAILED.split(text)
            for path in (self.results / self.machine).glob(f"{short}-*.json") if rest else ():
                result = read_json(path)
                add_entries(
                    pairs_file(path.parent, result["commit_hash"], result["env_name"]), {}, build_log=last_lines(log)
                )
