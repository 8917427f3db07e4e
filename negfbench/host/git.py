"""Ask git."""

import subprocess
from pathlib import Path


def git(folder: Path, *arguments: str, given: str = "") -> bytes | None:
    """What it prints. None if it fails, or is not installed. `given` is its standard input."""
    try:
        command = ["git", "-C", str(folder), *arguments]
        return subprocess.run(command, input=given.encode(), capture_output=True, check=True).stdout
    except (OSError, ValueError, subprocess.CalledProcessError):
        return None
