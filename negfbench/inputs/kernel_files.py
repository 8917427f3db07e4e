"""A kernel by its name, or from the file that the name stands for."""

import os
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..host.files import user_path
from ..registry.loading import registry
from ..registry.options import configured
from ..registry.records import Kernel
from ..toolkit.native import built, fields_of
from ..toolkit.native.building import LANGUAGES, is_library
from .python_kernel import python_kernel_fields


@dataclass(frozen=True, kw_only=True)
class FileKernel(Kernel):
    """It goes by its path, as the user wrote it, and is in no listing."""

    def _validate(self, function: str) -> None:
        """A path may hold any character."""


def names_a_file(name: object) -> bool:
    """A registered name always wins."""
    if not isinstance(name, str) or any(name in records for records in registry().records.values()):
        return False
    return os.sep in name or _is_kernel_file(Path(name))


def split_options(text: str) -> tuple[str, list[str]]:
    """The name or path, and what follows it after each colon. Either may hold colons of its own."""
    parts = text.split(":")
    for length in range(len(parts), 0, -1):
        if (head := ":".join(parts[:length])) in registry().records["kernel"] or (
            names_a_file(head) and os.path.isfile(user_path(head))
        ):
            return head, parts[length:]
    return parts[0], parts[1:]


def find_kernel(name: str | os.PathLike[str]) -> Kernel:
    """A file is read anew each time, so an edit takes effect."""
    text = os.fspath(name) if isinstance(name, os.PathLike) else name
    head, assignments = split_options(text) if isinstance(text, str) else (text, [])
    return configured(_plain_kernel(head), text, assignments) if assignments else _plain_kernel(head)


def _plain_kernel(text: str) -> Kernel:
    if not names_a_file(text):
        kernel: Kernel = registry().find("kernel", text)
        return kernel
    path = user_path(text)
    if not _is_kernel_file(path):
        raise InputError(f"{text} is no kernel file; those end in .py, .c, .cpp, .f90 or .so")
    if not os.path.isfile(path):
        raise InputError(f"{text}: no such file")
    return FileKernel(name=text, **(python_kernel_fields(path) if path.suffix == ".py" else fields_of(built(path))))


def _is_kernel_file(path: Path) -> bool:
    return path.suffix in (".py", *LANGUAGES) or is_library(path)
