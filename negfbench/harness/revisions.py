"""A plugin as of a git revision, or as it stands in its working tree, laid out where a worker can import it.

The files are copied to a cache, in a folder named by their content. So the working tree is only ever read, an edit
during a comparison cannot disturb it, and compiled code is reused for the same source and never for another.
"""

import hashlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from ..errors import InputError
from ..host.cache import SHARED_CODE, cached_folder
from ..host.cores import processor
from ..host.git import git
from ..registry.loading import registry
from .launching import Interpreter

CORE = Path(__file__).parents[1]
PROJECT_FILES = ("pyproject.toml", "setup.py")
COMPILING_BACKENDS = ("scikit_build_core", "mesonpy", "maturin")
# Larger files that git does not track are taken for results, not for code.
LARGEST_UNTRACKED_BYTES = 2**24

SOURCE_ENDINGS = (".h", ".hpp", ".hh", ".inc", ".fi", ".c", ".cpp", ".cc", ".f90", ".f", ".cmake")
# What changes the outcome of a build.
BUILD_VARIABLE = re.compile(r"(SKBUILD|CMAKE|MESON)_.*|CC|CXX|FC|(C|CXX|CPP|F|FC|LD|RUST)FLAGS|LDLIBS|LIBS")
SUBMODULE_MODE = "160000"
COMPILERS = ("cc", "c++", "gfortran")

Files = dict[str, bytes]


@dataclass(frozen=True)
class Project:
    """The folder under git that a plugin comes from. For a bundled plugin, that is all of negfbench."""

    folder: Path
    is_core: bool

    def interpreter(self, revision: str | None) -> Interpreter:
        """`revision` None is the working tree."""
        files = self._untracked_sources() | (
            self._working_tree() if revision is None else files_of(self.folder, revision)
        )
        # A plugin's compiled code holds the toolkit's.
        core = {} if self.is_core else {f"/{path.name}": path.read_bytes() for path in CORE.glob("toolkit/*.py")}
        place = cached_folder(
            "revisions",
            digest_of(files | core | _build_conditions(files)),
            lambda place: self._lay_out(files, place, revision or "the working tree"),
        )
        folders = [place / folder for folder in json.loads((place / "folders.json").read_text("utf-8"))]
        # numba's own cache cannot tell two revisions apart. The toolkit's can, so what is unchanged compiles once.
        shared = cached_folder("compiled", "revisions", Path.mkdir)
        return Interpreter(folders, {"NUMBA_CACHE_DIR": str(place / "numba"), SHARED_CODE: str(shared)})

    def _listing(self, *options: str) -> list[Path]:
        names = (git(self.folder, "ls-files", "-z", *options) or b"").split(b"\0")
        return [path for name in names if (self.folder / (path := Path(os.fsdecode(name)))).is_file()]

    def _untracked_sources(self) -> Files:
        """Headers and the like that a build needs, though no commit has them. Every revision gets today's."""
        if self.is_core:
            return {}
        left_out = [f"--exclude={name}/" for name in (".*", "build", "dist", "site-packages")]
        paths = [path for path in self._listing("--others", *left_out) if path.suffix.lower() in SOURCE_ENDINGS]
        return {path.as_posix(): (self.folder / path).read_bytes() for path in paths}

    def _working_tree(self) -> Files:
        def may_be_code(path: Path) -> bool:
            if "__pycache__" in path.parts or (self.folder / path).stat().st_size >= LARGEST_UNTRACKED_BYTES:
                return False
            return path.parts[0] in known or (path.suffix == ".py" and len(path.parts) <= 2)

        tracked = self._listing("--recurse-submodules")
        known = {path.parts[0] for path in tracked}
        new = list(filter(may_be_code, self._listing("--others", "--exclude-standard")))
        return {path.as_posix(): (self.folder / path).read_bytes() for path in tracked + new}

    def _lay_out(self, files: Files, place: Path, what: str) -> None:
        tree, site = place / "tree", place / "site"
        site.mkdir(parents=True)
        _write(files, tree)
        if not any((tree / name).exists() for name in PROJECT_FILES):
            raise InputError(f"{self.folder} holds no package as of {what}")
        folders, projects = [site], [tree]
        if self.is_core:
            # Without entry points, so that the plugins bundled with the installed copy stay out.
            announce(site, project_settings(tree, what).get("project", {}), {})
            folders.append(tree)
            projects = plugin_projects(tree)
        for project in projects:
            folders += _install(project, site, what)
        (place / "folders.json").write_text(json.dumps([str(each.relative_to(place)) for each in folders]), "utf-8")


def file_at(path: Path, revision: str) -> Path:
    """The file as of a revision, in a copy of its repository, so that what it imports or includes is of then too."""
    path = path.resolve()
    if not (top := git(path.parent, "rev-parse", "--show-toplevel")):
        _require_git_answers(path.parent)
        raise InputError(f"{path} is not in a git repository, so it has no revisions")
    folder = Path(os.fsdecode(top.removesuffix(b"\n")))
    commit = commit_at(folder, revision)
    earlier = cached_folder(
        "revisions", commit, lambda place: _write(files_of(folder, commit), place)
    ) / path.relative_to(folder)
    if not earlier.is_file():
        raise InputError(f"{path} is not in git as of {revision}")
    return earlier


def is_in_git(path: Path, revision: str) -> bool:
    """Raises InputError if there is no such revision at all."""
    return git(path.parent, "cat-file", "-e", f"{commit_at(path.parent, revision)}:./{path.name}") is not None


def commit_at(folder: Path, revision: str) -> str:
    commit = git(folder, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}")
    if not commit:
        raise InputError(f"{revision!r} is no revision of the git repository at {folder}")
    return commit.decode().strip()


def digest_of(files: Files) -> str:
    digest = hashlib.sha256(sys.version.encode())
    for name, content in sorted(files.items()):
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
    return digest.hexdigest()[:20]


def files_of(folder: Path, revision: str) -> Files:
    commit = commit_at(folder, revision)
    if (archive := git(folder, "archive", commit)) is None:
        raise InputError(f"{folder} is not in git as of {revision}")
    files = {}
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in tar:
            # A link may lead out of the repository.
            with suppress(KeyError):
                if ".." not in Path(member.name).parts and (file := tar.extractfile(member)):
                    files[member.name] = file.read()
    for entry in (git(folder, "ls-tree", "-r", "-z", commit) or b"").split(b"\0"):
        facts, _, name = os.fsdecode(entry).partition("\t")
        # A submodule that was never checked out cannot be needed by the installed package.
        if facts.startswith(SUBMODULE_MODE) and (folder / name / ".git").exists():
            files |= {f"{name}/{inner}": data for inner, data in files_of(folder / name, facts.split()[2]).items()}
    return files


def _build_conditions(files: Files) -> Files:
    """Compilers, flags and processor, for a project that is compiled as it is installed."""
    if not (
        any(name.encode() in files.get("pyproject.toml", b"") for name in COMPILING_BACKENDS) or "setup.py" in files
    ):
        return {}
    variables = sorted(item for item in os.environ.items() if BUILD_VARIABLE.fullmatch(item[0]))
    names = [*COMPILERS, *(os.environ[each] for each in ("CC", "CXX", "FC") if each in os.environ)]
    programs = [Path(path).resolve() for name in names if (path := shutil.which(name))]
    return {"/build": repr([variables, [(path, path.stat().st_mtime) for path in programs], processor()]).encode()}


def _write(files: Files, folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def project_of(role: str, name: str) -> Project:
    """Of an installed plugin."""
    entry = registry().entries[role, name]
    for start in _places(entry):
        folder = next(
            (each for each in (start, *start.parents) if any((each / f).exists() for f in PROJECT_FILES)), None
        )
        if folder and git(start, "ls-files", "--", "."):
            above = folder.parent.parent if folder.parent.name == "plugins" else folder
            return Project(above, True) if holds_core(above) else Project(folder, False)
    for start in _places(entry):
        _require_git_answers(start)
    raise InputError(
        f"{role} {name!r} does not come from a folder under git; commit its package, and install it with "
        "`pip install -e FOLDER`"
    )


def plugin_projects(root: Path) -> list[Path]:
    return [path.parent for path in sorted(root.glob("plugins/*/pyproject.toml"))]


def holds_core(folder: Path) -> bool:
    return (folder / "negfbench" / "registry").is_dir()


def _require_git_answers(folder: Path) -> None:
    """In a repository, that is. It refuses one that belongs to another user, and says how to allow it."""
    if not shutil.which("git"):
        raise InputError("a revision needs git, which is not installed")
    if any((each / ".git").exists() for each in (folder, *folder.parents)):
        done = subprocess.run(["git", "-C", folder, "rev-parse"], capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise InputError(f"git cannot read {folder}: {' '.join(done.stderr.split())}")


def _places(entry: EntryPoint) -> list[Path]:
    """Where the module is, and where pip took it from."""
    places = [Path(file).parent] if (file := getattr(sys.modules.get(entry.module), "__file__", None)) else []
    origin = json.loads((entry.dist and entry.dist.read_text("direct_url.json")) or "{}")
    if (url := urlparse(origin.get("url", ""))).scheme == "file":
        places.append(Path(unquote(url.path)))
    return [place.resolve() for place in places if place.is_dir()]


def project_settings(project: Path, what: str) -> dict[str, Any]:
    path = project / "pyproject.toml"
    try:
        return tomllib.loads(path.read_text("utf-8")) if path.exists() else {}
    except ValueError as error:
        raise InputError(f"the pyproject.toml of {what} does not parse: {error}") from None


def _install(project: Path, site: Path, what: str) -> list[Path]:
    """Pure Python is imported where it lies, which needs no network. Returns further folders to import from."""
    settings = project_settings(project, what)
    entries = settings.get("project", {}).get("entry-points", {}).get("negfbench", {})
    packages = {target.replace(":", ".").split(".")[0] for target in entries.values()}
    backend = settings.get("build-system", {}).get("build-backend", "")
    if entries and not backend.startswith(COMPILING_BACKENDS) and not (project / "setup.py").exists():
        for root in (project, project / "src"):
            if all((root / package).is_dir() or (root / f"{package}.py").exists() for package in packages):
                announce(site, settings["project"], entries)
                return [root]
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(site), str(project)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    if done.returncode:
        raise InputError(f"pip cannot build {what}: {' '.join(done.stderr.split())[-400:]}")
    return []


def announce(site: Path, project: dict[str, Any], entries: dict[str, str]) -> None:
    """Write what pip would, which also hides the installed distribution of this name."""
    name, version = str(project.get("name", "unnamed")), project.get("version", "0")
    info = site / f"{''.join(c if c.isalnum() else '_' for c in name)}-0.dist-info"
    info.mkdir(exist_ok=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n", "utf-8")
    lines = ["[negfbench]", *(f"{entry} = {target}" for entry, target in entries.items())]
    (info / "entry_points.txt").write_text("\n".join(lines) + "\n", "utf-8")
