"""HDF5 files that say what they hold and in which version, and that show any damage.

Two checksums guard a file. One of all its bytes follows its end, and is checked before HDF5 reads anything, since
damage can make HDF5 hang or crash. Tools that edit or repack the file drop that one. The attribute `checksums` then
still covers each name and number that negfbench reads.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote

import numpy as np

from ..errors import InputError, require_version
from .files import atomic_write
from .memory import require_memory

PREFIX = "negfbench-"
SEAL_MARK = b"negfbench crc32"
SEAL = struct.Struct(f"<{len(SEAL_MARK)}sQI")
"""The layout of a file's seal: the mark, then the length and checksum of what comes before it."""
CHUNK_BYTES = 2**22

Arrays = Mapping[str, Any]


def write_file(
    path: Path, content: str, version: int, attributes: Mapping[str, Any], arrays: Arrays, groups: Mapping[str, Arrays]
) -> None:
    """Write a whole new file and swap it in. HDF5 cannot survive a kill in the middle of an update."""
    import h5py

    attributes = {"format": PREFIX + content, "format_version": version, **attributes}
    # Through a Python file, a full disk is an ordinary OSError.
    with atomic_write(path) as scratch, scratch.open("wb+") as stream:
        with h5py.File(stream, "w") as file:
            sums = {}
            for title, members in {"/": arrays, **groups}.items():
                group = file if title == "/" else file.create_group(title, track_order=True)
                sums[title] = {_stored_name(name): _write(group, name, array) for name, array in members.items()}
            file.attrs.update(attributes)
            file.attrs["checksums"] = json.dumps(
                {"arrays": sums, "attributes": list(attributes), "total": _total(sums, attributes)}
            )
        length = stream.seek(0, os.SEEK_END)
        stream.write(SEAL.pack(SEAL_MARK, length, _checksum_of_bytes(stream, length)))


def _stored_name(name: str) -> str:
    """Escape a name for HDF5, which would read a user's "a/b" or "." as a path."""
    return quote(name, safe=" <>").replace(".", "%2E")


def _write(group: Any, name: str, array: Any) -> int:
    if (
        isinstance(array, np.ndarray)
        and array.nbytes > CHUNK_BYTES
        and not array.flags.c_contiguous
        and array.dtype.kind in "biufc"
    ):
        # In pieces, since a copy of a large view may not fit in memory.
        dataset, total = group.create_dataset(_stored_name(name), array.shape, array.dtype), _checksum_of_type(array)
        count = max(1, CHUNK_BYTES * len(array) // array.nbytes)
        for first in range(0, len(array), count):
            dataset[first : first + count] = piece = np.ascontiguousarray(array[first : first + count])
            total = zlib.crc32(piece.ravel().view(np.uint8).data, total)
        return total
    dataset = group.create_dataset(_stored_name(name), data=array)
    # Text and the like come back as another type.
    return _checksum(array if np.asarray(array).dtype.kind in "biufc" else dataset[()])


def _checksum_of_type(array: Any) -> int:
    return zlib.crc32(f"{array.dtype.str} {array.shape}".encode())


def _checksum(array: Any) -> int:
    array = np.asarray(array)
    of_type = _checksum_of_type(array)
    if array.dtype.hasobject:
        return zlib.crc32(repr(array.tolist()).encode(), of_type)
    return zlib.crc32(array.ravel().view(np.uint8).data, of_type)


def _total(sums: Mapping[str, Mapping[str, int]], attributes: Mapping[str, Any]) -> int:
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in attributes.items()}
    return zlib.crc32(json.dumps([sums, plain]).encode())


def _checksum_of_bytes(stream: IO[bytes], length: int) -> int:
    total = stream.seek(0)
    for start in range(0, length, CHUNK_BYTES):
        total = zlib.crc32(stream.read(min(CHUNK_BYTES, length - start)), total)
    return total


class _Damage(Exception):
    pass


class StoredFile:
    """An open HDF5 file that gives only what matches its checksum. Files of earlier releases have no checksums."""

    def __init__(self, file: Any) -> None:
        self._file, self.attributes = file, file.attrs
        self._sums: dict[str, dict[str, int]] | None = None
        self.has_checksums = "checksums" in file.attrs
        if self.has_checksums:
            listing = json.loads(file.attrs["checksums"])
            self._sums = listing["arrays"]
            self.attributes = {name: file.attrs.get(name) for name in listing["attributes"]}
            if _total(listing["arrays"], self.attributes) != listing["total"]:
                raise _Damage("its attributes do not match their checksum")

    def arrays(self, names: Iterable[str]) -> dict[str, Any]:
        return self._read("/", names)

    def group(self, title: str) -> dict[str, Any] | None:
        holder = self._file if self._sums is None else self._sums
        return self._read(title, list(holder[title])) if title in holder else None

    def _read(self, title: str, names: Iterable[str]) -> dict[str, Any]:
        datasets = {name: self._file[title][name] for name in names}
        needed = sum(dataset.size * dataset.dtype.itemsize for dataset in datasets.values())
        require_memory(needed, "reading the file", "open it on a larger machine, or in parts with h5py")
        arrays = {name: dataset[()] for name, dataset in datasets.items()}
        for name, array in arrays.items():
            if self._sums is not None and _checksum(array) != self._sums[title][name]:
                raise _Damage(f"{unquote(name)!r} does not match its checksum")
        return {unquote(name): array for name, array in arrays.items()}


@contextmanager
def reading(path: Path, content: str, newest: int) -> Iterator[StoredFile]:
    import h5py

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    is_guarded = False
    try:
        with path.open("rb") as stream:
            _require_intact(stream)
            with h5py.File(stream, "r") as file:
                if (found := str(file.attrs.get("format"))) != PREFIX + content:
                    what = f"a negfbench {found.removeprefix(PREFIX)}" if found.startswith(PREFIX) else "an HDF5 file"
                    raise InputError(f"{path} is {what}, but not a negfbench {content}")
                require_version(str(path), int(file.attrs["format_version"]), newest)
                is_guarded = "checksums" in file.attrs
                yield StoredFile(file)
    except (InputError, MemoryError):
        raise
    # In a damaged file of an earlier release, HDF5 may raise anything.
    except Exception as error:
        if is_guarded or isinstance(error, _Damage):
            raise InputError(f"{path} is damaged: {error}; restore it from a copy, or make it again") from None
        raise InputError(f"{path} is not a readable negfbench {content}: {error}") from None


def _require_intact(stream: IO[bytes]) -> None:
    length = stream.seek(0, os.SEEK_END) - SEAL.size
    if length > 0:
        stream.seek(length)
        mark, sealed, checksum = SEAL.unpack(stream.read())
        if mark == SEAL_MARK and (sealed, checksum) != (length, _checksum_of_bytes(stream, length)):
            raise _Damage("its bytes do not match their checksum")
