"""HDF5 files that say what they hold, and in which version."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from ..errors import InputError, require_version
from .files import replacing
from .memory import require_memory

PREFIX = "negfbench-"


@contextmanager
def writing(path: Path, content: str, version: int) -> Iterator[Any]:
    """Write a whole new file and swap it in. HDF5 cannot survive a kill in the middle of an update."""
    import h5py

    # Through a Python file, a full disk is an ordinary OSError.
    with replacing(path) as scratch, scratch.open("wb+") as stream, h5py.File(stream, "w") as file:
        file.attrs["format"] = PREFIX + content
        file.attrs["format_version"] = version
        yield file


@contextmanager
def reading(path: Path, content: str, newest: int) -> Iterator[Any]:
    import h5py

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if (found := str(file.attrs.get("format"))) != PREFIX + content:
                what = f"a negfbench {found.removeprefix(PREFIX)}" if found.startswith(PREFIX) else "an HDF5 file"
                raise InputError(f"{path} is {what}, but not a negfbench {content}")
            require_version(str(path), int(file.attrs["format_version"]), newest)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path} is not a readable negfbench {content}: {error}") from None


def write_group(file: Any, title: str, arrays: Mapping[str, Any]) -> None:
    group = file.create_group(title, track_order=True)
    for name, array in arrays.items():
        # HDF5 would read a user's "a/b" or "." as a path.
        group[quote(name, safe=" <>").replace(".", "%2E")] = array


def read_group(group: Any, names: Iterable[str] | None = None) -> dict[str, Any]:
    datasets = {name: group[name] for name in (group if names is None else names)}
    needed = sum(dataset.size * dataset.dtype.itemsize for dataset in datasets.values())
    require_memory(needed, "reading the file", "open it on a larger machine, or in parts with h5py")
    return {unquote(name): dataset[()] for name, dataset in datasets.items()}
