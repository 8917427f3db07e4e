"""Make whatever pointed into the working tree point into a checkout: paths, search paths and compilers' flags."""

import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from string import Template

from ..host.flags import FLAG_VARIABLES, LINK_VARIABLES, option_and_rest, split
from ..host.git import git, names_in, without_repository
from . import trees
from .project_file import ProjectFile

# These name places of the user, which may lie within a working tree without being part of it.
PERSONAL_VARIABLE = re.compile(r"HOME|TMPDIR|OLDPWD|VIRTUAL_ENV|(XDG|ASV|GIT|CONDA|NUMBA|NEGFBENCH)_\w+")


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
        """With `relative`, paths that count from `start` are moved too, as they always are in a compiler's flags."""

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
