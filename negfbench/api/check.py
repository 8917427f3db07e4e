"""Check plugins, and say which passed."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..arguments import Progress, listed, positive_number
from ..display import Block, Number, Shown, Table, number
from ..harness.candidates import find_candidates
from ..harness.checking import CheckResult, run_checks, run_checks_of
from ..harness.launching import Templates
from ..harness.worker import DEFAULT_TIMEOUT
from ..registry.benchmark import Benchmark
from ..registry.loading import registry
from ..registry.records import Propagator
from .choosing import (
    Chosen,
    built_in_suites,
    named_suites,
    one_suite_for_each_role,
    require_taken,
    with_project_defaults,
)


class Checks(Shown, list[CheckResult]):
    """One result per check, with `plugin`, `check`, `status`, `detail`, and the `benchmark` if it is not ours."""

    def __init__(self) -> None:
        super().__init__()
        self._summary: list[list[str | Number]] = []

    @property
    def failures(self) -> list[CheckResult]:
        return [each for each in self if each.failed]

    @property
    def ok(self) -> bool:
        return not self.failures

    def _add(self, plugin: str, role: str, results: Sequence[CheckResult], promise: str = "") -> None:
        passed, skipped = (sum(each.status == status for each in results) for status in ("ok", "skipped"))
        verdict = f"ok{promise}, {skipped} skipped" if skipped else f"ok{promise}"
        if passed + skipped < len(results):
            verdict = "FAILED"
        elif not passed:
            verdict = "not checked"
        self._summary.append([plugin, role, number(passed), number(len(results)), verdict])
        self.extend(results)

    def _blocks(self, verbose: bool = False) -> list[Block]:
        blocks: list[Block] = [Table("Conformance", ["plugin", "role", "passed", "checks", "verdict"], self._summary)]
        if shown := self if verbose else self.failures:
            rows = [[_full_name(each), each.check, each.status, each.detail] for each in shown]
            blocks.append(Table("Checks" if verbose else "Failures", ["plugin", "check", "status", "detail"], rows))
        reasons = dict.fromkeys((_full_name(each), each.detail) for each in self if each.status == "skipped")
        if reasons and not verbose:
            blocks.append(Table("Skipped", ["plugin", "reason"], list(reasons)))
        return blocks


def _full_name(result: CheckResult) -> str:
    return result.plugin if result.benchmark in ("", result.plugin) else f"{result.plugin} of {result.benchmark}"


def check(
    kernels: Any = None,
    propagators: Any = None,
    *,
    benchmark: Any = None,
    timeout: float = DEFAULT_TIMEOUT,
    progress: Progress | None = None,
) -> Checks:
    """Run the conformance checks of these kernels and propagators, or of all, each plugin in its own process.

    They are names or files, with any options and revision, or the functions or records themselves. With `benchmark`,
    a name, a .py file or a `Benchmark`, the kernels are that benchmark's. `timeout` is in seconds per check.

    `progress(done, total)` is called as it goes. The result is a list with the `plugin`, `check`, `status` and `detail`
    of each check.

    >>> nb.check(["plain"], benchmark="fock").ok
    True
    """
    timeout, kernels = positive_number("timeout", timeout), listed(kernels)
    # A record says what it is, wherever it is given.
    propagators = listed(propagators) + [each for each in kernels if isinstance(each, Propagator)]
    benchmark = listed(benchmark) + [each for each in kernels if isinstance(each, Benchmark)] or None
    kernels = [each for each in kernels if not isinstance(each, Propagator | Benchmark)]
    if not propagators:
        benchmark, kernels = with_project_defaults(benchmark, kernels)
    chosen = _chosen(benchmark, {"kernel": kernels, "propagator": propagators})
    planned = [(suite, [(each, suite.checks(each)) for each in candidates]) for suite, candidates in chosen]

    checks, total, done = Checks(), sum(len(candidates) for _, candidates in chosen), 0
    with Templates() as templates:
        for suite, candidates in planned:
            if own := list(run_checks(suite.own_checks(), timeout, (), templates, suite.checkout)):
                checks._add(suite.name, "benchmark", own)
            for candidate, its_checks in candidates:
                if progress:
                    progress(done, total)
                done += 1
                results = list(run_checks_of(candidate, its_checks, timeout, own, templates))
                checks._add(candidate.label, suite.role.key, results, _promise(candidate.record))
    if not (benchmark or kernels or propagators):
        checks += [CheckResult(each.plugin, "loading", "error", each.cause) for each in registry().errors]
        checks += [CheckResult(each.plugin, "loading", "skipped", each.cause) for each in registry().unavailable]
    return checks


def _chosen(benchmark: Any, given: Mapping[str, Sequence[Any]]) -> Chosen:
    """`given` are the candidates that were named, by the noun of their role."""
    nouns = [noun for noun, candidates in given.items() if candidates]
    if suites := named_suites(benchmark, given["kernel"]):
        require_taken([f"{noun}s" for noun in nouns], suites)
    else:
        suites = [suite for suite in built_in_suites() if suite.default_choices] if nouns else one_suite_for_each_role()
    if not nouns:
        return [(suite, suite.candidates()) for suite in suites]
    return [
        (suite, find_candidates(given[suite.role.noun], suite.role)) for suite in suites if suite.role.noun in nouns
    ]


def _promise(record: Any) -> str:
    if not getattr(record, "approximate", False):
        return ""
    return " in the mean" if record.stochastic else f" to {record.tolerance:.2g}"
