"""Paths as stored results and pages show them, which are passed on and published."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .cache import cache_root

Data = TypeVar("Data")


def shortened(data: Data) -> Data:
    """Return a text, or JSON data, in which each path counts from the working directory or from ~."""
    here, home = Path.cwd(), os.path.expanduser("~")
    # A shell's PWD keeps the links that led here.
    spellings = [os.environ["PWD"]] if os.path.realpath(os.environ.get("PWD", "/")) == str(here) else []
    names = dict.fromkeys([str(here), *spellings], ".") | dict.fromkeys([home, os.path.realpath(home)], "~")
    for folder, name in [*_our_folders().items(), *((str(each), os.path.relpath(each)) for each in here.parents)]:
        if not any(Path(folder).is_relative_to(known) for known in (str(here), home) if known != os.sep):
            names.setdefault(folder, name)
    folders = "|".join(map(re.escape, sorted(names.keys() - {os.sep}, key=len, reverse=True)))
    # A compiler's flag runs straight into its path.
    pattern = re.compile(rf"(?<![\w.~/-])(-[A-Za-z]+)?({folders})(?=/|$|[\s'\",:;)])")
    found: Data = each_text(data, lambda text: pattern.sub(lambda match: (match[1] or "") + names[match[2]], text))
    return found


def _our_folders() -> dict[str, str]:
    return {str(cache_root()): "<cache>", sys.prefix: "<python>", str(Path(__file__).parents[1]): "<negfbench>"}


def lengthened(path: str) -> str:
    """Return a shortened path in a form that can be opened."""
    first, slash, rest = path.partition(os.sep)
    folders = {name: folder for folder, name in _our_folders().items()}
    return folders[first] + slash + rest if first in folders else os.path.expanduser(path)


def each_text(data: Any, change: Callable[[str], str]) -> Any:
    """Return JSON data with every text changed, keys too."""
    if isinstance(data, dict):
        return {each_text(key, change): each_text(value, change) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return type(data)(each_text(each, change) for each in data)
    return change(data) if isinstance(data, str) else data
