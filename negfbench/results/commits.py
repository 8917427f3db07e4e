"""The order of commits. asv stores only when each was authored, which ties within a second and outlives a rebase."""

import re
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path


def commits_in_order(dates: Mapping[str, float], folders: Sequence[Path]) -> dict[str, str]:
    """Their subjects, parents first, as the first repository around these folders that has any of them tells.

    A commit that git does not know has no subject, and goes by its date.
    """
    subjects = next(filter(None, (_known_in(folder, list(dates)) for folder in folders)), {})
    ordered = list(subjects)
    for commit in sorted(dates.keys() - subjects.keys(), key=lambda commit: (dates[commit], commit)):
        earlier = [index for index, other in enumerate(ordered) if dates[other] <= dates[commit]]
        ordered.insert(max(earlier, default=-1) + 1, commit)
    return {commit: subjects.get(commit, "") for commit in ordered}


def _known_in(folder: Path, commits: Sequence[str]) -> dict[str, str]:
    hashes = [commit for commit in commits if re.fullmatch(r"[0-9a-f]{40,64}", commit)]
    if not hashes:
        return {}
    command = ["git", "-C", str(folder), "log", "--ignore-missing", "--stdin", "--date-order", "--reverse"]
    try:
        log = subprocess.run(
            [*command, "--no-show-signature", "--format=%H %s"],
            input="".join(f"{each}\n" for each in hashes).encode(),
            capture_output=True,
            check=True,
        ).stdout
    except (OSError, subprocess.CalledProcessError):
        return {}
    lines = [line.partition(" ") for line in log.decode(errors="replace").split("\n")]
    wanted = set(hashes)
    return {commit: subject for commit, _, subject in lines if commit in wanted}
