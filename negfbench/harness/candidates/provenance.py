"""What a result came from: the machine, the software, each candidate's build, and the files that it has loaded."""

import hashlib
import json
import os
import platform
import sys
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.metadata import EntryPoint
from itertools import combinations
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import psutil
from threadpoolctl import threadpool_info

from ...errors import InputError
from ...host.cache import cache_root
from ...host.git import git
from ...host.paths import lengthened
from ...host.ranks import usable_cores
from ...registry.loading import registry
from ..workers import allocator
from ..workers.messages import Failure
from ..workers.worker import Worker
from .checkouts import Checkout
from .finding import Candidate
from .packages import CORE, source_of
from .project_file import NAME
from .proof import READING_SECONDS, digests, vouch_for
from .python_files import PythonFile, is_python

# Of the vectors, in bits, on which each of its older x86 targets does its fused multiply-adds.
OPENBLAS_WIDTHS: dict[Any, int] = {
    **dict.fromkeys(("Katmai", "Prescott", "Core2", "Penryn", "Nehalem", "Sandybridge"), 128),
    **dict.fromkeys(("Haswell", "Zen"), 256),
}

LIBRARIES = ("negfbench", "numpy", "scipy", "numba", "opt_einsum", "pluggy", "h5py")

SYSTEM_FOLDERS = ("/usr", "/lib", "/lib64", "/etc", "/proc", "/sys", "/dev", "/run", "/System", "/Library")
MOST_HASHED_BYTES = 2**26
MOST_NAMED = 3

Loaded = Mapping[Candidate, Collection[str]]


def describe_machine() -> dict[str, Any]:
    libraries = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    # NumPy's copy comes first; SciPy may have loaded a second one.
    blas: dict[str, Any] = min(libraries, key=lambda pool: "numpy" not in pool["filepath"], default={})
    return {
        "host": platform.node(),
        "cpu": _cpu_fact("model name") or platform.processor() or platform.machine(),
        "cores": usable_cores(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
        "blas": " ".join(str(blas[key]) for key in ("internal_api", "version", "architecture") if key in blas),
        "allocator": allocator.policy(),
        "inputs": "fresh",
    } | ({"blas_is_narrow": True} if _is_narrow(blas) else {})


def _is_narrow(blas: Mapping[str, Any]) -> bool:
    """Tell whether OpenBLAS runs code for shorter vectors than the processor has, as OPENBLAS_CORETYPE can make it."""
    flags = set(_cpu_fact("flags").split())
    width = 512 if {"avx512f", "avx512vl"} <= flags else 256 if "avx2" in flags else 128
    return blas.get("internal_api") == "openblas" and OPENBLAS_WIDTHS.get(blas.get("architecture"), width) < width


def _cpu_fact(name: str) -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith(name):
            return line.partition(":")[2].strip()
    return ""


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
    """Return the commit of negfbench: that of the checkout it runs from, or the one its wheel was built at."""
    if (CORE / "COMMIT").exists():
        return (CORE / "COMMIT").read_text().strip()
    return commit_of(CORE, "__init__.py")


def commit_of(folder: Path, file: str) -> str | None:
    """Return the commit of the repository that tracks this file. An installed copy may lie within one that does not."""
    is_tracked = git(folder, "ls-files", "--error-unmatch", "--", file)
    described = is_tracked and git(folder, "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*")
    return described.decode().strip() if described else None


def build_facts(candidate: Candidate) -> dict[str, str]:
    """Return a candidate's compiler, flags and hashes, as far as its record tells, and its own package's commit."""
    checkout = candidate.checkout
    of_checkout: dict[str, str] = {}
    if checkout and checkout.commit:
        described = checkout.commit if checkout.revision else commit_of(checkout.tree, ".")
        of_checkout = {"revision" if checkout.revision else "commit": described} if described else {}
    if checkout and candidate.is_installed:
        return of_checkout
    provenance = getattr(candidate.record, "provenance", None)
    try:
        facts = dict(_provenance_in_worker(candidate) if candidate.variables else provenance()) if provenance else {}
    except (InputError, Failure):
        # It does not compile, which its cells will say.
        facts = {}
    if candidate.file and is_python(candidate.file) and not (facts or checkout):
        facts = dict(PythonFile.read(candidate.file).provenance())
    entry = registry().entries.get((candidate.role.key, candidate.plugin)) if candidate.is_installed else None
    if entry and entry.group != "negfbench.bundled" and "commit" not in facts and (commit := _package_commit(entry)):
        facts["commit"] = commit
    return facts | of_checkout


def _provenance_in_worker(candidate: Candidate) -> Any:
    """What is compiled on first use must see the candidate's variables, and not those of this process."""
    with Worker(timeout=READING_SECONDS, interpreter=candidate.interpreter) as worker:
        return worker.call(_provenance, candidate.for_worker(), candidate.role.key)


def _provenance(candidate: Candidate, role: str) -> dict[str, str]:
    return dict(candidate.find(registry().of(role)).provenance())


def _package_commit(entry: EntryPoint) -> str | None:
    origin = json.loads((entry.dist and entry.dist.read_text("direct_url.json")) or "{}")
    if "vcs_info" in origin:
        return str(origin["vcs_info"].get("commit_id"))
    file = getattr(sys.modules.get(entry.module), "__file__", None)
    if file and (commit := commit_of(Path(file).parent, Path(file).name)):
        return commit
    # pip made a copy, which is of the folder's commit only for as long as the two are alike.
    if "dir_info" in origin and entry.dist:
        folder = Path(unquote(urlparse(origin["url"]).path))
        code = [
            each
            for each in entry.dist.files or ()
            if not each.parts[0].endswith(".dist-info") and each.suffix != ".pyc"
        ]
        for root in (folder, folder / "src"):
            if code and all(
                (root / each).is_file() and (root / each).read_bytes() == each.read_binary() for each in code
            ):
                return commit_of(root, str(code[0]))
    return None


def alike(loaded: Loaded) -> list[tuple[Candidate, Candidate]]:
    """Return the pairs of one kernel's revisions between which nothing that they loaded differs."""
    pairs = [
        (old, new)
        for old, new in combinations(loaded, 2)
        if (old.source, old.name, old.threads, old.variables) == (new.source, new.name, new.threads, new.variables)
        and old.label != new.label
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
        for name, digest in self.digests.items():
            # On saving, an absolute name is shortened, and may then count from the working directory.
            path = lengthened(name)
            if digest != _digest(self.folder / path) and digest != _digest(Path(path)):
                return name
        return None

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
