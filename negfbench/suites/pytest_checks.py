"""The checks that the pytest plugin makes tests of."""

import atexit
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from os import PathLike
from typing import Any

from ..errors import InputError, Unsupported
from ..harness.candidates.checking import Check, run_check
from ..harness.candidates.checkouts import Checkout
from ..harness.candidates.finding import Candidate, find_candidates, names_a_file, spelling
from ..harness.results.cells import UNVERIFIED
from ..harness.timing.suite import Suite
from ..harness.workers.messages import Failure
from ..harness.workers.worker import Worker
from ..host.cache import without_old_numba_cache
from ..host.programs import failing_on_exit
from ..registry.loading import registry
from ..registry.record import Benchmark
from .choosing import Chosen, named_suites, names_a_benchmark, one_suite_for_each_role
from .operations import OperationSuite

TEST_SECONDS = 600.0


def checks_by_name(names: Sequence[Any], benchmark: Any = None, isolated: bool = False) -> list[Check]:
    """Return the checks of these plugins, files or benchmarks, or of all. What is missing gets one that fails.

    With `isolated`, those of files and of compiled plugins run in a worker.
    """
    found = registry()
    try:
        suites = named_suites(benchmark) or one_suite_for_each_role()
    except InputError as error:
        return [_stand_in(str(benchmark), AssertionError(str(error)))]
    unloaded: dict[str, Exception] = {each.plugin: AssertionError(str(each)) for each in found.errors}
    unloaded |= {each.plugin: Unsupported(str(each)) for each in found.unavailable}
    chosen: Chosen = [] if names else [(suite, suite.candidates()) for suite in suites]
    stand_ins = {} if names or benchmark else unloaded
    for name in names:
        try:
            chosen += _meant_by(name, suites, may_be_benchmark=benchmark is None)
        except InputError as error:
            stand_ins[str(name)] = unloaded.get(str(name), AssertionError(str(error)))
    checks = [_stand_in(name, stand_ins[name]) for name in sorted(stand_ins)]
    for suite in {id(suite): suite for suite, _ in chosen}.values():
        checks += [_as_test(each, False, suite.checkout, is_own=True) for each in suite.own_checks()]
        for candidate in [each for other, candidates in chosen if other is suite for each in candidates]:
            if candidate.is_installed and candidate.revision:
                checks.append(_stand_in(candidate.label, AssertionError("pytest checks no revision; `check` does")))
            else:
                in_worker = isolated and _stands_alone(candidate, suite)
                checkout = None if candidate.is_installed else candidate.checkout
                checks += [_as_test(each, in_worker, checkout) for each in suite.checks(candidate)]
    return checks


def _meant_by(name: Any, suites: Sequence[Suite], may_be_benchmark: bool) -> Chosen:
    """Return the suites and candidates that a name means. Ours go first, as others' kernels may share names."""
    if not isinstance(name, str | PathLike):
        if isinstance(name, Benchmark):
            return [(suite, suite.candidates()) for suite in named_suites(name)]
        suites = (may_be_benchmark and named_suites(None, [name])) or suites
    elif known := [suite for suite in suites if spelling(os.fspath(name), suite.role).plugin in suite.role.known()]:
        suites = [suite for suite in known if suite.default_choices] or known
        return [(suite, find_candidates([name], suite.role)) for suite in suites]
    elif may_be_benchmark and names_a_benchmark(os.fspath(name)):
        return [(suite, suite.candidates()) for suite in named_suites(name)]
    elif not any(names_a_file(spelling(os.fspath(name), suite.role).plugin, suite.role) for suite in suites):
        raise InputError(f"no kernel, propagator or benchmark {name!r} is installed; run `pip install -e .`")
    refusals = []
    for suite in [suite for suite in suites if suite.default_choices] or suites:
        try:
            return [(suite, find_candidates([name], suite.role))]
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _stands_alone(candidate: Candidate, suite: Suite) -> bool:
    """Tell whether it is a file or compiled code. Other plugins may count on what the tests set up in their process."""
    if (
        isinstance(suite, OperationSuite)
        and not suite.role.file
        and not registry().entries.get(("benchmark", suite.name))
    ):
        return False
    return bool(candidate.file or (candidate.is_installed and getattr(candidate.record, "provenance", None)))


def _as_test(check: Check, in_worker: bool, checkout: Checkout | None, is_own: bool = False) -> Check:
    return replace(check, run=partial(_run, check, in_worker, checkout, is_own))


def _run(check: Check, in_worker: bool, checkout: Checkout | None, is_own: bool) -> str:
    """Run a check as a test. In a worker, a crash or a `stop` costs one test, and not all that follow."""
    try:
        if in_worker or checkout:
            return run_check(_worker(checkout), check, checkout)
        ended = f"{check.plugin} ended the process in its check {check.name}"
        with failing_on_exit(lambda: ended), without_old_numba_cache():
            return check.run()
    except Failure as failure:
        # A reference that fails has a test of its own to say so.
        if failure.status == "skipped" or (failure.reason == UNVERIFIED and not is_own):
            raise Unsupported(failure.detail) from None
        raise AssertionError(failure.detail) from None
    except SystemExit:
        raise AssertionError(f"{check.plugin} tried to end the process") from None


@cache
def _worker(checkout: Checkout | None) -> Worker:
    worker = Worker(timeout=TEST_SECONDS, interpreter=checkout.interpreter if checkout else None)
    atexit.register(worker.__exit__)
    return worker


def _stand_in(name: str, error: Exception) -> Check:
    return Check(name, "loading", partial(_raise, error))


def _raise(error: Exception) -> str:
    raise error
