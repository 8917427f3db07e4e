"""Run asv over commits, and say which of them made what slower."""

import argparse
import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np

from ..arguments import whole_number
from ..errors import Failed, InputError
from ..host.files import user_path
from ..host.git import git
from ..reporting.authorship import is_report
from ..reporting.history import regression_records, regressions
from ..reporting.page import write_page
from ..results.asv_history import read_history
from ..results.steps import find_steps
from ..storing.outputs import Outputs
from ..tracking.asv_run import CONFIGURATIONS, asv_setting, results_folder
from .console import FORCE_HELP, saved, show

# asv run exits with this if a benchmark fails, which the report then names.
BENCHMARK_FAILED = 2
ASVS_OWN_RANGES = ("NEW", "ALL", "TAGS", "EXISTING")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "a git range such as v1..main, one commit, or asv's NEW or ALL (default: HEAD)"
    add("commits", nargs="?", default="HEAD", metavar="RANGE", help=text)
    add("--narrow", action="store_true", help="time further commits, until each regression is at a single one")
    add("--steps", type=int, metavar="N", help="time only this many commits of the range, with both its ends")
    add("--bench", action="append", default=[], metavar="REGEX", help="only these benchmarks, as for asv")
    add("--machine", metavar="NAME", help="under which asv stores the results (default: the host's name)")
    add(
        "--out",
        type=user_path,
        default=Path("negfbench-history.html"),
        metavar="FILE.html",
        help="default: %(default)s",
    )
    add("--force", action="store_true", help=FORCE_HELP)


def run(arguments: argparse.Namespace) -> int:
    if not any(Path(name).is_file() for name in CONFIGURATIONS):
        raise InputError("there is no asv.conf.json here; go to the folder of the project whose history you want")
    if not importlib.util.find_spec("asv"):
        raise InputError("this needs asv: pip install asv virtualenv")
    steps = None if arguments.steps is None else whole_number("--steps", arguments.steps)
    commits = _chosen(arguments.commits, steps)
    machine = [f"--machine={arguments.machine}"] if arguments.machine else []
    choices = ["--show-stderr", *machine, *(f"--bench={each}" for each in arguments.bench)]
    with Outputs(arguments.out, force=arguments.force) as outputs:
        outputs.reserve([(arguments.out, is_report)])
        if not _knows_machine(arguments.machine):
            _asv("machine", "--yes", *machine)
        if commits:
            _asv("run", *choices, "HASHFILE:-", given="\n".join(commits))
        else:
            _asv("run", *choices, *([f"--steps={steps}"] if steps else []), "--", arguments.commits)
        tried: set[str] = set()
        while arguments.narrow and (commit := _next_suspect(tried)):
            tried.add(commit)
            _asv("run", *choices, "HASHFILE:-", given=commit)
        _asv("publish")
        history = read_history(results_folder(Path()))
        found = find_steps(history)
        write_page({}, history, found, arguments.out, None, None)
    data = {"files": [str(arguments.out)], "regressions": regression_records(found)}
    show(arguments, data, [*regressions(history, found), saved([arguments.out])])
    return 0


def _chosen(commits: str, steps: int | None) -> list[str] | None:
    """Oldest first, so that each takes turns with its parent. None where only asv can tell."""
    repository = Path(asv_setting(Path(), "repo", "."))
    if commits in ASVS_OWN_RANGES or commits.startswith("HASHFILE:") or not repository.is_dir():
        return None
    # To git, a bare name would mean all its ancestors too.
    words = commits.split() if any(sign in commits for sign in ("..", "^!", " ")) else [f"{commits}^!"]
    found = (git(repository, "rev-list", "--first-parent", *words, "--") or b"").decode().split()
    if not found:
        raise InputError(f"git finds no commit in {commits}; give one such as HEAD, or a range such as HEAD~3..HEAD")
    places = np.linspace(0, len(found) - 1, min(steps or len(found), len(found))).round().astype(int)
    return [found[place] for place in reversed(places)]


def _knows_machine(name: str | None) -> bool:
    """A user who has given the machine a name keeps it."""
    from asv.machine import Machine, MachineCollection
    from asv.util import UserError

    try:
        return bool(MachineCollection.load(name or Machine.get_unique_machine_name()))
    except UserError:
        return False


def _next_suspect(tried: set[str]) -> str | None:
    """The middle one of the commits that may have caused a regression."""
    for step in find_steps(read_history(results_folder(Path()))):
        if step.regression and (suspects := [commit for commit in step.suspects if commit not in tried]):
            return suspects[len(suspects) // 2]
    return None


def _asv(command: str, *options: str, given: str = "") -> None:
    """What it prints is progress, and so goes to standard error."""
    sys.stderr.flush()
    code = subprocess.run([sys.executable, "-m", "asv", command, *options], input=given.encode(), stdout=2).returncode
    if code and (command, code) != ("run", BENCHMARK_FAILED):
        raise Failed(f"`asv {command}` failed; it says why above")
