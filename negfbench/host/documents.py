"""JSON and TOML files, within limits, and with the mend for the slips that people make in them."""

import json
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..host.memory import require_memory
from .text import read_text

MOST_JSON_BYTES = 2**28
MOST_TOML_BYTES = 2**24
DEEPEST = 50
# Python objects take this many bytes per character, at worst.
PARSED_BYTES = 30
# tomllib needs quadratic time and memory for such a key.
DEEP_KEY = re.compile(rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{DEEPEST}}}""", re.M)

Mend = str | Callable[[re.Match[str]], str]
# Each pattern is tried on the line with its quoted texts emptied.
TOML_SLIPS: list[tuple[str, Mend]] = [
    (r"[“”‘’]", "use straight quotes"),
    (
        r"(?<![\w.])(\d+\.?\d*|\.\d+)[dDqQ]([+-]?\d+)\b",
        lambda found: f"TOML has no Fortran exponents; write {float(f'{found[1]}e{found[2]}')!r}",
    ),
    (
        r"(?<![\w.])(\.\d+|\d+\.(?!\d))([eE][+-]?\d+)?(?![\w.])",
        lambda found: f"a point needs a digit on each side; write {float(found[0])!r}",
    ),
    (r"=\s*([+-]?\d+),(\d+)\s*$", lambda found: f"use a decimal point: {found[1]}.{found[2]}"),
    (r"\b(True|False|TRUE|FALSE)\b", lambda found: f"write {found[0].lower()}, in small letters"),
    (r"=.*?\d\s*[*/^]\s*[\w(]", "nothing is evaluated; write the number itself"),
    (
        r"=.*?(?<![\w.])\d[\d.]*(?:[eE][+-]?\d+)?\s*(?![eE][+-]?\d)([A-Za-zÅµ][A-Za-z.]*)\s*(?:[,\]]|$)",
        lambda found: f"numbers take no unit such as {found[1]}; convert them to atomic units (1 hartree = 27.2114 eV)",
    ),
    (r"=\s*([A-Za-z~./][^\s=]*)\s*$", lambda found: f"text needs quotes: '{found[1]}'"),
    (r"\[[^\]]*\d\s+[+-]?\d", "separate the numbers of a list with commas"),
    (r"^\s*\w+\s*:", "write key = value"),
    (r"^\s*(!|//|;|%)|\s(!|//|;|%)", "a comment starts with #"),
]
BACKSLASH_MEND = "in double quotes a backslash starts an escape; write a path in single quotes, or with /"


def read_json(path: Path) -> Any:
    try:
        return _parsed(path, json.loads, read_text(path, MOST_JSON_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MOST_TOML_BYTES)
    if DEEP_KEY.search(text):
        raise _too_deep(path)
    try:
        table: dict[str, Any] = _parsed(path, tomllib.loads, text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()
        mend = _toml_mend(line[:500]) or f"this is not valid TOML ({error})"
        raise InputError(f"{path}, line {number}, {line[:80]!r}: {mend}") from None
    return table


def _toml_mend(line: str) -> str | None:
    if re.search(r'"[^"]*\\', line):
        return BACKSLASH_MEND
    bare = re.sub(r""""[^"]*"|'[^']*'""", '""', line).partition("#")[0]
    for pattern, mend in TOML_SLIPS:
        if found := re.search(pattern, bare):
            return mend if isinstance(mend, str) else mend(found)
    return None


def _parsed(path: Path, parse: Callable[[str], Any], text: str) -> Any:
    require_memory(PARSED_BYTES * len(text), f"reading {path}", "is it the right file?")
    try:
        document = parse(text)
    except RecursionError:
        raise _too_deep(path) from None
    except (json.JSONDecodeError, tomllib.TOMLDecodeError):
        raise
    except ValueError:
        raise InputError(f"{path} holds a number with thousands of digits; is it the right file?") from None
    level = [document]
    for _ in range(DEEPEST):
        containers = (
            each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list)
        )
        level = [item for container in containers for item in container if isinstance(item, dict | list)]
    if level:
        raise _too_deep(path)
    return document


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested past the limit of {DEEPEST} levels; is it the right file?")
