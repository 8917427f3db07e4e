"""A whole repository as of a commit, or as it stands in its working tree, built in the cache.

A candidate with a checkout is only ever loaded in workers inside it. There, whatever pointed into the working tree
points into the checkout, and proof.py shows it from the files that those workers have loaded.
"""

import hashlib
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from string import Template

from ...errors import InputError, NotBuilt
from ...host.cache import SHARED_CODE, cache_folder, cached_folder, filled_in_place
from ...host.environment import FLAG_VARIABLES, LINK_VARIABLES, option_and_rest, split
from ...host.git import commit_at, git, line_of, names_in, top_of, without_repository
from ...host.programs import last_lines, run_logged
from ...host.ranks import processor
from ..workers.launching import Interpreter
from ..workers.loaded import CHECKOUT
from . import trees
from .packages import Package, holds_core, install_packages, installed_packages, own_python
from .project_file import NAME, ProjectFile, project_around, read_project

# These name places of the user, which may lie within a working tree without being part of it.
PERSONAL_VARIABLE = re.compile(r"HOME|TMPDIR|OLDPWD|VIRTUAL_ENV|(XDG|ASV|GIT|CONDA|NUMBA|NEGFBENCH)_\w+")

# What changes the outcome of a build.
BUILD_VARIABLE = re.compile(
    r"(SKBUILD|CMAKE|MESON)_.*|CC|CXX|FC|F77|F90|\w*FLAGS|LDLIBS|LIBS|(C|LIBRARY_|\w+_INCLUDE_)PATH"
)
COMPILERS = ("cc", "c++", "gfortran")
HEADER_ENDINGS = (".h", ".hpp", ".hh", ".inc", ".fi")
SOURCE_ENDINGS = (".c", ".cpp", ".cc", ".cxx", ".cu", ".f", ".for", ".f90", ".f95", ".f03", ".f08", ".pyx")
OUTPUT_ENDINGS = (".json", ".html", ".png", ".csv", ".h5", ".log")
# 1990 is older than any source, so that make rebuilds a file of today, and still a date that a wheel can hold.
LONG_AGO = 631152000


@dataclass(frozen=True, kw_only=True, eq=False)
class Redirection:
    project: ProjectFile
    place: Path
    """The checkout's folder in the cache, which is named after all that went into it."""
    start: Path
    """The user's working directory, from which their relative paths count."""

    @property
    def top(self) -> Path:
        return self.project.top

    @property
    def tree(self) -> Path:
        return self.place / "tree"

    def moved(self, path: Path) -> Path:
        """Return the place in the checkout of an absolute path into the working tree, and any other path as it is."""
        # A tracked link may have led elsewhere then, so it is followed only if need be.
        for each in (Path(os.path.normpath(path)), Path(os.path.realpath(path))):
            if each.is_relative_to(self.top) and not trees.is_apart(self.top, each):
                return self.tree / each.relative_to(self.top)
        # A build may have written beside the repository, as into ../build.
        if (each := Path(os.path.normpath(path))).is_relative_to(self.top.parent) and not each.is_relative_to(self.top):
            folder = each.relative_to(self.top.parent).parts[:1]
            if folder and folder[0] not in ("tree", "site") and (self.place / folder[0]).is_dir():
                return self.place / each.relative_to(self.top.parent)
        return path

    def moved_text(self, text: str) -> str:
        """Return a command or a build's file with its absolute paths into the working tree moved."""
        pattern = rf"""(?:(?<![\w./~-])|(?<=-[IL])){re.escape(str(self.top))}(?:/[^\s"':;,()$]*|(?![\w.-]))"""

        def replaced(found: re.Match[str]) -> str:
            return (
                found[0]
                if trees.is_apart(self.top, Path(found[0]))
                else found[0].replace(str(self.top), str(self.tree), 1)
            )

        return re.sub(pattern, replaced, text)

    def redirect_texts(self) -> None:
        """Move such paths in all that a build may read, as TOPDIR in a make.inc. We cannot see which files it opens."""
        search = ["grep", "--no-index", "--files-with-matches", "-z", "-I", "--fixed-strings", "-e", str(self.top)]
        for path in (self.tree / name for name in names_in(git(self.tree, *search) or b"")):
            if not path.is_symlink() and (path.suffix != ".py" or path.name == "setup.py"):
                path.write_bytes(os.fsencode(self.moved_text(os.fsdecode(path.read_bytes()))))

    def environment(self) -> dict[str, str]:
        """Return the user's environment with the table [env], and with their paths leading into the checkout."""
        environment = without_repository(os.environ)
        for name, value in environment.items():
            if not PERSONAL_VARIABLE.fullmatch(name):
                environment[name] = self._with_moved_paths(name, value, self.start, relative=name.endswith("PATH"))
        for name, value in self._own_variables().items():
            # A search path is added to, and the user's own flags come last, where they win.
            joint = " " if name in FLAG_VARIABLES else os.pathsep if name.endswith("PATH") else None
            environment[name] = joint.join(filter(None, [value, environment.get(name)])) if joint else value
        return environment

    def _own_variables(self) -> dict[str, str]:
        known = {**os.environ, "PWD": str(self.top)}
        values = {name: Template(value).safe_substitute(known) for name, value in self.project.env.items()}
        return {name: self._with_moved_paths(name, value, self.top, relative=True) for name, value in values.items()}

    def given_path(self) -> list[Path]:
        return [Path(each) for each in self._own_variables().get("PYTHONPATH", "").split(os.pathsep) if each]

    def _with_moved_paths(self, variable: str, value: str, start: Path, relative: bool) -> str:
        """Return a variable with its paths moved. Those counted from `start` move only with `relative` or in flags."""

        def moved(text: str, is_path: bool) -> str:
            if os.path.isabs(text):
                return text if (path := self.moved(Path(text))) == Path(text) else str(path)
            there = self.moved(start / text)
            return str(there) if text and is_path and (os.path.exists(there) or os.path.exists(start / text)) else text

        def flag(word: str) -> str:
            if word.startswith("-Wl,"):
                return ",".join(["-Wl", *map(flag, word.split(",")[1:])])
            option, rest = option_and_rest(word)
            return option + moved(rest, is_path=True)

        def looks_like_path(text: str) -> bool:
            return variable.endswith("PATH") or "/" in text or text == "." or os.path.isfile(self.moved(start / text))

        if variable in FLAG_VARIABLES:
            return shlex.join(map(flag, split(variable, value)))
        return os.pathsep.join(moved(part, relative and looks_like_path(part)) for part in value.split(os.pathsep))

    def linked_folders(self, environment: Mapping[str, str]) -> list[str]:
        """Return the folders of the checkout from which libraries are linked. They must win over installed copies."""
        flags = [word for name in LINK_VARIABLES for word in split(name, environment.get(name, ""))]
        flags = [part for flag in flags for part in (flag.split(",") if flag.startswith("-Wl,") else [flag])]
        paths = [path for flag in flags if (path := Path(option_and_rest(flag)[1])).is_relative_to(self.place)]
        return [
            str(path if path.is_dir() else path.parent) for path in paths if path.is_dir() or trees.is_compiled(path)
        ]


@dataclass(frozen=True, kw_only=True, eq=False)
class Checkout(Redirection):
    revision: str | None
    """The revision as the user wrote it. None stands for the working tree."""
    commit: str | None
    packages: Collection[Package]
    core: str | None
    """The folder of negfbench in it, if that takes the place of the installed one."""
    tracked: Collection[str]
    todays: Collection[str] = ()
    """The files that it has from the working tree, and not from its commit."""

    @property
    def title(self) -> str:
        if self.revision is None:
            return "the working tree"
        return self.revision[:7] if self.revision == self.commit else self.revision

    @property
    def is_built(self) -> bool:
        """Whether a build ran in it, of which we cannot know what it has read."""
        return (self.place / "build.log").exists()

    def is_of_today(self, name: str) -> bool:
        """Tell whether a file that it has loaded is the working tree's, be it a copy, a link or the file itself."""
        path = self.tree / name
        is_its_own = (path.exists() and path.resolve().is_relative_to(self.tree)) or (self.place / name).exists()
        return name in self.todays or not is_its_own

    def file(self, path: Path) -> Path | None:
        """Return a kernel's or a benchmark's file in the checkout, or None if it has none."""
        moved = self.moved(path)
        name = moved.relative_to(self.tree).as_posix() if moved.is_relative_to(self.tree) else ""
        is_borrowed = self.revision and name in self.todays and name not in self.project.named_files()
        return moved if moved.is_file() and not is_borrowed else None

    def require_file(self, path: Path) -> Path:
        if found := self.file(path):
            return found
        if not self.revision or not path.exists():
            raise InputError(f"{path}: no such file")
        raise InputError(f"{path} is not in git as of {self.revision}; to use today's copy there, name it in {NAME}")

    @cached_property
    def interpreter(self) -> Interpreter:
        environment = self.environment()
        own = [self.place / name for name in json.loads((self.place / "folders.json").read_text("utf-8"))]
        usual = {entry: str(self.moved(Path(entry))) for entry in map(os.path.abspath, sys.path)}
        replaced = [entry for entry, moved in usual.items() if moved != entry]
        modules = {module for package in self.packages for module in package.modules}
        environment[CHECKOUT] = json.dumps([str(self.place), replaced, sorted(modules)])
        # The toolkit's cache names its entries by their code, so what is unchanged compiles once.
        environment[SHARED_CODE] = str(cached_folder("compiled", "revisions", Path.mkdir))
        if linked := self.linked_folders(environment):
            variable = "DYLD_LIBRARY_PATH" if sys.platform == "darwin" else "LD_LIBRARY_PATH"
            environment[variable] = os.pathsep.join(filter(None, [*linked, environment.get(variable)]))
        folder = self.moved(self.start)
        folder.mkdir(parents=True, exist_ok=True)
        path = [*map(str, [*self.given_path(), *own]), *usual.values()]
        return Interpreter(path, environment | {"PWD": str(folder)}, folder, has_core=self.core is not None)

    def _build(self, copied: Collection[str], borrowed: Collection[str]) -> None:
        trees.write_commit(self.top, self.commit, self.tree)
        trees.copy_files(self.top, self.tree, [*copied, *borrowed])
        trees.redirect_links(self.top, self.tree, {*trees.files_at(self.top, self.commit), *copied, *borrowed})
        if self.project.build:
            self.redirect_texts()
        # An untracked file may be what an earlier build has made, and must not look up to date.
        for name in {*borrowed, *(name for name in copied if name not in self.tracked)}:
            with suppress(FileNotFoundError):
                os.utime(self.tree / name, (LONG_AGO, LONG_AGO), follow_symlinks=False)
        (site := self.place / "site").mkdir()
        try:
            if command := self.moved_text(self.project.build):
                with ExitStack() as stack:
                    variables = (
                        stack.enter_context(own_python(self.place / ".python", site)) if "pip" in command else {}
                    )
                    self._run(["sh", "-e", "-c", command], variables, f"`{self.project.build}`")
            folders = install_packages(self.packages, self.tree, site, self.core, self.given_path(), self._run)
        except NotBuilt as error:
            raise NotBuilt(str(error).replace(f"{self.tree}{os.sep}", "")) from None
        names = [os.path.relpath(each, self.place) for each in (site, *folders)]
        (self.place / "folders.json").write_text(json.dumps(names), "utf-8")

    def _run(self, command: list[str], more: Mapping[str, str] | None = None, what: str = "pip") -> None:
        """Run a build step. It gets only the [env] flags that it names, as the adapter's may link what it builds."""
        asked = {
            name: value
            for name, value in self.project.env.items()
            if name not in FLAG_VARIABLES or name in self.project.build
        }
        environment = replace(self, project=replace(self.project, env=asked)).environment()
        log = self.place / "build.log"
        if code := run_logged(command, self.tree, {**environment, "PWD": str(self.tree), **(more or {})}, log):
            raise NotBuilt(f"{what} ended with code {code}:\n{last_lines(log.read_text('utf-8', 'replace'))}")


def check_out(top: Path, revision: str | None, package: Path | None = None, start: Path | None = None) -> Checkout:
    """Return the repository at `top` as of a revision, or as it stands. It is built once, and raises NotBuilt if not.

    `package` is the folder of the installed plugin that is to be timed, if any. `start` is the working directory.
    """
    project, tracked = read_project(top), trees.tracked_files(top)
    head = None if revision else git(top, "rev-parse", "--verify", "--quiet", "HEAD")
    commit = commit_at(top, revision) if revision else (head and line_of(head)) or None
    packages, core = installed_packages(top, tracked), None
    if package and holds_core(package):
        core = package.relative_to(top).as_posix()
    elif package and (folder := package.relative_to(top).as_posix()) not in [each.folder for each in packages]:
        packages.append(Package(folder, ""))

    untracked = trees.untracked_files(top, with_ignored=True)
    sources = [name for name in untracked if not trees.is_compiled(top / name)]
    copied = [] if revision else sorted({*trees.changed_files(top, commit), *_new_files(top)} - {NAME})
    borrowed = _borrowed(project, commit, tracked, sources)
    # A clean working tree thus has the checkout, and the build, of its commit.
    borrowed = [name for name in borrowed if name not in copied or name not in tracked]
    copied = [name for name in copied if name not in borrowed]
    # An adapter that the commit lacks may need what has been committed beside it.
    folders = tuple(f"{os.path.dirname(name)}/" for name in project.adapters() if name in borrowed)
    helpers = [name for name in tracked if name.startswith(folders) and not trees.is_compiled(top / name)]
    lends_compiled = not (revision or project.build)
    facts = [top, commit, project.build, project.env, [each.folder for each in packages], core, lends_compiled]
    contents = [(name, _content(top / name)) for name in (*copied, *borrowed)]
    key = hashlib.sha256(ascii([facts, contents, _build_conditions()]).encode()).hexdigest()[:20]

    checkout = Checkout(
        project=project,
        revision=revision,
        commit=commit,
        place=cache_folder("checkouts").resolve() / key,
        packages=packages,
        core=core,
        start=(start or Path()).resolve(),
        tracked=tracked,
    )
    try:
        with filled_in_place(checkout.place, partial(checkout._build, copied, borrowed)):
            lent = trees.lend(top, checkout.tree, [*(untracked if lends_compiled else sources), *helpers])
    except NotBuilt as error:
        raise NotBuilt(f"{checkout.title} does not build: {error}") from None
    return replace(checkout, todays={*borrowed, *lent})


def _new_files(top: Path) -> list[str]:
    """Return the untracked files that may be new sources. Results are left out, or each run would cause a build."""
    names = [name for name in trees.untracked_files(top, with_ignored=False) if not name.endswith(OUTPUT_ENDINGS)]
    # Through a link to a folder, a build would write outside its checkout.
    files = [name for name in names if os.path.isfile(top / name) and not name.startswith(("build/", "dist/"))]
    small = [name for name in files if os.stat(top / name).st_size <= trees.MOST_COPIED_BYTES]
    return [name for name in small if not trees.is_compiled(top / name)]


def _borrowed(
    project: ProjectFile, commit: str | None, tracked: Collection[str], untracked: Collection[str]
) -> list[str]:
    """Return the files of today that the commit lacks, and that must be there before it is built.

    Those are the ones that negfbench.toml names, with all of an adapter's folder if the commit lacks that too. Without
    a build command, they are also the headers that git does not track, such as one that holds the machine's settings.
    """
    then, top = trees.files_at(project.top, commit), project.top
    homes = tuple(f"{os.path.dirname(name)}/" for name in project.adapters())

    def is_the_librarys(name: str) -> bool:
        """Today's copy of such a source would be timed in place of the commit's own."""
        is_adapters = name in project.adapters() or name.startswith(homes)
        return name in tracked and name.lower().endswith(SOURCE_ENDINGS) and not is_adapters

    wanted = [name for name in project.named_files() if not (trees.is_compiled(top / name) or is_the_librarys(name))]
    for folder in (f"{Path(name).parent.as_posix()}/" for name in project.adapters() if name in wanted):
        if not any(name.startswith(folder) for name in then):
            wanted += [name for name in (*tracked, *_new_files(top)) if name.startswith(folder)]
    if not project.build:
        wanted += [name for name in untracked if name.endswith(HEADER_ENDINGS)]
    return sorted(name for name in {*wanted} - then if os.path.isfile(top / name))


def _content(path: Path) -> object:
    if path.is_symlink():
        return path.readlink()
    return path.is_file() and (os.access(path, os.X_OK), hashlib.sha256(path.read_bytes()).hexdigest())


def _build_conditions() -> list[object]:
    variables = sorted(item for item in os.environ.items() if BUILD_VARIABLE.fullmatch(item[0]))
    names = [*COMPILERS, *(os.environ[each] for each in ("CC", "CXX", "FC") if each in os.environ)]
    programs = [Path(path).resolve() for name in names if (path := shutil.which(name))]
    return [sys.version, variables, [(path, path.stat().st_mtime) for path in programs], processor()]


def located(path: Path) -> Path:
    """Return a file's absolute path, through all links but one of its own that git tracks."""
    place = path.parent.resolve() / path.name
    return place.resolve() if place.is_symlink() and not git(place.parent, "ls-files", "--", place.name) else place


def checkout_for(path: Path, revision: str | None) -> Checkout | None:
    """Return the checkout that a file runs in: that of its revision, or else the working tree's if it has a project."""
    folder = located(path).parent
    if revision:
        if not (top := top_of(folder)):
            raise InputError(f"{path} is not in a git repository, so it has no revisions")
        return check_out(top, revision)
    project = None if CHECKOUT in os.environ else project_around(folder)
    return check_out(project.top, None) if project else None
