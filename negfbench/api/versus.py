"""Did my edit help?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from ..arguments import Progress, positive_number, whole_number
from ..errors import InputError, NotBuilt, Refused
from ..harness.candidates import Candidate, side_by_side, single_candidate, with_distinct_labels
from ..harness.conditions import CHOSEN_SIZES_BUDGET, Conditions
from ..harness.sources import alike, notes_on
from ..harness.suite import Request, Suite
from ..harness.versus import DEFAULT_PRECISION, THRESHOLD_PER_PRECISION, Patience, judge_in_pairs
from ..results.ratios import Ratios
from .choosing import built_in_suites, given_choices, named_suites, require_taken, untaken, with_project_defaults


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
    `threshold`, by default 1.5 times the precision.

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
    benchmark, _ = with_project_defaults(benchmark, [old, new], choices)
    named = named_suites(benchmark, [old, new])
    if len(named) > 1:
        raise InputError("versus takes one benchmark at a time")
    suite, sides = _suite_and_sides(named or _likely_suites(choices), old, new)
    require_taken(choices, [suite])
    seed = whole_number("seed", seed, least=0)
    plan = suite.plan(Request(choices=choices, seed=seed, is_named=bool(named), sides=sides))
    with Conditions(threads, budget, timeout, memory_limit_gib, plan.has_runs) as conditions:
        workloads = [workload for series in plan.workloads(conditions) for workload in series]
        if not workloads:
            raise InputError("there is nothing to measure: give at least one size and step count")
        found, confidence = judge_in_pairs(workloads, conditions, patience, progress)
        notes = [*notes_on(loaded := conditions.loaded()), *conditions.notes.values()]
    if any(each.verdict == "unsure" for each in found) and alike(loaded):
        # More turns could only measure the noise.
        found = [replace(each, verdict="same") if each.verdict == "unsure" else each for each in found]
    per = next(iter(workloads[0].blanks.values())).per
    ratios = Ratios(found, sides[0].label, sides[1].label, patience.threshold, confidence, per, notes)
    if not ratios.decides and not any(each.verdict == "old wrong" for each in ratios):
        cause = max(ratios, key=lambda each: each.verdict != "skipped").detail
        raise InputError(f"no workload can be timed on both sides: {cause}")
    return ratios


def _likely_suites(choices: Mapping[str, Any]) -> list[Suite]:
    """The one that a choice asks for, or else those of the default sweep."""
    usual = [suite for suite in built_in_suites() if suite.default_choices]
    asked_for = [suite for suite in built_in_suites() if suite not in usual and suite.is_implied(choices)]
    return asked_for or sorted(usual, key=lambda suite: len(untaken(choices, [suite])))


def _suite_and_sides(suites: Sequence[Suite], old: Any, new: Any) -> tuple[Suite, list[Candidate]]:
    """The first suite that knows both sides. If none does, the one that knows most of them says why."""
    refusals = []
    for suite in suites:
        sides, errors = [], []
        for given in (old, new):
            try:
                sides.append(single_candidate(given, suite.role))
            except (NotBuilt, Refused):
                raise
            except InputError as error:
                errors.append(error)
        if not errors:
            # Two functions may have one name. A name that is set against itself stays as it is.
            is_twice = isinstance(old, str | PathLike) and old == new
            sides = side_by_side(sides)
            return suite, sides if is_twice else with_distinct_labels(sides)
        refusals.append(errors)
    raise min(refusals, key=len)[0]
