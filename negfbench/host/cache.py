"""The user's cache of things that negfbench built."""

import atexit
import fcntl
import hashlib
import os
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

UNUSED_SECONDS = 14 * 86400
# The environment variable that names a folder in which several copies of a package keep their compiled code.
# A source that is newer than this may not be the one that was imported.
STARTED = time.time()
SHARED_CODE = "NEGFBENCH_SHARED_CODE"
# While numba's own cache is moved, this one holds the user's setting of it, which may be empty.
USERS_NUMBA_CACHE = "NEGFBENCH_USERS_NUMBA_CACHE"


def cache_root() -> Path:
    return Path(os.path.realpath(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")), "negfbench")


def cache_folder(kind: str) -> Path:
    """Return a cache folder, less its entries that went unused for two weeks, or a temporary one if unwritable."""
    try:
        folder = cache_root() / kind
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"a full quota shows only on writing")
    except OSError:
        return _scratch_folder(kind)
    for old in folder.iterdir():
        # Another job may be tidying too.
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > UNUSED_SECONDS:
                shutil.rmtree(old, ignore_errors=True)
    return folder


def digest_of(files: Mapping[str, bytes]) -> str:
    """Return a name for what is made from these files by this Python."""
    digest = hashlib.sha256(sys.version.encode())
    for name, content in sorted(files.items()):
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
    return digest.hexdigest()[:20]


def mark_used(entry: Path) -> None:
    with suppress(OSError):
        os.utime(entry)


@cache
def _scratch_folder(kind: str) -> Path:
    folder = Path(tempfile.mkdtemp(prefix=f"negfbench-{kind}-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def cached_folder(kind: str, name: str, fill: Callable[[Path], None]) -> Path:
    """Return a folder of the cache, which `fill` makes if it is missing. It is never seen half filled."""
    place = cache_folder(kind) / name
    if not place.exists():
        with tempfile.TemporaryDirectory(dir=place.parent) as scratch:
            fill(Path(scratch, "copy"))
            # Another job may have been quicker.
            with suppress(OSError):
                Path(scratch, "copy").rename(place)
    mark_used(place)
    return place


@contextmanager
def filled_in_place(place: Path, fill: Callable[[], None]) -> Iterator[None]:
    """Fill a folder of the cache once, where it is to stay, since a build remembers its path.

    Other jobs wait until the end of the block. What a failure or a kill has left is cleared away by the next.
    """
    place.mkdir(exist_ok=True)
    mark_used(place)
    with (place / "lock").open("w") as lock:
        # Some file systems have no locks.
        with suppress(OSError):
            fcntl.lockf(lock, fcntl.LOCK_EX)
        if not (place / "filled").exists():
            for path in (path for path in place.iterdir() if path.name != "lock"):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            fill()
            (place / "filled").touch()
        yield


def new_numba_cache() -> Path:
    """Return a folder for numba's own cache that holds nothing yet. numba creates it if it has something to keep.

    numba watches only the file of each cached function, so an edit to any other would be hidden by what it has kept.
    """
    return cache_folder("numba") / secrets.token_hex(8)


def move_numba_cache(folder: Path) -> None:
    os.environ.setdefault(USERS_NUMBA_CACHE, os.environ.get("NUMBA_CACHE_DIR", ""))
    _set_numba_cache(str(folder))


@contextmanager
def without_old_numba_cache() -> Iterator[None]:
    """Give the functions that are defined in the block a new cache, unless the process has one already."""
    if USERS_NUMBA_CACHE in os.environ:
        yield
        return
    move_numba_cache(folder := new_numba_cache())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        yield
    finally:
        _set_numba_cache(os.environ.pop(USERS_NUMBA_CACHE))


def _set_numba_cache(folder: str) -> None:
    os.environ["NUMBA_CACHE_DIR"] = folder
    if not folder:
        del os.environ["NUMBA_CACHE_DIR"]
    if config := sys.modules.get("numba.core.config"):
        vars(config)["CACHE_DIR"] = folder
