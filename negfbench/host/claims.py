"""Exclusive claims on file names, between processes and nodes.

A claim is a lock on a hidden file beside the name. The system drops it when the process ends, however that happens, so
a killed job leaves no claim behind. It is a POSIX lock, since `flock` is local to a node on GPFS and on some Lustre.
"""

import errno
import fcntl
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Self

from ..errors import InputError
from .files import hidden_beside, remove_scratch

# POSIX locks belong to the process: they never keep it from itself, and closing any descriptor of the file drops them.
_held_by_this_process: set[Path] = set()


class Claims:
    def __init__(self) -> None:
        self._held: dict[Path, int] = {}
        self._warned = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for lock in list(self._held):
            self._drop(lock)

    def take(self, path: Path) -> bool:
        """False if another job holds the name."""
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
