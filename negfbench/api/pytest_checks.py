"""The checks that the pytest plugin makes tests of."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from ..errors import InputError, Unsupported
from ..harness.candidates import find_candidates, names_a_file, spelling
from ..harness.checking import Check
from ..harness.failure import Failure
from ..harness.suite import Suite
from ..registry.benchmark import Benchmark
from ..registry.loading import registry
from ..results.cells import UNVERIFIED
from .check import Chosen
from .choosing import named_suites, names_a_benchmark, one_suite_for_each_role


def checks_by_name(names: Sequence[Any], benchmark: Any = None) -> list[Check]:
    """The checks of these plugins, files or benchmarks, or of all. What is missing gets one that fails."""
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
        checks += suite.own_checks()
        for candidate in [each for other, candidates in chosen if other is suite for each in candidates]:
            if candidate.is_installed and candidate.revision:
                checks.append(_stand_in(candidate.label, AssertionError("pytest checks no revision; `check` does")))
            else:
                checks += [replace(each, run=partial(_unless_unverified, each.run)) for each in suite.checks(candidate)]
    return checks


def _meant_by(name: Any, suites: Sequence[Suite], may_be_benchmark: bool) -> Chosen:
    """negfbench's own benchmarks go first, as others may have kernels of the same names."""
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


def _unless_unverified(run: Callable[[], str]) -> str:
    """A reference that fails has a test of its own to say so."""
    try:
        return run()
    except Failure as failure:
        if failure.reason != UNVERIFIED:
            raise
        raise Unsupported(failure.detail) from None


def _stand_in(name: str, error: Exception) -> Check:
    return Check(name, "loading", partial(_raise, error))


def _raise(error: Exception) -> str:
    raise error
