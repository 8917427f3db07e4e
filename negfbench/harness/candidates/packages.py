"""The Python packages of a repository: which of them are installed, and how a checkout gets its own."""

import json
import os
import re
import sys
import tomllib
import venv
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from ...errors import InputError, NotBuilt
from ...host.git import git, top_of
from ...registry.loading import registry

CORE = Path(__file__).parents[2]
PROJECT_FILES = ("pyproject.toml", "setup.cfg", "setup.py")
# With any of these in its pyproject.toml, a build makes files that the source lacks.
MAKES_FILES = re.compile(
    r"scikit_build|mesonpy|maturin|\bhooks\b|setuptools.scm|ext.modules|poetry\.build|^build *=", re.M
)
NAME = re.compile(r"""\bname *= *["']?([\w.-]+)""")


@dataclass(frozen=True)
class Package:
    folder: str
    """Where its pyproject.toml or setup.py lies, counted from the top of the repository."""
    name: str
    modules: Collection[str] = ()
    """The names by which it is imported, as far as its installed copy tells."""
    copies: Collection[Path] = ()
    """The files that pip has installed, which are today's code."""


def project_of(role: str, name: str) -> Path:
    """Return the folder under git that an installed plugin comes from. For a bundled one, that is all of negfbench."""
    entry = registry().entries[role, name]
    module = getattr(sys.modules.get(entry.module), "__file__", None)
    places = [module and Path(module).parent, entry.dist and source_of(entry.dist)]
    for start in (place.resolve() for place in places if place and place.is_dir()):
        folder = next(filter(is_project, (start, *start.parents)), None)
        if folder and top_of(start) and git(start, "ls-files", "--", "."):
            above = folder.parent.parent if folder.parent.name == "plugins" else folder
            return above if holds_core(above) else folder
    raise InputError(
        f"{role} {name!r} does not come from a folder under git; commit its package, and install it with "
        "`pip install -e FOLDER`"
    )


def is_project(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in PROJECT_FILES)


def plugin_projects(root: Path) -> list[Path]:
    return [path.parent for path in sorted(root.glob("plugins/*/pyproject.toml"))]


def holds_core(folder: Path) -> bool:
    return (folder / "negfbench" / "registry").is_dir()


def installed_packages(top: Path, tracked: Collection[str]) -> list[Package]:
    """Return the installed packages, other than negfbench, whose source is in this repository.

    That is one which pip took from a folder in it. It is also one that has the name of a project in it, if it was
    built on this machine, or if that project is the repository itself.
    """
    folders = {(top / name).parent for name in tracked if os.path.basename(name) in PROJECT_FILES}
    # Of two projects with one name, the deeper is more likely a test's.
    by_name = {_name_of(folder): folder for folder in sorted(folders, key=lambda each: -len(each.parts))}
    found: dict[Path, Package] = {}
    for distribution in _distributions(_name_of(top)):
        name, source = _normalised(distribution.name or ""), source_of(distribution)
        folder = source if source in folders else by_name.get(name)
        if folder and name and name != "negfbench":
            found.setdefault(folder, _package(folder.relative_to(top).as_posix(), distribution))
    return sorted(found.values(), key=lambda package: package.folder)


def _distributions(name: str) -> Iterator[metadata.Distribution]:
    """Yield the distributions that were built on this machine, and the one of this name."""
    yield from filter(source_of, metadata.distributions())
    if name:
        yield from metadata.distributions(name=name)


def source_of(distribution: metadata.Distribution) -> Path | None:
    url = urlparse(json.loads(distribution.read_text("direct_url.json") or "{}").get("url", ""))
    return Path(unquote(url.path)).resolve() if url.scheme == "file" else None


def _package(folder: str, distribution: metadata.Distribution) -> Package:
    files = [
        file for file in distribution.files or () if not re.search(r"-info$|\.pth$|editable|^\.\.$", file.parts[0])
    ]
    modules = {file.parts[0].removesuffix(".py") for file in files} - {"__pycache__"}
    modules.update((distribution.read_text("top_level.txt") or "").split())
    # An .egg-info beside the source lists that source, which is no copy.
    copies = {Path(str(file.locate())).resolve() for file in files} if distribution.read_text("RECORD") else set()
    return Package(folder, distribution.name, modules or {_normalised(distribution.name)}, copies)


def _name_of(project: Path) -> str:
    with suppress(InputError):
        if name := project_settings(project).get("project", {}).get("name"):
            return _normalised(str(name))
    for file in filter(os.path.isfile, (project / "setup.cfg", project / "setup.py")):
        if found := NAME.search(file.read_text("utf-8", "replace")):
            return _normalised(found[1])
    return ""


def _normalised(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name).lower()


def project_settings(project: Path) -> dict[str, Any]:
    path = project / "pyproject.toml"
    try:
        return tomllib.loads(path.read_text("utf-8")) if path.exists() else {}
    except ValueError as error:
        raise NotBuilt(f"{path} does not parse: {error}") from None


def install_packages(
    packages: Iterable[Package],
    tree: Path,
    site: Path,
    core: str | None,
    given: Sequence[Path],
    run: Callable[[list[str]], None],
) -> list[Path]:
    """Give a checkout its own copy of each package in `site`, and return further folders to import from.

    `core` is the folder of negfbench itself, if that is to be of this checkout too. `given` are the folders that
    negfbench.toml puts on the path, and `run` runs a step of the build.
    """
    folders, by_folder = _edited_in_place(site), {tree / package.folder: package for package in packages}
    if core is not None:
        if not holds_core(tree / core):
            raise NotBuilt("it holds no negfbench")
        # Without entry points, so that the plugins bundled with the installed copy stay out.
        announce(site, project_settings(tree / core).get("project", {}) | {"entry-points": {}})
        folders.append(tree / core)
        by_folder = {each: Package("", "") for each in plugin_projects(tree / core)} | by_folder
    for project, package in by_folder.items():
        if not (package.name and any(metadata.distributions(name=package.name, path=[str(site)]))):
            folders += _install(project, package, site, given, run)
    return folders


def _edited_in_place(site: Path) -> list[Path]:
    """Return the folders of the packages that the build has installed as editable."""
    editable = [
        each
        for each in metadata.distributions(path=[str(site)])
        if '"editable": true' in (each.read_text("direct_url.json") or "")
    ]
    return [folder for source in map(source_of, editable) if source for folder in (source / "src", source)]


def _install(
    project: Path, package: Package, site: Path, given: Sequence[Path], run: Callable[[list[str]], None]
) -> list[Path]:
    """Plain Python is imported where it lies, which needs no network. pip builds anything else."""
    settings = {"name": package.name} | project_settings(project).get("project", {})
    entries = settings.get("entry-points", {}).get("negfbench", {})
    modules = {re.split("[:.]", target)[0] for target in entries.values()} or package.modules
    roots = [*given, *([project, project / "src"] if _is_plain(project) else [])]
    roots = [root for root in roots if any(_has_module(root, module) for module in modules)]
    if roots or not is_project(project):
        # A commit from before the package must not get the installed one's plugins.
        announce(site, settings)
        return roots[:1]
    run([sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(site), str(project)])
    return []


def _is_plain(project: Path) -> bool:
    if (project / "setup.py").exists() or not (path := project / "pyproject.toml").exists():
        return False
    return not MAKES_FILES.search(path.read_text("utf-8"))


def _has_module(root: Path, module: str) -> bool:
    return (root / f"{module}.py").exists() or any((root / module).glob("*.py"))


def announce(site: Path, project: Mapping[str, Any]) -> None:
    """Write what pip would for this table [project], which also hides the installed distribution of that name."""
    name, version = str(project.get("name") or "unnamed"), project.get("version", "0")
    info = site / f"{_normalised(name)}-0.dist-info"
    info.mkdir(exist_ok=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n", "utf-8")
    lines = []
    for group, entries in project.get("entry-points", {}).items():
        lines += [f"[{group}]\n", *(f"{entry} = {target}\n" for entry, target in entries.items())]
    (info / "entry_points.txt").write_text("".join(lines), "utf-8")


@contextmanager
def own_python(folder: Path, site: Path) -> Iterator[dict[str, str]]:
    """Yield the variables under which a build's `pip install` goes to `site`, and leaves the user's environment alone.

    That Python has an environment of its own, in which all of the user's packages can be imported too.
    """
    venv.create(folder, symlinks=True)
    (installed,) = folder.glob("lib/*/site-packages")
    users = [entry for entry in sys.path if os.path.basename(entry) in ("site-packages", "dist-packages")]
    (installed / "users.pth").write_text("".join(f"{entry}\n" for entry in users), "utf-8")
    for name in ("pip", "pip3"):
        (folder / "bin" / name).write_text('#!/bin/sh\nexec "${0%/*}/python" -m pip "$@"\n', "utf-8")
        (folder / "bin" / name).chmod(0o755)
    yield {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}", "VIRTUAL_ENV": str(folder)}
    for path in (path for path in installed.iterdir() if path.name != "users.pth"):
        path.rename(site / path.name)
