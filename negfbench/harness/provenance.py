"""The software behind a stored result."""

import platform
from functools import cache
from importlib import metadata
from pathlib import Path

from ..host.git import git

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
    return commit_of(package, "__init__.py")


def commit_of(folder: Path, file: str) -> str | None:
    """The commit of the repository that tracks this file. An installed copy may lie within one that does not."""
    is_tracked = git(folder, "ls-files", "--error-unmatch", "--", file)
    described = is_tracked and git(folder, "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*")
    return described.decode().strip() if described else None
