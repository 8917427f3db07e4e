"""Did my edit help? Old and new take turns on one core, and only the ratio of their times is judged.

Turns follow one another within milliseconds, so whatever slows the core slows both. What is left is the luck of a
process, such as where its code and arrays fall. So each pair of processes gives one ratio, and the interval is
taken over fresh pairs.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import count
from statistics import median
from typing import Any

from ..display import Block, Shown, Table, counted, duration, number
from ..errors import InputError
from ..inputs.kernel_files import find_kernel, names_a_file
from ..model.validation import positive_number, whole_number
from ..timing.entrant import Entrant
from ..timing.heat import Outcome, Pace
from .cells import RunCell, Timed
from .conditions import CHOSEN_SIZES_BUDGET, Conditions
from .conformance import admission
from .kernel_contest import KernelContest
from .passes import Contest
from .plan import Interactions, plan
from .statistics import paired_ratio, ratio_interval
from .verdict import Judged, judge, judge_skip
from .versus_sides import entrants_of, parse_side, run_contests, shared_role

DEFAULT_PRECISION = 0.01
THRESHOLD_PER_PRECISION = 1.5
DEFAULT_SIZES = (10, 24)
DEFAULT_SECONDS = 27.0
SECONDS_PER_FURTHER_WORKLOAD = 8.0
# The chance of a false alarm on any workload. It is kept low, since the interval is looked at after every pair.
FALSE_ALARMS = 0.02
# Pairs that are always made, and pairs before a narrow interval is believed.
FEWEST_PAIRS = 3
CONVINCING_PAIRS = 5
# A pair of processes sets up again and again, each time with its arrays in other places.
SECONDS_PER_PAIR = 1.0
# Where OLD is within the budget, NEW may pass it by this factor and still be timed.
BORDERLINE = 4
PACE = Pace(seconds=0.05, most_seconds=0.05, patience=0.01, paired=True)


@dataclass(frozen=True, kw_only=True)
class Duel(Judged):
    """The result on one workload."""

    workload: str
    old_seconds: float | None
    new_seconds: float | None
    """The old time times the ratio."""
    pairs: int
    old_error: float | None = None
    new_error: float | None = None
    """Of Σ, for a kernel that is approximate."""


class Duels(Shown, list[Duel]):
    """One `Duel` per workload."""

    def __init__(self, duels: Sequence[Duel], old: str, new: str, threshold: float, confidence: float) -> None:
        super().__init__(duels)
        self.old, self.new, self.threshold, self.confidence = old, new, threshold, confidence

    @property
    def ok(self) -> bool:
        return not any(duel.regression for duel in self)

    def _blocks(self, verbose: bool = False) -> list[Block]:
        verdicts = [duel.verdict for duel in sorted(self, key=lambda duel: not duel.regression)]
        tally = ", ".join(f"{verdict} on {verdicts.count(verdict)}" for verdict in dict.fromkeys(verdicts))
        answer = f"{self.new} against {self.old}: " + (
            f"{verdicts[0]}." if len(self) == 1 else f"{tally} of {counted(len(self), 'workload')}."
        )
        rows = [
            [d.workload, duration(d.old_seconds), duration(d.new_seconds), number(d.pairs), *d._columns()] for d in self
        ]
        headers = ["workload", "old", "new", "pairs", "new / old", f"{100 * self.confidence:.4g} %", "verdict"]
        if any(d.old_error is not None or d.new_error is not None for d in self):
            headers[3:3] = ["old error", "new error"]
            for row, d in zip(rows, self, strict=True):
                row[3:3] = [number(error, "{:.1e}") for error in (d.old_error, d.new_error)]
            answer += " An approximate kernel takes part: see its error."
        table = Table(f"Time per Σ, or per run. A change counts from {100 * self.threshold:.3g} %.", headers, rows)
        hint = ["For a surer answer, give it more time, or a quieter machine."] if "unsure" in verdicts else []
        return [answer, table, *hint]


def versus(
    old: str,
    new: str,
    interactions: Interactions | None = None,
    sizes: Sequence[int] | None = None,
    *,
    batches: Sequence[int] | None = None,
    case: str | None = None,
    steps: Sequence[int] | None = None,
    precision: float = DEFAULT_PRECISION,
    threshold: float | None = None,
    seconds: float | None = None,
    threads: int = 1,
    seed: int = 0,
    budget: float = CHOSEN_SIZES_BUDGET,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Duels:
    """Verify two kernels or two propagators, and judge the time of `new` over that of `old` on each workload.

    Each is a name, a file, or NAME@REVISION for the plugin as of a git revision. Workloads are chosen as for `measure`.
    It goes on until each interval is within ±`precision` and decides, or for `seconds`. A change counts from
    `threshold`, by default 1.5 times the precision. For example:

        (duel,) = nb.versus("gemm@HEAD", "gemm", ["general"], [24], batches=[1])
        print(duel.ratio, duel.low, duel.high, duel.verdict)
    """
    started = time.monotonic()
    sides = [parse_side(old), parse_side(new)]
    for_runs, for_kernels = case is not None or steps is not None, interactions is not None or batches is not None
    role = shared_role(sides, for_runs)
    if for_runs if role == "kernel" else for_kernels:
        options = (
            "a case and steps are for propagators" if role == "kernel" else "interactions and batches are for kernels"
        )
        raise InputError(f"{options}, but {sides[1].name} is a {role}")
    precision = positive_number("precision", precision)
    threshold = THRESHOLD_PER_PRECISION * precision if threshold is None else positive_number("threshold", threshold)
    seconds = None if seconds is None else positive_number("the time", seconds)
    seed = whole_number("seed", seed, least=0)
    for kernel in [find_kernel(side.name) for side in sides if interactions is None and names_a_file(side.name)]:
        interactions = kernel.kinds
    tasks = plan(interactions, DEFAULT_SIZES if sizes is None else sizes, batches) if role == "kernel" else []

    with Conditions(threads, budget, timeout, memory_limit_gib, with_runs=role == "propagator") as conditions:
        entrants = entrants_of(sides, role, conditions)
        admit = admission([find_kernel(side.name) for side in sides] if tasks else [], conditions.timeout)
        contests: list[Contest] = [
            KernelContest(entrants, task, seed, conditions.call_limit, admit=admit) for task in tasks
        ]
        if role == "propagator":
            contests += run_contests(entrants, case or "hubbard", sizes, steps, conditions)
        if not contests:
            raise InputError("there is nothing to measure: give at least one size and step count")
        allowed = seconds or DEFAULT_SECONDS + SECONDS_PER_FURTHER_WORKLOAD * (len(contests) - 1)
        confidence = 1 - FALSE_ALARMS / min(len(contests), 10)
        scores = [_Score(contest, entrants, threshold, confidence) for contest in contests]
        pairs, pair_seconds = 0, 0.0
        while undecided := [score for score in scores if not score.is_decided(precision)]:
            before = time.monotonic()
            if pairs >= FEWEST_PAIRS and before + pair_seconds - started > allowed:
                break
            conditions.renew_workers()
            for score in undecided:
                if progress:
                    progress(min(int(time.monotonic() - started), int(allowed)), int(allowed))
                score.add_pair(conditions)
            pairs, pair_seconds = pairs + 1, time.monotonic() - before
    duels = [score.duel() for score in scores]
    if not any(duel.ratio or duel.regression or duel.verdict == "old wrong" for duel in duels):
        cause = max(duels, key=lambda duel: duel.verdict != "skipped").detail
        raise InputError(f"no workload can be timed on both sides: {cause}")
    return Duels(duels, old, new, threshold, confidence)


@dataclass
class _Score:
    """One workload, as the pairs of processes come in."""

    contest: Contest
    entrants: Sequence[Entrant]
    threshold: float
    confidence: float
    ratios: list[float] = field(default_factory=list)
    old_seconds: list[float] = field(default_factory=list)
    errors: dict[str, Any] = field(default_factory=dict)
    ending: Judged | None = None
    """Set once a side has failed or is skipped."""

    def add_pair(self, conditions: Conditions) -> None:
        old_times: list[float] = []
        new_times: list[float] = []
        start = time.monotonic()
        for heat in count():
            # Neither side is always the first.
            order = self.entrants[:: -1 if (len(self.ratios) + heat) % 2 else 1]
            limit = math.inf if self.ratios or heat else self.contest.limit
            outcomes = self.contest.run(order, PACE, conditions.core, limit)
            old, new = (outcomes[entrant] for entrant in self.entrants)
            if not old.failure and limit < (new.forecast or 0) < BORDERLINE * limit:
                # A forecast is too rough to convict on.
                outcomes = self.contest.run(order, PACE, conditions.core, math.inf)
                old, new = (outcomes[entrant] for entrant in self.entrants)
            if old.failure or new.failure:
                self.ending = self._judge_failure(old, new)
                return
            sides = {"old_error": old.facts, "new_error": new.facts}
            self.errors = {side: facts["error"] for side, facts in sides.items() if facts.get("approximate")}
            old_times += [sample.seconds for sample in old.samples]
            new_times += [sample.seconds for sample in new.samples]
            if heat == 0:
                # The first heat waited for the processes to start.
                start = time.monotonic() - sum(old_times + new_times)
            if time.monotonic() - start > SECONDS_PER_PAIR:
                break
        self.ratios.append(paired_ratio(old_times, new_times))
        self.old_seconds.append(min(old_times) / self.contest.results_per_call)

    def _judge_failure(self, old: Outcome, new: Outcome) -> Judged:
        if new.failure and new.failure.status != "skipped":
            return Judged(verdict=new.failure.status, detail=new.failure.detail)
        if old.failure:
            verdict = "skipped" if old.failure.status == "skipped" else f"old {old.failure.status}"
            return Judged(verdict=verdict, detail=f"{self.entrants[0].label}: {old.failure.detail}")
        assert new.failure
        if (new.forecast or 0) >= BORDERLINE * self.contest.limit:
            return judge_skip(None, new.forecast, new.failure.detail)
        if self.entrants[0].plugin.name == self.entrants[1].plugin.name:
            return judge_skip(None, None, new.failure.detail)
        return Judged(verdict="skipped", detail=f"{self.entrants[1].label}: {new.failure.detail}")

    def is_decided(self, precision: float) -> bool:
        if self.ending or len(self.ratios) < CONVINCING_PAIRS:
            return self.ending is not None
        return ratio_interval(self.ratios, self.confidence)[1] <= 1 + precision and self._judged().verdict != "unsure"

    def _judged(self) -> Judged:
        ratio, reach = ratio_interval(self.ratios, self.confidence)
        return judge(ratio, ratio / reach, ratio * reach, self.threshold)

    def duel(self) -> Duel:
        judged = self.ending or self._judged()
        old = median(self.old_seconds) if judged.ratio else None
        new = old * judged.ratio if old and judged.ratio else None
        title = _title(next(iter(self.contest.blanks.values())))
        return Duel(
            workload=title, old_seconds=old, new_seconds=new, pairs=len(self.ratios), **asdict(judged) | self.errors
        )


def _title(cell: Timed) -> str:
    return f"{cell.case}, N_b = {cell.size}, {cell.steps} steps" if isinstance(cell, RunCell) else cell.key[1]
