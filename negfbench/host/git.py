"""Ask git."""

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError

# git sets these for its hooks. They would lead every command to that repository, whichever folder it runs in.
REPOSITORY_VARIABLES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_PREFIX", "GIT_COMMON_DIR")
SHALLOW_MEND = "this clone is shallow, and `git fetch --unshallow` brings its earlier commits"


def without_repository(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in environment.items() if name not in REPOSITORY_VARIABLES}


def ask_git(folder: Path, *arguments: str, given: str = "", index: Path | None = None) -> bytes:
    """Return what git prints, or raise InputError with its reason. `given` is its input, and `index` its index file."""
    environment = without_repository(os.environ) | ({"GIT_INDEX_FILE": str(index)} if index else {})
    # We only read the user's repository, so none of its hooks or monitors should run, and nothing be added to it.
    quiet = ["-c", f"core.hooksPath={os.devnull}", "-c", "core.fsmonitor=", "-c", "core.splitIndex=false"]
    command = ["git", "--no-optional-locks", *quiet, "-C", str(folder), *arguments]
    try:
        done = subprocess.run(command, input=os.fsencode(given), capture_output=True, env=environment)
    except (OSError, ValueError) as error:
        raise InputError(f"this needs git, which does not run: {error}") from None
    if done.returncode:
        raise InputError(f"git cannot read {folder}: {' '.join(os.fsdecode(done.stderr).split())}")
    return done.stdout


def git(folder: Path, *arguments: str, given: str = "") -> bytes | None:
    """Return what git prints, or None if it fails or is not installed."""
    try:
        return ask_git(folder, *arguments, given=given)
    except InputError:
        return None


def line_of(output: bytes) -> str:
    return os.fsdecode(output.removesuffix(b"\n"))


def names_in(output: bytes) -> list[str]:
    """Split the output of a command that was given -z."""
    return os.fsdecode(output).split("\0")[:-1]


def top_of(folder: Path) -> Path | None:
    """Return the top of the working tree that holds this folder, or None if no repository does."""
    nearest = next((each for each in (folder, *folder.parents) if os.path.exists(each / ".git")), None)
    return nearest and Path(line_of(ask_git(nearest, "rev-parse", "--show-toplevel")))


def commit_at(folder: Path, revision: str) -> str:
    commit = git(folder, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}")
    if not commit:
        mend = f"; {SHALLOW_MEND}" if is_shallow(folder) else ""
        raise InputError(f"{revision!r} is no revision of the git repository at {folder}{mend}")
    return line_of(commit)


def is_shallow(folder: Path) -> bool:
    return ask_git(folder, "rev-parse", "--is-shallow-repository").strip() == b"true"
