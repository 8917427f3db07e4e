"""Read negfbench.toml, which says how an existing code is built and which of its kernels are tracked."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError, require_version, unknown_name
from ...host.environment import FLAG_VARIABLES, option_and_rest, split
from ...host.git import top_of
from ...host.text import read_toml

NAME, VERSION = "negfbench.toml", 1
KEYS = ("version", "build", "benchmark", "kernels", "env")


@dataclass(frozen=True)
class ProjectFile:
    """The contents of negfbench.toml. A repository that has no such file gets an empty one."""

    top: Path
    build: str = ""
    benchmark: str = ""
    kernels: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict)

    def file_in(self, entry: str) -> str | None:
        """Return the file that a kernel or the benchmark names, counted from the top. A plain name gives None."""
        name = entry if os.path.isfile(self.top / entry) else entry.partition(":")[0]
        return (
            Path(name).as_posix()
            if "/" in name or name.endswith((".py", ".c", ".cpp", ".f90")) or os.path.isfile(self.top / name)
            else None
        )

    def spelled(self, entry: str, start: Path) -> str:
        """Return a kernel or the benchmark as a user in the folder `start` would write it."""
        if not self.file_in(entry):
            return entry
        path = self.top / entry
        return f"./{path.relative_to(start)}" if path.is_relative_to(start) else str(path)

    def adapters(self) -> list[str]:
        """Return the files of the benchmark and of the kernels."""
        return [name for entry in (self.benchmark, *self.kernels) if entry and (name := self.file_in(entry))]

    def named_files(self) -> list[str]:
        """Return the files of the working tree that any key names."""
        found = self.adapters()
        for text in (self.build, *self.env.values()):
            with suppress(ValueError):
                words = shlex.shlex(text, posix=True, punctuation_chars=True)
                words.whitespace_split = True
                found += [Path(option_and_rest(word.rpartition("=")[2])[1]).as_posix() for word in words]
        return [name for name in dict.fromkeys(found) if _is_inside(name) and os.path.isfile(self.top / name)]


def project_around(folder: Path) -> ProjectFile | None:
    """Return the file of the repository that holds this folder, if it has one."""
    for each in (folder, *folder.parents):
        if os.path.isfile(each / NAME):
            if top_of(each) != each:
                raise InputError(f"{each / NAME} must lie at the top of a git repository")
            return read_project(each)
        if os.path.exists(each / ".git"):
            break
    return None


def read_project(top: Path) -> ProjectFile:
    if not (path := top / NAME).is_file():
        return ProjectFile(top)
    table = read_toml(path)
    require_version(str(path), table.get("version", VERSION), VERSION)
    try:
        return _checked(top, table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(top: Path, table: Mapping[str, Any]) -> ProjectFile:
    for key in table:
        if key not in KEYS:
            raise unknown_name("key", key, KEYS)
    kernels, env = table.get("kernels", []), table.get("env", {})
    if not isinstance(env, dict):
        raise InputError("env must be a table, written [env]")
    project = ProjectFile(
        top,
        build=_text("build", table.get("build", "")),
        benchmark=_text("benchmark", table.get("benchmark", "")),
        kernels=[_text("a kernel", each) for each in (kernels if isinstance(kernels, list) else [kernels])],
        env={name: _variable(name, value) for name, value in env.items()},
    )
    for entry in project.kernels:
        if not entry or ("@" in entry and not os.path.isfile(top / entry)):
            raise InputError(f"a kernel is a file or a name, with any options but no revision; got {entry!r}")
    for name in project.adapters():
        if not _is_inside(name):
            raise InputError(f"{name} lies outside the repository; paths count from its top")
    return project


def _text(what: str, value: Any) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise InputError(f"{what} must be text in quotes, got {value!r}")
    return value.strip()


def _variable(name: str, value: Any) -> str:
    if name in KEYS:
        raise InputError(f"{name} stands under [env]; move it above that line")
    if not re.fullmatch(r"[A-Za-z_]\w*", name):
        raise InputError(f"{name!r} cannot name an environment variable")
    text = _text(f"env.{name}", str(value) if type(value) in (int, float) else value)
    if name in FLAG_VARIABLES:
        split(name, text)
    return text


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts
