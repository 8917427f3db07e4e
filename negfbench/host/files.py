"""Write and lock files, so that a kill, a full disk or a second writer never damages what is already there.

A job claims a file's name, against other processes and nodes, by a lock on a hidden file beside it. The system drops
the lock when the process ends, however that happens, so a killed job leaves no claim behind. It is a POSIX lock, since
`flock` is local to a node on GPFS and on some Lustre.
"""

import errno
import fcntl
import hashlib
import os
import re
import secrets
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import psutil

from ..errors import InputError

ABANDONED_SECONDS = 86400

# POSIX locks belong to the process: they never keep it from itself, and closing any descriptor of the file drops them.
_held_by_this_process: set[Path] = set()


def user_path(text: str | os.PathLike[str]) -> Path:
    """Return the path with any leading ~ expanded, as a shell would. Raise InputError if it is no path."""
    if not isinstance(text, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {type(text).__name__}")
    if "\0" in os.fspath(text):
        raise InputError(f"{os.fspath(text)!r} is not a valid path")
    return Path(os.path.expanduser(text))


def hidden_beside(path: Path, ending: str) -> Path:
    """Return the path of a hidden helper file beside `path`. Its name stays short however long that of `path` is."""
    return path.with_name(f".{path.name[:40]}.{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]}.{ending}")


@contextmanager
def atomic_write(path: Path, durable: bool = True) -> Iterator[Path]:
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


class FileLocks:
    def __init__(self) -> None:
        self._held: dict[Path, int] = {}
        self._warned = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for lock in list(self._held):
            self._drop(lock)

    def take(self, path: Path) -> bool:
        """Lock the name and return True, or return False if another job holds it."""
        target = Path(os.path.realpath(path))
        lock = hidden_beside(target, "lock")
        while lock not in self._held:
            if lock in _held_by_this_process:
                return False
            descriptor = _open(lock, path)
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    os.close(descriptor)
                    return False
                if not self._warned:
                    self._warned, cause = True, f"this file system has no locks ({error.strerror})"
                    warnings.warn(f"{cause}, so take care that no other job writes {path}", stacklevel=2)
                self._hold(lock, descriptor)
                return True
            # The last holder may have deleted the file between our opening and our locking it.
            if _is_still_there(descriptor, lock):
                self._hold(lock, descriptor)
                remove_scratch(target)
            else:
                os.close(descriptor)
        return True

    def release(self, path: Path) -> None:
        if (lock := hidden_beside(Path(os.path.realpath(path)), "lock")) in self._held:
            self._drop(lock)

    def _hold(self, lock: Path, descriptor: int) -> None:
        self._held[lock] = descriptor
        _held_by_this_process.add(lock)

    def _drop(self, lock: Path) -> None:
        descriptor = self._held.pop(lock)
        _held_by_this_process.discard(lock)
        try:
            lock.unlink()
        except OSError:
            # An empty file that nobody holds does no harm.
            pass
        finally:
            os.close(descriptor)


def _open(lock: Path, path: Path) -> int:
    try:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    # Whoever comes after a kill must be able to lock it.
    with suppress(OSError):
        os.fchmod(descriptor, 0o666)
    return descriptor


def _is_still_there(descriptor: int, lock: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), lock.stat())
    except OSError:
        return False
