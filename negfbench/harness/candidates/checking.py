"""Run conformance checks, each plugin's in a worker, so that a crash or a hang is a result like any other.

A bundled plugin's success is remembered for as long as nothing changes that its checks could depend on.
Other plugins may depend on anything, so they are checked each time. `negfbench check` remembers nothing.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

from ...host.cache import cache_folder
from ...registry.loading import registry
from ...registry.on_device import device_of
from ..workers.launching import ForkServers
from ..workers.messages import Failure, dumps
from ..workers.worker import Worker
from .checkouts import Checkout
from .finding import Candidate, timed_package
from .proof import vouch_for
from .provenance import describe_machine

# No plugin has more, and each check of a revision has its own time limit.
MOST_CHECKS = 100

LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "h5py")
OVERWRITTEN = "the next call overwrote its result; return a new array"


@dataclass(frozen=True)
class Check:
    """One conformance check. `run` returns what it measured, or raises AssertionError with a diagnosis."""

    plugin: str
    name: str
    run: Callable[[], str]
    benchmark: str = ""
    """The name of its benchmark, which is given for all but negfbench's own."""
    needs: str = ""
    """One of the benchmark's own checks, without which this one is skipped."""
    if_too_slow: str = ""
    """A reason which, if given, makes a timeout a skip and no failure."""


@dataclass(frozen=True)
class CheckResult:
    plugin: str
    check: str
    status: str
    detail: str
    benchmark: str = ""

    @property
    def failed(self) -> bool:
        return self.status not in ("ok", "skipped")


def require(condition: object, diagnosis: str) -> None:
    if not condition:
        raise AssertionError(diagnosis)


def where_its_device_is(kernel: Any, checks: Sequence[Check]) -> list[Check]:
    """Return the checks, so that they are skipped if the kernel's library or device is missing."""
    if not getattr(kernel, "arrays", None):
        return list(checks)
    return [replace(check, run=partial(_with_device, kernel, check.run)) for check in checks]


def _with_device(kernel: Any, run: Callable[[], str]) -> str:
    device_of(kernel)
    return run()


def run_check(worker: Worker, check: Check, checkout: Checkout | None = None) -> str:
    """Return what the check has measured, or raise Failure. `checkout` is that of the worker."""
    try:
        return str(worker.call(_run_packed, packed(check)))
    finally:
        if checkout:
            vouch_for(checkout, worker.loaded_files())


def run_checks(
    checks: Sequence[Check],
    timeout: float,
    earlier: Sequence[CheckResult] = (),
    fork_servers: ForkServers | None = None,
    checkout: Checkout | None = None,
    candidate: Candidate | None = None,
) -> Iterator[CheckResult]:
    """Run the checks in one worker, and yield their results. `earlier` are those of the benchmark's own checks."""
    unmet, hung = {each.check: each.detail for each in earlier if each.status != "ok"}, False
    interpreter = candidate.interpreter if candidate else checkout.interpreter if checkout else None
    threads = (candidate and candidate.threads) or 1
    with Worker(threads, timeout, interpreter=interpreter, fork_servers=fork_servers) as worker:
        for check in checks:
            if hung:
                status, detail = "skipped", check.if_too_slow or "an earlier check timed out"
            elif check.needs in unmet:
                status, detail = "skipped", unmet[check.needs]
            else:
                try:
                    status, detail = "ok", run_check(worker, check, checkout)
                except Failure as failure:
                    status, detail, hung = failure.status, failure.detail, failure.status == "timeout"
                if hung and check.if_too_slow:
                    status, detail = "skipped", check.if_too_slow
            yield CheckResult(check.plugin, check.name, status, detail, check.benchmark)


def run_checks_of(
    candidate: Candidate,
    checks: Sequence[Check],
    timeout: float,
    earlier: Sequence[CheckResult] = (),
    fork_servers: ForkServers | None = None,
) -> Iterable[CheckResult]:
    """Run a candidate's checks, in its checkout if it has one."""
    if candidate.checkout and candidate.is_installed:
        return _checks_of_package(candidate, candidate.checkout, timeout)
    found = run_checks(
        checks, timeout, earlier, None if candidate.arrays else fork_servers, candidate.checkout, candidate
    )
    return (replace(each, plugin=candidate.label) for each in found)


def _checks_of_package(candidate: Candidate, checkout: Checkout, timeout: float) -> list[CheckResult]:
    """Another revision is checked by its own `check`."""
    with Worker(timeout=MOST_CHECKS * timeout, interpreter=checkout.interpreter) as worker:
        try:
            found = worker.call(_own_checks, candidate.role.check_keywords(candidate.plugin), timeout)
        except Failure as failure:
            return [CheckResult(candidate.label, "loading", failure.status, failure.detail)]
        finally:
            vouch_for(checkout, worker.loaded_files())
    own = [each for each in found if each.plugin == candidate.plugin or each.status != "ok"]
    return [replace(each, plugin=candidate.label) for each in own]


def first_fault(results: Iterable[CheckResult]) -> Failure | None:
    failed = next((each for each in results if each.failed), None)
    return Failure(failed.status, f"{failed.check}: {failed.detail}") if failed else None


def _own_checks(keywords: dict[str, Any], timeout: float) -> list[CheckResult]:
    found = timed_package().check(**keywords, timeout=timeout)
    return [CheckResult(each.plugin, each.check, each.status, each.detail, each.benchmark) for each in found]


def packed(check: Check) -> bytes:
    """Pickle a check, with installed plugins by name: a copy would compile afresh, and not be the code that runs."""
    found = registry()
    installed = {id(found.of(role)[name]): (role, name) for role, name in found.entries if name in found.of(role)}
    return dumps(check, lambda value: (_installed, installed[id(value)]) if id(value) in installed else None)


def _installed(role: str, name: str) -> Any:
    return registry().find(role, name)


def _run_packed(check: bytes) -> str:
    try:
        return str(pickle.loads(check).run())
    except AssertionError as error:
        raise Failure("wrong", str(error) or "an assertion failed") from None


def admit(candidate: Candidate, checks: Sequence[Check], timeout: float, fork_servers: ForkServers) -> Failure | None:
    """Return the first check that the candidate fails, or None. A bundled plugin's success is remembered."""
    mark = cache_folder("admitted") / _digest(checks) if candidate.is_tested else None
    if mark and mark.exists():
        return None
    fault = first_fault(run_checks_of(candidate, checks, timeout, fork_servers=fork_servers))
    # After an edit, the checks may have run the code of a fork server that is older than the files.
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
    """Yield the files of the core and all plugins, as a check also runs a peer and a kernel, and one per library."""
    plugins = [entry.module for entry in registry().entries.values()]
    for name in {"negfbench", *plugins, *(name.partition(".")[0] for name in plugins)}:
        file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        paths = file.parent.rglob("*") if file.name == "__init__.py" else [file]
        yield from (path for path in paths if "__pycache__" not in path.parts and path.is_file())
    yield from (Path(spec.origin) for spec in map(find_spec, LIBRARIES) if spec and spec.origin)
