"""Run asv over commits, and say which of them made what slower."""

import argparse
import importlib.util
from collections.abc import Collection, Sequence
from pathlib import Path

from ..arguments import whole_number
from ..errors import Failed, InputError
from ..harness.candidates.project_file import NAME, ProjectFile, project_around
from ..harness.history.asv_commands import (
    ASVS_OWN_RANGES,
    Asv,
    chosen_commits,
    introduce_machine,
    machine_name,
    stored_commits,
)
from ..harness.history.asv_run import CONFIGURATIONS, results_folder
from ..harness.history.links import REFUSED
from ..harness.history.report import history_record, regressions
from ..harness.history.steps import find_steps, judged_commits
from ..harness.history.stored import History, read_history
from ..harness.page import write_page
from ..host.files import user_path
from ..host.outputs import Outputs, is_report
from ..suites.project_history import project_results, write_asv_files
from .console import FORCE_HELP, complain, saved, show, show_summary


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "a git range such as v1..main, one commit, or asv's NEW or ALL (default: HEAD)"
    add("commits", nargs="?", default="HEAD", metavar="RANGE", help=text)
    add("--narrow", action="store_true", help="time further commits, until each regression is at a single one")
    add("--steps", type=int, metavar="N", help="time only this many commits of the range, with its base and its end")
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
    project = _project()
    if not importlib.util.find_spec("asv"):
        raise InputError("this needs asv: pip install asv virtualenv")
    steps = None if arguments.steps is None else whole_number("--steps", arguments.steps)
    repository, branches = (project.top, ["HEAD"]) if project else _repository_of_asv()
    results, machine = (
        project_results(project.top) if project else results_folder(Path.cwd()),
        machine_name(arguments.machine),
    )
    is_left_to_asv = (
        arguments.commits in ASVS_OWN_RANGES or arguments.commits.startswith("HASHFILE:") or not repository.is_dir()
    )
    base, asked = (
        (None, [])
        if is_left_to_asv
        else chosen_commits(repository, arguments.commits, branches, stored_commits(results, machine), steps)
    )
    commits = [base, *asked] if base else asked
    with Outputs(force=arguments.force) as outputs:
        outputs.reserve([(arguments.out, is_report)])
        introduce_machine(machine)
        asv = Asv(write_asv_files(project, commits) if project else Path.cwd(), results, machine, arguments.bench)
        if is_left_to_asv:
            asv.run(*([f"--steps={steps}"] if steps else []), "--", arguments.commits)
        elif commits:
            asv.run_commits(commits)
        else:
            complain("there is no new commit to time")
        tried: set[str] = set()
        while arguments.narrow and (commit := _next_suspect(read_history(results, wanted=commits), tried)):
            tried.add(commit)
            asv.run_commits([commit])
        asv.command("publish")
        history = read_history(results, wanted=[*commits, *tried])
        found = find_steps(history)
        write_page({}, history, found, arguments.out, outputs)
    data = {"files": [str(arguments.out)], **history_record(history, found)}
    if arguments.markdown:
        show_summary(regressions(history, found))
    else:
        show(arguments, data, [*regressions(history, found), saved([arguments.out])])
    _require_judged(history, base, history.order if is_left_to_asv else asked)
    return 0


def _project() -> ProjectFile | None:
    """Return the negfbench.toml that says what to track, or None where an asv.conf.json does."""
    project, has_configuration = project_around(Path.cwd()), any(Path(name).is_file() for name in CONFIGURATIONS)
    if project and (project.kernels or project.benchmark or not has_configuration):
        return project
    if not has_configuration:
        raise InputError(
            f"there is no {NAME} in this repository, and no asv.conf.json here; see the guide 'An existing code'"
        )
    return None


def _repository_of_asv() -> tuple[Path, list[str]]:
    from asv.config import Config
    from asv.util import UserError

    try:
        configuration = Config.load()
    except UserError as error:
        raise InputError(str(error)) from None
    return Path(configuration.repo).absolute(), [branch or "HEAD" for branch in configuration.branches]


def _next_suspect(history: History, tried: Collection[str]) -> str | None:
    """Return the middle one of the commits that may have caused a regression."""
    for step in find_steps(history):
        if step.regression and (suspects := [commit for commit in step.suspects if commit not in tried]):
            return suspects[len(suspects) // 2]
    return None


def _require_judged(history: History, base: str | None, asked: Sequence[str]) -> None:
    """Fail if none of the commits was judged. The one commit at which a history begins has nothing before it."""
    is_judged = not judged_commits(history).isdisjoint(asked)
    # An old commit that was refused is only named, like one that does not build.
    gaps = [gap for gap in history.gaps if gap.commit in (asked[-1:] if is_judged else (base, *asked))]
    if refusal := next((gap for gap in gaps if gap.status == REFUSED), None):
        raise InputError(refusal.cause)
    timed = {point.commit for points in history.values() for point in points if not point.failed}
    earlier = set(history.commits.ancestors(asked[0])) if asked else set()
    lacks_past = timed.isdisjoint(earlier) and all(gap.is_left_out for gap in history.gaps if gap.commit in earlier)
    is_start = len(asked) == 1 and asked[0] in timed and lacks_past
    if asked and not (is_judged or is_start):
        raise Failed("no commit could be judged")
