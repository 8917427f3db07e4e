"""Writing files so that a kill, a full disk or a second writer never damages what is already there."""

import hashlib
import os
import re
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ..errors import InputError

ABANDONED_SECONDS = 86400


def user_path(text: str | os.PathLike[str]) -> Path:
    """A path as a shell would read it."""
    if not isinstance(text, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {type(text).__name__}")
    if "\0" in os.fspath(text):
        raise InputError(f"{os.fspath(text)!r} is not a valid path")
    return Path(os.path.expanduser(text))


def hidden_beside(path: Path, ending: str) -> Path:
    """A helper file's name, which stays short however long that of `path` is."""
    return path.with_name(f".{path.name[:40]}.{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]}.{ending}")


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is complete and, if `durable`, on disk."""
    target = Path(os.path.realpath(path))
    scratch = hidden_beside(target, f"{_this_host()}-{os.getpid()}-{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        if durable:
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()


def remove_scratch(path: Path) -> None:
    """Delete what killed writers left. A lock may not reach other nodes, so each file must show that it is dead."""
    prefix = hidden_beside(path, "").name
    with suppress(OSError):
        for name in os.listdir(path.parent):
            if name.startswith(prefix) and name.endswith(".partial") and _is_dead(path.parent / name):
                (path.parent / name).unlink()


def _is_dead(scratch: Path) -> bool:
    if writer := re.search(rf"\.{_this_host()}-(\d{{1,9}})-\w+\.partial$", scratch.name):
        return not psutil.pid_exists(int(writer[1]))
    return time.time() - scratch.stat().st_mtime > ABANDONED_SECONDS


def _this_host() -> str:
    return hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]


def require_writable(path: Path) -> None:
    """Find out before the work, not after it, that its result has nowhere to go."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a device or pipe; name a file")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the folder {path.parent}: {error.strerror}") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write in the folder {path.parent}")
