"""Check, time, compare and profile plugins: the functions behind `check`, `bench`, `versus` and `profile`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from .arguments import Progress, listed, positive_number, whole_number
from .display import Block, Number, Shown, Table, number
from .errors import Failed, InputError, NotBuilt, Refused
from .harness.candidates.checking import CheckResult, run_checks, run_checks_of
from .harness.candidates.finding import Candidate, find_candidates, side_by_side, single_candidate, with_distinct_labels
from .harness.candidates.provenance import alike, notes_on
from .harness.candidates.scanning import scan_and_threads, with_effect
from .harness.profiling.profiler import DEFAULT_SECONDS, loop, profile_of, with_causes
from .harness.profiling.sampler import NoSampler, find_sampler, sees_compiled_code
from .harness.results.file import Results
from .harness.results.profiles import Profiles
from .harness.results.verdict import Ratios
from .harness.timing.conditions import CHOSEN_SIZES_BUDGET, Conditions
from .harness.timing.suite import Plan, Request, Suite, Workload
from .harness.timing.sweep import PROCESSES, conditions_for, sweep
from .harness.timing.versus import DEFAULT_PRECISION, THRESHOLD_PER_PRECISION, Patience, judge_in_pairs
from .harness.workers.launching import ForkServers
from .harness.workers.messages import Failure
from .harness.workers.worker import DEFAULT_TIMEOUT
from .host.files import user_path
from .host.outputs import Outputs
from .host.ranks import Team
from .registry.loading import registry
from .registry.record import Benchmark
from .registry.records import Propagator
from .suites.choosing import (
    Chosen,
    built_in_suites,
    given_choices,
    named_suites,
    one_suite_for_each_role,
    planned_sweep,
    require_taken,
    untaken,
    with_project_defaults,
)


class Checks(Shown, list[CheckResult]):
    """A list of check results, with `plugin`, `check`, `status`, `detail`, and the `benchmark` if it is not ours."""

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
    with ForkServers() as fork_servers:
        for suite, candidates in planned:
            if own := list(run_checks(suite.own_checks(), timeout, (), fork_servers, suite.checkout)):
                checks._add(suite.name, "benchmark", own)
            for candidate, its_checks in candidates:
                if progress:
                    progress(done, total)
                done += 1
                results = list(run_checks_of(candidate, its_checks, timeout, own, fork_servers))
                if kernels and candidate.arrays and all(each.status == "skipped" for each in results):
                    # Whoever names it must not take a missing device for a pass.
                    results[-1] = replace(
                        results[-1], status="error", detail=f"nothing was checked; {results[-1].detail}"
                    )
                checks._add(candidate.label, suite.role.key, results, _promise(candidate.record))
    if not (benchmark or kernels or propagators):
        checks += [CheckResult(each.plugin, "loading", "error", each.cause) for each in registry().errors]
        checks += [CheckResult(each.plugin, "loading", "skipped", each.cause) for each in registry().unavailable]
    return checks


def _chosen(benchmark: Any, given: Mapping[str, Sequence[Any]]) -> Chosen:
    """Return each suite to check, with its candidates. `given` holds the named ones, by the noun of their role."""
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


def measure(
    kernels: Any = None,
    interactions: Any = None,
    sizes: Sequence[int] | None = None,
    *,
    benchmark: Any = None,
    propagators: Any = None,
    batches: Sequence[int] | None = None,
    case: str | None = None,
    steps: Sequence[int] | None = None,
    gf2: float | None = None,
    diagrams: Sequence[str] | None = None,
    couplings: Sequence[float] | None = None,
    scan: Mapping[str, Sequence[Any]] | None = None,
    threads: int | Sequence[int] = 1,
    seed: int = 0,
    processes: int = PROCESSES,
    budget: float | None = None,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    comm: Any = None,
    progress: Progress | None = None,
) -> Results:
    """Time kernels or propagators side by side, each in fresh processes of its own, and verify every timed result.

    `kernels` are names or files, with any options and revision, or the functions or records themselves. `benchmark`
    is a name, a .py file or a `Benchmark`, or a list of these. Without one, the other keywords say which of
    negfbench's own are meant:

    - "self-energy": `interactions` are names of seeded families or of cases, your own interactions, or a mapping from
      label to your own. `batches` are the numbers of matrices per call.
    - "propagation": `propagators` (given as kernels are, or ["all"]) are timed on `case` against `steps`, `sizes` and
      precision. Kernels are then timed only if `kernels` or `interactions` is given too.
    - "gf2": with `gf2`, an inverse temperature, each kernel is timed on whole GF2 solutions instead of single Σ. Your
      own `interactions` are then Systems.
    - "diagrams": `diagrams` (names, or ["all"]) are ranked by time and by their error against the exact solution, on
      those Systems or else on `case`, with the interaction times `couplings`.

    `scan` gives several values for a plugin's option, for "threads" or for a compiler's variable such as "CFLAGS".
    Each of their combinations is verified and ranked, and `Results.best_settings` names the best.

    Each cell is timed in `processes` fresh processes, or in fewer if a call is long. A kernel drops out where
    one call would take well over `budget` seconds, and is stopped after `timeout`. With `out`, results are saved as
    they come. If that file exists, `resume` goes on with it and `force` replaces it. The ranks of an mpi4py
    communicator `comm` share the sweep, and each gets all results.

    Each kernel gets so many `threads`, and is stopped above `memory_limit_gib`, by default half of what is free. `seed`
    draws the inputs, and `progress(done, total)` is called as the sweep goes.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> [(row["kernel"], row["size"], row["status"]) for row in results.rows()]
    [('einsum', 4, 'ok')]
    """
    choices = given_choices(kernels=kernels, propagators=propagators, interactions=interactions, sizes=sizes)
    choices |= given_choices(batches=batches, case=case, steps=steps, gf2=gf2, diagrams=diagrams, couplings=couplings)
    values, count = scan_and_threads(scan, threads)
    plans, settings = planned_sweep(benchmark, choices, seed, values)
    if resume and out is None:
        raise InputError("to resume, name the results file")
    path, team = None if out is None else user_path(out), Team(comm)
    with Outputs(team=team, force=force, resume=resume) as outputs:
        conditions = conditions_for(plans, settings, team, count, budget, timeout, memory_limit_gib)
        return sweep(plans, settings, conditions, processes, path, outputs.result(path), team, progress)


def versus(
    old: Any,
    new: Any,
    interactions: Any = None,
    sizes: Sequence[int] | None = None,
    *,
    benchmark: Any = None,
    batches: Sequence[int] | None = None,
    case: str | None = None,
    steps: Sequence[int] | None = None,
    gf2: float | None = None,
    diagrams: Sequence[str] | None = None,
    couplings: Sequence[float] | None = None,
    precision: float = DEFAULT_PRECISION,
    threshold: float | None = None,
    seconds: float | None = None,
    profile: bool = False,
    threads: int = 1,
    seed: int = 0,
    budget: float = CHOSEN_SIZES_BUDGET,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    progress: Progress | None = None,
) -> Ratios:
    """Verify two kernels or two propagators, and judge the time of `new` over that of `old` on each workload.

    Each is a name or a file, with any :OPTION=VALUE and @REVISION, or the function or record itself. The `benchmark`
    and its workloads are chosen as for `measure`, by `interactions`, `sizes`, `batches`, `case`, `steps`, `gf2`,
    `diagrams` and `couplings`.

    It goes on until each interval is within ±`precision` and decides, or for `seconds`. A change counts from
    `threshold`, by default 1.5 times the precision. With `profile`, it goes on for up to as long again, and the
    result's `causes` name the functions whose time changed most.

    `threads`, `seed`, `budget`, `timeout`, `memory_limit_gib` and `progress` are as for `measure`.
    The result is a list with the `ratio`, `low`, `high` and `verdict` of each workload.

    >>> (result,) = nb.versus("opt_einsum", "einsum", ["diagonal"], [4], batches=[1], seconds=1)
    >>> result.workload
    'diagonal, single calls, N_b = 4'
    """
    precision = positive_number("precision", precision)
    patience = Patience(
        precision=precision,
        threshold=THRESHOLD_PER_PRECISION * precision if threshold is None else positive_number("threshold", threshold),
        seconds=None if seconds is None else positive_number("the time", seconds),
    )
    choices = given_choices(interactions=interactions, sizes=sizes, batches=batches, case=case, steps=steps)
    choices |= given_choices(gf2=gf2, diagrams=diagrams, couplings=couplings)
    if profile:
        find_sampler()
    plan, sides = _planned(benchmark, [old, new], choices, seed)
    with Conditions(threads, budget, timeout, memory_limit_gib, plan.has_runs) as conditions:
        workloads = _workloads(plan, conditions)
        found, confidence = judge_in_pairs(workloads, conditions, patience, progress)
        notes = [*notes_on(loaded := conditions.loaded()), *conditions.notes.values()]
        try:
            deadline = patience.started + 2 * patience.allowed_seconds(len(workloads))
            found = with_causes(found, workloads, conditions, deadline) if profile else found
        except NoSampler as error:
            notes.append(f"No cause is named: {error}.")
    if any(each.verdict == "unsure" for each in found) and alike(loaded):
        # More turns could only measure the noise.
        found = [replace(each, verdict="same") if each.verdict == "unsure" else each for each in found]
    per = next(iter(workloads[0].blanks.values())).per
    ratios = Ratios(found, sides[0].label, sides[1].label, patience.threshold, confidence, per, notes)
    if not ratios.decides and not any(each.verdict == "old wrong" for each in ratios):
        cause = max(ratios, key=lambda each: each.verdict != "skipped").detail
        raise InputError(f"no workload can be timed on both sides: {cause}")
    return ratios


def profile(
    candidate: Any,
    interactions: Any = None,
    sizes: Sequence[int] | None = None,
    *,
    benchmark: Any = None,
    batches: Sequence[int] | None = None,
    case: str | None = None,
    steps: Sequence[int] | None = None,
    gf2: float | None = None,
    diagrams: Sequence[str] | None = None,
    couplings: Sequence[float] | None = None,
    seconds: float = DEFAULT_SECONDS,
    threads: int = 1,
    seed: int = 0,
    budget: float = CHOSEN_SIZES_BUDGET,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    progress: Progress | None = None,
) -> Profiles:
    """Verify a kernel or a propagator, sample its timed call with py-spy, and name the functions that take the time.

    The `candidate` is given as for `versus`. So are its `benchmark` and workloads, by `interactions`, `sizes`,
    `batches`, `case`, `steps`, `gf2`, `diagrams` and `couplings`, but what is left open gets one typical value.
    Each workload is sampled for `seconds`.

    `threads`, `seed`, `budget`, `timeout`, `memory_limit_gib` and `progress` are as for `measure`.
    The result is a list with the `functions` of each workload, which have a `name`, a `share` and `seconds`.

    >>> (found,) = nb.profile("einsum", sizes=[16], seconds=0.5)
    >>> "BLAS" in [function.where for function in found.functions]
    True
    """
    seconds, _ = positive_number("the time", seconds), find_sampler()
    choices = given_choices(interactions=interactions, sizes=sizes, batches=batches, case=case, steps=steps)
    choices |= given_choices(gf2=gf2, diagrams=diagrams, couplings=couplings)
    plan, (side,) = _planned(benchmark, [candidate], choices, seed)
    found, notes = [], [] if sees_compiled_code() else ["On this system, py-spy sees only the functions of Python."]
    with Conditions(threads, budget, timeout, memory_limit_gib, plan.has_runs) as conditions:
        workloads, skips = _workloads(plan, conditions), list[str]()
        for done, workload in enumerate(workloads):
            if progress:
                progress(done, len(workloads))
            with _noting_a_skip(skips):
                found.append(profile_of(workload, conditions, seconds))
    if not found:
        raise InputError(f"nothing was profiled: {skips[0]}")
    return Profiles(found, side.label, notes + [f"Skipped: {each}." for each in skips])


def repeat_call(
    candidate: Any,
    seconds: float,
    announce: Callable[[str, int], None],
    *,
    benchmark: Any = None,
    seed: int = 0,
    threads: int = 1,
    budget: float = CHOSEN_SIZES_BUDGET,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    **choices: Any,
) -> dict[str, int]:
    """Only repeat the call on each workload that `profile` would take, and return the numbers of calls."""
    seconds, (plan, _) = positive_number("the time", seconds), _planned(benchmark, [candidate], choices, seed)
    calls, skips = {}, list[str]()
    with Conditions(threads, budget, timeout, memory_limit_gib, plan.has_runs) as conditions:
        conditions.in_this_process = True
        for workload in _workloads(plan, conditions):
            with _noting_a_skip(skips):
                calls[workload.title] = loop(workload, conditions, seconds, partial(announce, workload.title))
    if not calls:
        raise InputError(f"nothing was called: {skips[0]}")
    return calls


@contextmanager
def _noting_a_skip(skips: list[str]) -> Iterator[None]:
    """Go on after a workload that is skipped. A kernel that is wrong or fails has no profile worth reading."""
    try:
        yield
    except Failure as failure:
        if failure.status != "skipped":
            raise Failed(f"{failure.status}: {failure}") from None
        skips.append(str(failure))


def _planned(benchmark: Any, given: Sequence[Any], choices: dict[str, Any], seed: int) -> tuple[Plan, list[Candidate]]:
    """Return the plan for the two sides of `versus`, or for the one of `profile`, with those sides."""
    benchmark, _ = with_project_defaults(benchmark, given, choices)
    named = named_suites(benchmark, given)
    if len(named) > 1:
        raise InputError(f"{'versus' if len(given) > 1 else 'profile'} takes one benchmark at a time")
    suite, sides = _suite_and_sides(named or _likely_suites(choices), given)
    require_taken(choices, [suite])
    if len(sides) == 1:
        choices = suite.typical_choices(choices, sides[0]) | choices
    seed = whole_number("seed", seed, least=0)
    return suite.plan(Request(choices=choices, seed=seed, is_named=bool(named), sides=sides)), sides


def _workloads(plan: Plan, conditions: Conditions) -> list[Workload]:
    if not (workloads := [workload for series in plan.workloads(conditions) for workload in series]):
        raise InputError("there is nothing to measure: give at least one size and step count")
    return workloads


def _likely_suites(choices: Mapping[str, Any]) -> list[Suite]:
    """Return the suite that a choice asks for, or else those of the default sweep."""
    usual = [suite for suite in built_in_suites() if suite.default_choices]
    asked_for = [suite for suite in built_in_suites() if suite not in usual and suite.is_implied(choices)]
    return asked_for or sorted(usual, key=lambda suite: len(untaken(choices, [suite])))


def _suite_and_sides(suites: Sequence[Suite], given: Sequence[Any]) -> tuple[Suite, list[Candidate]]:
    """Return the first suite that knows all sides, with them. If none does, the one that knows most says why."""
    refusals = []
    for suite in suites:
        sides, errors = [], []
        for each in given:
            try:
                sides.append(single_candidate(each, suite.role))
            except (NotBuilt, Refused):
                raise
            except InputError as error:
                errors.append(error)
        if not errors:
            # Two functions may have one name. A name that is set against itself stays as it is.
            is_twice = isinstance(given[0], str | PathLike) and given[0] == given[-1]
            sides = side_by_side(list(map(with_effect, sides)))
            return suite, sides if is_twice else with_distinct_labels(sides)
        refusals.append(errors)
    raise min(refusals, key=len)[0]
