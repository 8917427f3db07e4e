"""Read users' text, JSON and TOML files within limits, and write CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import gzip
import io
import json
import re
import tomllib
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from .files import atomic_write
from .memory import require_memory

GZIP_MARK = b"\x1f\x8b"
# Text of numbers packs to a tenth or so. A file that unpacks to more than both of these is refused.
MOST_UNPACKED_BYTES = 2**24
MOST_UNPACKED_RATIO = 100
PIECE_BYTES = 2**24
# Decoding and parsing hold several copies of a text at once.
TEXT_COPIES = 8
# What comes along when text is copied from a web page or a PDF.
TYPESET = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})

NOT_TEXT = {
    b"\x93NUMPY": "a .npy file, which holds one array; save h and the interaction together with numpy.savez",
    b"\x89HDF": (
        "an HDF5 file; to go on with a run, name its case and add --resume --out FILE, "
        "and to use integrals from it, save them with numpy.savez"
    ),
    b"PK\x03\x04": "a zip archive; unpack it, or if it is from numpy.savez, name it .npz",
    b"BZh9": "packed with bzip2; unpack it, or pack it with gzip",
    b"\xfd7zXZ": "packed with xz; unpack it, or pack it with gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or pack it with gzip",
    b"MATLAB ": "a MATLAB file; read it with scipy.io.loadmat, and save the arrays with numpy.savez",
}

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
        lambda found: (
            f"numbers take no unit such as {found[1]}; write all energies in one unit, and times in its inverse"
        ),
    ),
    (r"=\s*([A-Za-z~./][^\s=]*)\s*$", lambda found: f"text needs quotes: '{found[1]}'"),
    (r"\[[^\]]*\d\s+[+-]?\d", "separate the numbers of a list with commas"),
    (r"^\s*\w+\s*:", "write key = value"),
    (r"^\s*(!|//|;|%)|\s(!|//|;|%)", "a comment starts with #"),
]
BACKSLASH_MEND = "in double quotes a backslash starts an escape; write a path in single quotes, or with /"


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Read bytes that are not UTF-8 as Windows does. A library's guess would garble some valid files as well."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("negfbench-legacy", _as_windows_text)


def read_text(path: Path, most_bytes: float = float("inf")) -> str:
    """Return a file's text with plain newlines, whatever its encoding and line ends, and gzipped or not."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            for mark, what in NOT_TEXT.items():
                if start.startswith(mark):
                    raise InputError(f"{path} is {what}")
            _require_room(path, path.stat().st_size, most_bytes)
            data = _read(path, file, most_bytes)
        if data.startswith(GZIP_MARK):
            most_unpacked = max(MOST_UNPACKED_BYTES, MOST_UNPACKED_RATIO * len(data))
            data = _read(path, gzip.GzipFile(fileobj=io.BytesIO(data)), most_bytes, most_unpacked)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or truncated gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        text = data.decode(json.detect_encoding(data), errors="negfbench-legacy")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not a text file, or is cut short") from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text if text.isascii() else text.translate(TYPESET)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _read(path: Path, stream: io.BufferedIOBase, most_bytes: float, most_unpacked: float = float("inf")) -> bytes:
    """Read a stream in pieces and within the limits, since neither a pipe nor a packed file tells its length."""
    data = bytearray()
    while piece := stream.read(PIECE_BYTES):
        data += piece
        if len(data) > most_unpacked:
            raise InputError(
                f"{path} unpacks to over {MOST_UNPACKED_RATIO} times its size, which is past the limit; "
                "if it is the right file, unpack it first"
            )
        _require_room(path, len(data), most_bytes)
    return bytes(data)


def _require_room(path: Path, size: int, most_bytes: float) -> None:
    if size > most_bytes:
        raise InputError(f"{path} is past the limit of {most_bytes / 2**20:g} MiB for its kind; is it the right file?")
    require_memory(TEXT_COPIES * size, f"reading {path}", "is it the right file?")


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


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_write(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, headers))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{value}"
    return value
