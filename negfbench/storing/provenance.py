"""The software behind a stored result."""

import platform
import subprocess
from functools import cache
from importlib import metadata
from pathlib import Path

LIBRARIES = ("negfbench", "numpy", "scipy", "numba", "opt_einsum", "pluggy", "h5py")


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for library in LIBRARIES:
        try:
            found[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue
    return found


@cache
def commit() -> str | None:
    """The commit of negfbench: of the checkout it runs from, or the one its wheel was built at."""
    package = Path(__file__).parents[1]
    if (package / "COMMIT").exists():
        return (package / "COMMIT").read_text().strip()
    if not (package.parent / ".git").exists():
        return None
    command = ["git", "-C", str(package), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
