"""Remember that a bundled plugin has passed its checks, for as long as nothing that they could depend on changes.

Other plugins may depend on anything, so they are checked each time. `negfbench check` remembers nothing.
"""

import hashlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..host.cache import cache_folder
from ..registry.loading import registry
from .candidates import Candidate
from .checking import Check, first_fault, packed, run_checks
from .failure import Failure
from .launching import Templates
from .machine import describe_machine
from .provenance import versions


def admit(candidate: Candidate, checks: Sequence[Check], timeout: float, templates: Templates) -> Failure | None:
    """The first check that it fails."""
    mark = cache_folder("admitted") / _digest(checks) if _is_bundled(candidate) else None
    if mark and mark.exists():
        return None
    fault = first_fault(run_checks(checks, timeout, templates=templates))
    if mark and not fault:
        with suppress(OSError):
            mark.mkdir()
    return fault


def _is_bundled(candidate: Candidate) -> bool:
    entry = registry().entries.get((candidate.role.key, candidate.plugin))
    return candidate.is_installed and entry is not None and entry.group == "negfbench.bundled"


def _digest(checks: Sequence[Check]) -> str:
    machine, files = describe_machine(), []
    for path in sorted(set(_source_files())):
        # An editor's scratch file may have gone since.
        with suppress(OSError):
            status = path.stat()
            files.append((path, status.st_size, status.st_mtime_ns))
    facts = [files, versions(), machine["cpu"], machine["blas"], [packed(check) for check in checks]]
    return hashlib.sha256(repr(facts).encode(errors="backslashreplace")).hexdigest()[:32]


def _source_files() -> Iterator[Path]:
    """Of the core and of every plugin, since a check also runs a peer and a kernel."""
    for name in {"negfbench", *(entry.module for entry in registry().entries.values())}:
        file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        paths = file.parent.rglob("*") if file.name == "__init__.py" else [file]
        yield from (path for path in paths if "__pycache__" not in path.parts and path.is_file())
