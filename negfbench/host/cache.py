"""The user's cache of things that negfbench built."""

import atexit
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

UNUSED_SECONDS = 14 * 86400
# The environment variable that names a folder in which several copies of a package keep their compiled code.
SHARED_CODE = "NEGFBENCH_SHARED_CODE"


def cache_folder(kind: str) -> Path:
    """It holds one folder per entry, which goes after two weeks without use. Unwritable, it lasts for this process."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "negfbench", kind).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"a full quota shows only on writing")
    except (OSError, RuntimeError):
        return _scratch_folder(kind)
    for old in folder.iterdir():
        # Another job may be tidying too.
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > UNUSED_SECONDS:
                shutil.rmtree(old, ignore_errors=True)
    return folder


def mark_used(entry: Path) -> None:
    with suppress(OSError):
        os.utime(entry)


@cache
def _scratch_folder(kind: str) -> Path:
    folder = Path(tempfile.mkdtemp(prefix=f"negfbench-{kind}-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def cached_folder(kind: str, name: str, fill: Callable[[Path], None]) -> Path:
    """A folder of the cache, which is never seen half filled."""
    place = cache_folder(kind) / name
    if not place.exists():
        with tempfile.TemporaryDirectory(dir=place.parent) as scratch:
            fill(Path(scratch, "copy"))
            # Another job may have been quicker.
            with suppress(OSError):
                Path(scratch, "copy").rename(place)
    mark_used(place)
    return place
