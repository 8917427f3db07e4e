"""Time the cells of a series at asv's commit: alone, or in turns with another commit."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from ...errors import InputError, NotBuilt, Refused
from ...registry.loading import registry
from ..candidates.checkouts import Checkout, check_out
from ..candidates.packages import holds_core
from ..profiling.profiler import find_causes
from ..profiling.sampler import NoSampler, find_sampler
from ..results.cells import DECLINED, UNAVAILABLE, Cell
from ..results.profiles import Cause
from ..results.verdict import CHANGES
from ..timing.conditions import Conditions
from ..timing.runner import Runner
from ..timing.suite import Workload
from ..timing.sweep import timed_in_passes
from ..timing.turns import Sampling
from ..timing.versus import BORDERLINE, FEWEST_PAIRS, Score, add_pairs
from ..timing.yardstick import can_share_a_core
from .asv_run import AsvRun, asvs_commit
from .links import FURTHER_CONFIDENCE, REFUSED, THRESHOLD, UNBUILT, Entry, judge_links
from .series import Key, Series
from .steps import SHORT_HASH

# Where the arrays fall can be worth a tenth, so a pair of processes sets up more than once.
IN_TURNS = Sampling(seconds=0.03, most_seconds=0.03, paired=True)
# The machine's speed changes between two longer calls by more than the steps that are looked for.
LONG_CALL_SECONDS = 0.02
AT_ONCE = Sampling(seconds=0.1, most_seconds=0.1, paired=True, at_once=True)
SECONDS_PER_PAIR = 0.15
SECONDS_PER_SERIES, SECONDS_PER_CELL = 4.0, 3.0
SECONDS_TO_CONFIRM = SECONDS_FOR_CAUSES = 20.0


class Timer:
    """A timer of one series. Each commit runs in processes inside its own checkout."""

    def __init__(self, series: Series, conditions: Conditions, run: AsvRun | None) -> None:
        self.series, self.conditions, self.run, self.commit = series, conditions, run, asvs_commit()
        self.workloads: dict[Key, Workload] = {}
        """The workloads of the cells that were timed alone."""
        self._runners: dict[tuple[str, str | None], Runner | InputError | None] = {}
        self._checkouts: dict[str, Checkout | InputError] = {}

    def _checkout(self, commit: str | None) -> Checkout | None:
        """Return a commit's checkout. Raise InputError if it does not build, which is tried only once."""
        if not (self.run and commit):
            return None
        if commit not in self._checkouts:
            package = self.run.project if self.series.is_in_package else None
            try:
                self._checkouts[commit] = check_out(self.run.top, commit, package, self.series.start or self.run.home)
            except InputError as error:
                self._checkouts[commit] = error
        if isinstance(checkout := self._checkouts[commit], InputError):
            raise checkout
        return checkout

    def _runner(self, key: Key, commit: str | None) -> Runner | None:
        """Return the runner, or None if the commit lacks it. Raise InputError if it cannot be built or loaded."""
        if (key[0], commit) not in self._runners:
            try:
                checkout = self._checkout(commit)
                candidate = self.series.candidate(key, checkout)
                suite = self.series.suite_in(checkout) if self.series.is_checked and commit == self.commit else None
                checks = suite.checks if suite else None
                placed = replace(candidate, checkout=checkout or candidate.checkout) if candidate else None
                self._runners[key[0], commit] = self.conditions.runner(placed, checks) if placed else None
            except InputError as error:
                self._runners[key[0], commit] = error
        if isinstance(runner := self._runners[key[0], commit], InputError):
            raise runner
        return runner

    def workload(self, key: Key, commits: Sequence[str | None]) -> Workload | None:
        sides = [runner.candidate for commit in commits if (runner := self._runner(key, commit))]
        return self.series.workload(key, sides, self.conditions) if len(sides) == len(commits) else None

    def alone(self, keys: Sequence[Key], processes: int, had_a_time: bool = False) -> dict[Key, Entry]:
        """Time each cell by itself. One that had a time is not skipped for being slow, which would hide the worst
        regressions. Far past the budget, it fails without a call, which might take hours.
        """
        workloads, timed = {}, {}
        for key in keys:
            try:
                if workload := self.workload(key, [self.commit]):
                    workloads[key] = workload
            except InputError as error:
                status = {NotBuilt: UNBUILT, Refused: REFUSED}.get(type(error), "error")
                timed[key] = Entry(status=status, detail=self._without_commit(str(error)))
        for workload in workloads.values() if had_a_time else ():
            workload.limit *= BORDERLINE
        cells = timed_in_passes(list(workloads.values()), self.conditions, processes)
        self.workloads |= workloads
        timed |= {
            key: _entry(cells[blank.key], had_a_time) for key in workloads for blank in workloads[key].blanks.values()
        }
        return {key: timed.get(key) or self._absent(key) for key in keys}

    def _without_commit(self, message: str) -> str:
        """The report names the commit itself, and lists those with one cause together."""
        title = (self.commit or "")[:SHORT_HASH]
        return (
            message.removeprefix(f"in {title}, ").replace(f"{title} does not build", "It does not build", 1)
            if title
            else message
        )

    def _absent(self, key: Key) -> Entry:
        """Return a skip, or an error if the plugin does not load. Ours are known by their name or their benchmark's."""
        is_own_package = self.run is not None and self.series.is_in_package and not holds_core(self.run.project)
        for error in registry().errors:
            if is_own_package or error.plugin in (key[0].partition(":")[0], key[1]):
                return Entry(status="error", detail=str(error))
        return Entry(status="skipped", detail="this commit lacks it", is_left_out=True)

    def in_pairs(self, wanted: Mapping[tuple[Key, str], float]) -> dict[tuple[Key, str], list[float] | Entry]:
        """Return the time ratios to another commit, by cell and commit. `wanted` has the seconds of a call for each.

        If asv's commit fails, its entry takes their place. If the other one does, there is nothing.
        """
        scores = {}
        for (key, other), seconds in wanted.items():
            with suppress(InputError):
                if workload := self.workload(key, [other, self.commit]):
                    workload.limit = math.inf
                    is_long = seconds > LONG_CALL_SECONDS and self.conditions.core.cores and can_share_a_core()
                    # Two calls at once would share a device, or a library's threads, and no clock tells their parts.
                    at_once = is_long and not any(runner.candidate.arrays for runner in workload.blanks)
                    scores[key, other] = Score(workload, AT_ONCE if at_once else IN_TURNS, SECONDS_PER_PAIR)
        _screen_and_confirm(list(scores.values()), self.conditions)
        found: dict[tuple[Key, str], list[float] | Entry] = {}
        for pair, score in scores.items():
            if not score.ending:
                found[pair] = score.ratios
            elif score.ending.regression:
                found[pair] = Entry(status=score.ending.verdict, detail=score.ending.detail)
        return found

    def causes(self, times: Mapping[tuple[Key, str], tuple[float, float]]) -> dict[tuple[Key, str], list[Cause]]:
        """Return the causes by cell and other commit, given the seconds of both calls. Without a sampler, none."""
        workloads = {(key, other): self.workload(key, [other, self.commit]) for key, other in times}
        wanted = {workload: times[pair] for pair, workload in workloads.items() if workload}
        with suppress(NoSampler):
            find_sampler()
            found = find_causes(wanted, self.conditions, time.monotonic() + SECONDS_FOR_CAUSES)
            return {pair: found[workload] for pair, workload in workloads.items() if workload and found.get(workload)}
        return {}


def _screen_and_confirm(scores: Sequence[Score], conditions: Conditions) -> None:
    """All cells take turns briefly. Those that look changed go on, unless another of their plugin has proven it.

    Then the time goes to those cells of that plugin which are still unclear.
    """
    allowed = SECONDS_PER_SERIES + SECONDS_PER_CELL * len(scores)
    add_pairs(scores, conditions, _is_screened, time.monotonic(), allowed)
    suspects = [score for score in scores if not score.ending and _is_suspect(score.ratios)]
    proven = {score.runners[0].candidate.plugin for score in suspects if _is_proven(score.ratios)}
    unproven = [score for score in suspects if score.runners[0].candidate.plugin not in proven]
    started = time.monotonic()
    add_pairs(unproven, conditions, _is_settled, started, SECONDS_TO_CONFIRM)
    changed = [score for score in scores if score.runners[0].candidate.plugin in proven]
    add_pairs(changed, conditions, _is_clear, started, SECONDS_TO_CONFIRM)


def _is_screened(ratios: Sequence[float]) -> bool:
    if len(ratios) < FEWEST_PAIRS:
        return len(ratios) > 1 and all(abs(math.log(each)) < THRESHOLD / 2 for each in ratios)
    return judge_links([ratios], confidence=FURTHER_CONFIDENCE).verdict == "same" or _is_proven(ratios)


def _is_settled(ratios: Sequence[float]) -> bool:
    return _is_proven(ratios) or not _is_suspect(ratios)


def _is_clear(ratios: Sequence[float]) -> bool:
    return judge_links([ratios], confidence=FURTHER_CONFIDENCE).verdict != "unsure"


def _is_suspect(ratios: Sequence[float]) -> bool:
    return judge_links([ratios], confidence=FURTHER_CONFIDENCE).verdict in CHANGES


def _is_proven(ratios: Sequence[float]) -> bool:
    return judge_links([ratios]).verdict in CHANGES


def _entry(cell: Cell, had_a_time: bool) -> Entry:
    if had_a_time and cell.status == "skipped" and cell.forecast_seconds:
        return Entry(status="timeout", detail=f"it has become too slow to time: {cell.detail}")
    if cell.reason == UNAVAILABLE:
        # Unlike a skip, it is tried again.
        return Entry(status=UNBUILT, detail=f"{cell.candidate}: {cell.detail}")
    if not cell.ok:
        is_declined = cell.status == "skipped" and (
            cell.reason == DECLINED or not (cell.reason or cell.forecast_seconds)
        )
        return Entry(status=cell.status, detail=cell.detail, is_left_out=is_declined)
    scale = cell.bursts * cell.call_seconds / cell.seconds
    return Entry(
        status="ok",
        samples=[scale * seconds / reading for seconds, reading in zip(cell.samples, cell.yardsticks, strict=True)],
        seconds=cell.call_seconds,
        error=cell.error,
        is_approximate=cell.stated_error is not None,
        peak_bytes=getattr(cell, "peak_bytes", None),
    )
