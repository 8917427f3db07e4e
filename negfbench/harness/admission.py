"""Remember that a bundled plugin has passed its checks, for as long as nothing that they could depend on changes.

Other plugins may depend on anything, so they are checked each time. `negfbench check` remembers nothing.
"""

import hashlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil

from ..host.cache import cache_folder
from ..registry.loading import registry
from .candidates import Candidate
from .checking import Check, first_fault, packed, run_checks_of
from .failure import Failure
from .launching import Templates
from .machine import describe_machine

LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "h5py")


def admit(candidate: Candidate, checks: Sequence[Check], timeout: float, templates: Templates) -> Failure | None:
    """The first check that it fails."""
    mark = cache_folder("admitted") / _digest(checks) if candidate.is_tested else None
    if mark and mark.exists():
        return None
    fault = first_fault(run_checks_of(candidate, checks, timeout, templates=templates))
    # After an edit, the checks may have run the code of a template that is older than the files.
    if mark and not fault and max(_times_of_change().values()) < psutil.Process().create_time():
        with suppress(OSError):
            mark.mkdir()
    return fault


def _digest(checks: Sequence[Check]) -> str:
    machine = describe_machine()
    facts = [_times_of_change(), sys.version, machine["cpu"], machine["blas"], [packed(check) for check in checks]]
    return hashlib.sha256(repr(facts).encode(errors="backslashreplace")).hexdigest()[:32]


def _times_of_change() -> dict[Path, float]:
    times = {}
    for path in sorted(set(_watched_files())):
        # An editor's scratch file may have gone since.
        with suppress(OSError):
            times[path] = path.stat().st_ctime
    return times


def _watched_files() -> Iterator[Path]:
    """All of the core and of every plugin, since a check also runs a peer and a kernel. One stands for a library."""
    plugins = [entry.module for entry in registry().entries.values()]
    for name in {"negfbench", *plugins, *(name.partition(".")[0] for name in plugins)}:
        file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        paths = file.parent.rglob("*") if file.name == "__init__.py" else [file]
        yield from (path for path in paths if "__pycache__" not in path.parts and path.is_file())
    yield from (Path(spec.origin) for spec in map(find_spec, LIBRARIES) if spec and spec.origin)
