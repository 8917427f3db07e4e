"""The one place where users' text files are decoded."""

import codecs
import gzip
import zlib
from pathlib import Path

from ..errors import InputError
from ..host.memory import require_memory

GZIP_MARK = b"\x1f\x8b"
# Decoding and parsing hold several copies of a text at once.
TEXT_COPIES = 8
# What comes along when text is copied from a web page or a PDF.
TYPESET = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A file's text with plain newlines, whatever its encoding and line ends, and gzipped or not."""
    try:
        require_memory(TEXT_COPIES * path.stat().st_size, f"reading {path}", "is it the right file?")
        data = path.read_bytes()
        if data.startswith(GZIP_MARK):
            data = _gunzip(path)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or truncated gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not a text file, or is cut short: {error.reason}") from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text if text.isascii() else text.translate(TYPESET)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _gunzip(path: Path) -> bytes:
    data = bytearray()
    with gzip.open(path) as file:
        while piece := file.read(2**26):
            data += piece
            require_memory(TEXT_COPIES * len(data), f"unpacking {path}", "is it the right file?")
    return bytes(data)


def _decode(data: bytes) -> str:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data[:2].count(0) == 1:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Our formats keep their meaning in ASCII, so a legacy code page touches only comments and labels.
        return data.decode("cp1252", errors="replace")
