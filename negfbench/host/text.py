"""The one place where users' text files are decoded."""

import gzip
import io
import json
import zlib
from pathlib import Path

from ..errors import InputError
from ..host.memory import require_memory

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


def read_text(path: Path, most_bytes: float = float("inf")) -> str:
    """A file's text with plain newlines, whatever its encoding and line ends, and gzipped or not."""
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
    # Our formats keep their meaning in ASCII, so a legacy code page touches only comments and labels.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text if text.isascii() else text.translate(TYPESET)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _read(path: Path, stream: io.BufferedIOBase, most_bytes: float, most_unpacked: float = float("inf")) -> bytes:
    """In pieces, since neither a pipe nor a packed file tells its length."""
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
