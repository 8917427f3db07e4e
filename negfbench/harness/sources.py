"""What the files that candidates have loaded say: whether two sides differ, and whether a sweep may go on."""

import hashlib
import os
import sys
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from itertools import combinations
from pathlib import Path

from ..host.cache import cache_root
from ..registry.loading import registry
from .candidates import Candidate
from .checkouts import Checkout
from .packages import CORE, source_of
from .project_file import NAME
from .proof import digests, vouch_for

SYSTEM_FOLDERS = ("/usr", "/lib", "/lib64", "/etc", "/proc", "/sys", "/dev", "/run", "/System", "/Library")
MOST_HASHED_BYTES = 2**26
MOST_NAMED = 3

Loaded = Mapping[Candidate, Collection[str]]


def alike(loaded: Loaded) -> list[tuple[Candidate, Candidate]]:
    """Return the pairs of one kernel's revisions between which nothing that they loaded differs."""
    pairs = [
        (old, new)
        for old, new in combinations(loaded, 2)
        if (old.source, old.name) == (new.source, new.name) and old.label != new.label
    ]
    return [
        (old, new)
        for old, new in pairs
        if old.checkout and new.checkout and digests(old.checkout, loaded[old]) == digests(new.checkout, loaded[new])
    ]


def notes_on(loaded: Loaded) -> list[str]:
    """Return what a user should know of the candidates that ran in checkouts, as sentences."""
    notes = [f"Nothing that {old.label} and {new.label} loaded differs." for old, new in alike(loaded)]
    for candidate, files in loaded.items():
        checkout = candidate.checkout
        if checkout and checkout.revision and (names := _unasked_copies(checkout, vouch_for(checkout, files))):
            shown = ", ".join(names[:MOST_NAMED]) + (", ..." if len(names) > MOST_NAMED else "")
            notes.append(f"{candidate.label} loaded today's copy of {shown}, which {checkout.title} does not have.")
    return list(dict.fromkeys(notes))


def _unasked_copies(checkout: Checkout, names: Iterable[str]) -> list[str]:
    return sorted({name for name in names if checkout.is_of_today(name)} - {NAME, *checkout.project.adapters()})


def own_digest() -> str:
    """Return one hash of negfbench and its bundled plugins."""
    bundled = [entry.module for entry in registry().entries.values() if entry.group == "negfbench.bundled"]
    files = {Path(file) for name in bundled if (file := getattr(sys.modules.get(name), "__file__", None))}
    folders = [CORE, *sorted(file.parent for file in files)]
    digest = hashlib.sha256()
    for path in (path for folder in folders for path in sorted(folder.rglob("[!.]*"))):
        if "__pycache__" not in path.parts and path.suffix not in (".md", ""):
            digest.update(_digest(path).encode())
    return digest.hexdigest()[:16]


class UsersFiles:
    """The hashes of the user's own files that a sweep has loaded, by a name that counts from `folder` or from ~."""

    def __init__(self, digests: dict[str, str], folder: Path) -> None:
        self.digests, self.folder = digests, folder.resolve()
        self._seen: set[str] = set()
        others = (*SYSTEM_FOLDERS, sys.prefix, sys.base_prefix, cache_root(), CORE, CORE.parent / "plugins")
        self._others = tuple(f"{os.path.realpath(each)}{os.sep}" for each in others)
        local = [each for each in metadata.distributions() if source_of(each) and each.name != "negfbench"]
        self._installed = {os.path.realpath(str(file.locate())) for each in local for file in each.files or ()}

    def add(self, loaded: Loaded) -> None:
        for candidate, files in loaded.items():
            new = {*files} - self._seen
            self._seen |= new
            paths = [Path(path) for path in map(os.path.realpath, new) if self._is_the_users(path)]
            if checkout := candidate.checkout:
                # All else in a checkout is told by its name.
                paths = [checkout.top / name for name in vouch_for(checkout, new) if checkout.is_of_today(name)]
            for path in filter(os.path.isfile, paths):
                self.digests.setdefault(self._name(path), _digest(path))

    def changed(self) -> str | None:
        """Return the name of a file that is no longer what it was."""
        paths = {name: self.folder / os.path.expanduser(name) for name in self.digests}
        return next((name for name, path in paths.items() if _digest(path) != self.digests[name]), None)

    def _is_the_users(self, path: str) -> bool:
        if "__pycache__" in path or os.path.dirname(path).endswith("-info"):
            return False
        return path in self._installed or not (path.startswith(self._others) or "site-packages" in path)

    def _name(self, path: Path) -> str:
        home = Path(os.path.realpath(os.path.expanduser("~")))
        if path.is_relative_to(self.folder):
            return f"./{path.relative_to(self.folder)}"
        return f"~/{path.relative_to(home)}" if path.is_relative_to(home) else str(path)


def _digest(path: Path) -> str:
    with suppress(OSError):
        if (facts := path.stat()).st_size > MOST_HASHED_BYTES:
            return f"{facts.st_size} bytes at {facts.st_mtime_ns}"
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    return ""
