"""Prove that a checkout has run its own code, from the files that its workers have loaded."""

import hashlib
import math
import os
import re
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from ...errors import InputError, NotBuilt, Refused
from ..workers.loaded import loaded_files
from ..workers.messages import Failure
from ..workers.worker import Worker
from . import trees
from .checkouts import OUTPUT_ENDINGS, Checkout
from .packages import CORE, holds_core
from .project_file import NAME

READING_SECONDS = 1800.0
MOST_SEARCHED_BYTES = 2**26
QUOTED_NAME = re.compile(rb"""(?<=["'\0])[\w./-]{3,200}(?=["'\0])""")
LACKS_COMPILED_FILE = re.compile(r"cannot find -l|not found for -l|\.(so|dylib|o|a|mod)\b")

Value = TypeVar("Value")


def call_in(checkout: Checkout, function: Callable[..., Value], *arguments: Any) -> tuple[Value, set[str]]:
    """Run a function in a worker of its own, and return its result with the files that the worker has loaded."""
    with Worker(timeout=READING_SECONDS, memory_limit=math.inf, interpreter=checkout.interpreter) as worker:
        try:
            result, loaded = worker.call(_with_loaded_files, function, arguments)
        except Failure as failure:
            result, loaded = InputError(str(failure)), set()
    vouch_for(checkout, loaded)
    if isinstance(result, InputError):
        cause = str(result).replace(f"{checkout.tree}{os.sep}", "")
        if not checkout.project.build and LACKS_COMPILED_FILE.search(cause):
            cause += (
                f"\nA checkout has nothing that was compiled in the working tree; give the `build` command in {NAME}."
            )
        raise type(result)(f"in {checkout.title}, {cause}")
    return result, loaded


def _with_loaded_files(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, set[str]]:
    try:
        return function(*arguments), loaded_files()
    except InputError as error:
        return (NotBuilt if isinstance(error, NotBuilt) else InputError)(str(error)), loaded_files()


def vouch_for(checkout: Checkout, loaded: Iterable[str]) -> dict[str, Path]:
    """Return the repository's own among the files, by name. Raises Refused if one is of another revision."""
    top, tree, place = checkout.top, checkout.tree, checkout.place
    own, copies = {}, {path for package in checkout.packages for path in package.copies}
    is_apart = cache(partial(trees.is_apart, top))
    for path in (Path(os.path.realpath(each)) for each in loaded if "__pycache__" not in each):
        if path.parent.name.endswith("-info") or not os.path.isfile(path):
            continue
        if path.is_relative_to(place):
            own[path.relative_to(tree if path.is_relative_to(tree) else place).as_posix()] = path
        elif path in copies or path.is_relative_to(place.parent):
            raise _refusal(checkout, f"{path}, which is installed from another state of the repository", "uninstall it")
        elif path.is_relative_to(top) and not is_apart(path.parent) and not _is_bundled(checkout, path):
            _require_untracked(checkout, path)
            own[path.relative_to(top).as_posix()] = path
    for name in own.keys() - checkout.todays if checkout.revision else ():
        _require_no_way_back(checkout, own[name])
    return own


def require_own_code(checkout: Checkout, label: str, loaded: Iterable[str]) -> None:
    """Refuse a kernel that has run at a revision without loading anything of it."""
    if checkout.revision and all(map(checkout.is_of_today, vouch_for(checkout, loaded))):
        cause = f"{label} has loaded no file of {checkout.title}, but only today's"
        raise Refused(f"{cause}; has the code moved since, or does it call a copy that is installed elsewhere?")


def _is_bundled(checkout: Checkout, path: Path) -> bool:
    """Unless negfbench is the subject, its bundled plugins are today's for every side, as it is itself."""
    return checkout.core is None and holds_core(CORE.parent) and path.is_relative_to(CORE.parent / "plugins")


def _require_untracked(checkout: Checkout, path: Path) -> None:
    if path.relative_to(checkout.top).as_posix() in checkout.tracked:
        mend = "reach it by a path that counts from the working directory or from __file__"
        raise _refusal(checkout, f"{path}, a tracked file of the working tree", mend)
    if (checkout.revision or checkout.project.build) and trees.is_compiled(path):
        mend = f"give the `build` command in {NAME} and reach it by a relative path, or keep it out of the repository"
        raise _refusal(checkout, f"{path}, which was compiled in the working tree", mend)


def _require_no_way_back(checkout: Checkout, path: Path) -> None:
    """Python cannot see what compiled code opens, so its text is searched for the paths of tracked files."""
    if path.suffix in (".py", *OUTPUT_ENDINGS) or path.stat().st_size > MOST_SEARCHED_BYTES:
        return
    pattern = rb"""(?<=["'\0])%s/([^"'\0\n]+)""" % re.escape(bytes(checkout.top))
    for name in map(os.fsdecode, re.findall(pattern, path.read_bytes())):
        if name in checkout.tracked:
            what = f"{path.name}, which names {checkout.top / name}, a tracked file of the working tree"
            raise _refusal(checkout, what, "reach it by a relative path")


def _refusal(checkout: Checkout, what: str, mend: str) -> Refused:
    return Refused(f"the checkout of {checkout.title} has loaded {what}, so it would not run its own code; {mend}")


def used_files(checkout: Checkout, loaded: Iterable[str]) -> dict[str, Path]:
    """Return what `vouch_for` does, and the files that those name in quotes, which compiled code may open unseen."""
    used, start = vouch_for(checkout, loaded), checkout.moved(checkout.start)
    for path in list(used.values()) if checkout.core is None else ():
        if path.stat().st_size > MOST_SEARCHED_BYTES:
            continue
        for name in {*map(os.fsdecode, QUOTED_NAME.findall(path.read_bytes()))}:
            for named in (Path(os.path.normpath(folder / name)) for folder in (path.parent, start)):
                if os.path.isfile(named) and named.is_relative_to(checkout.tree):
                    used.setdefault(named.relative_to(checkout.tree).as_posix(), named)
    return used


def digests(checkout: Checkout, loaded: Iterable[str]) -> dict[str, str]:
    """Return a hash of each used file of the repository, in which the place of the checkout does not count."""
    contents = ((name, path.read_bytes()) for name, path in used_files(checkout, loaded).items())
    return {name: hashlib.sha256(data.replace(bytes(checkout.place), b"")).hexdigest() for name, data in contents}
