"""Did my edit help? Old and new take turns on one core, and only the ratio of their times is judged.

Turns follow one another within milliseconds, so whatever slows the core slows both. What is left is the luck of a
process, such as where its code and arrays fall. So each pair of processes gives one ratio, and the interval is
taken over fresh pairs.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import count
from statistics import fmean, median
from typing import Any, NamedTuple

from ...arguments import Progress
from ..results.cells import UNVERIFIED, paired_ratio, ratio_interval
from ..results.verdict import Judged, Ratio, judge, judge_skip
from .conditions import Conditions
from .runner import Runner
from .suite import Workload
from .turns import Sampling, Timing, Turn, has_bursts, mean_over_sample

DEFAULT_PRECISION = 0.01
THRESHOLD_PER_PRECISION = 1.5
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
AGREEMENT = 0.01
SAMPLING = Sampling(seconds=0.05, most_seconds=0.05, patience=0.01, paired=True)


@dataclass(frozen=True, kw_only=True)
class Patience:
    """How long pairs of processes are added."""

    precision: float
    threshold: float
    seconds: float | None
    started: float = field(default_factory=time.monotonic)

    def allowed_seconds(self, workloads: int) -> float:
        return self.seconds or DEFAULT_SECONDS + SECONDS_PER_FURTHER_WORKLOAD * (workloads - 1)


def judge_in_pairs(
    workloads: Sequence[Workload], conditions: Conditions, patience: Patience, progress: Progress | None
) -> tuple[list[Ratio], float]:
    """Time each workload's two runners, OLD and NEW. Return their ratios, and the confidence of the intervals."""
    allowed = patience.allowed_seconds(len(workloads))
    confidence = 1 - FALSE_ALARMS / min(len(workloads), 10)

    def judged(ratios: Sequence[float]) -> Judged:
        ratio, reach = ratio_interval(ratios, confidence)
        return judge(ratio, ratio / reach, ratio * reach, patience.threshold)

    def is_decided(ratios: Sequence[float]) -> bool:
        is_narrow = len(ratios) >= CONVINCING_PAIRS and ratio_interval(ratios, confidence)[1] <= 1 + patience.precision
        return is_narrow and judged(ratios).verdict != "unsure"

    # In a short time, the pairs that are always made must leave room for their processes to start.
    seconds_per_pair = min(SECONDS_PER_PAIR, allowed / (2 * FEWEST_PAIRS * len(workloads)))
    scores = [Score(workload, seconds_per_pair=seconds_per_pair) for workload in workloads]
    add_pairs(scores, conditions, is_decided, patience.started, allowed, progress)
    return [score.ratio(score.ending or judged(score.ratios)) for score in scores], confidence


def add_pairs(
    scores: Sequence["Score"],
    conditions: Conditions,
    is_decided: Callable[[Sequence[float]], bool],
    started: float,
    allowed: float,
    progress: Progress | None = None,
) -> None:
    """Add pairs of fresh processes to each score until its ratios decide, or `allowed` seconds after `started`."""
    pair_seconds = 0.0
    for pairs in count():
        undecided = [each for each in scores if not (each.ending or (pairs and is_decided(each.ratios)))]
        before = time.monotonic()
        if not undecided or (pairs >= FEWEST_PAIRS and before + pair_seconds - started > allowed):
            break
        conditions.renew_workers()
        for score in undecided:
            if progress:
                progress(min(int(time.monotonic() - started), int(allowed)), int(allowed))
            score.add_pair(conditions)
        pair_seconds = time.monotonic() - before


class _Pair(NamedTuple):
    """What one pair of processes gave, before any bursts are counted."""

    ratio: float
    old_seconds: float
    ratio_of_means: float
    old_turns: list[Turn]
    new_turns: list[Turn]


@dataclass
class Score:
    """One workload, as the pairs of processes come in."""

    workload: Workload
    sampling: Sampling = SAMPLING
    seconds_per_pair: float = SECONDS_PER_PAIR
    pairs: list[_Pair] = field(default_factory=list)
    ratios: list[float] = field(default_factory=list)
    old_seconds: list[float] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    """What a `Ratio` says of each side beyond its time."""
    ending: Judged | None = None
    """The verdict, once a side has failed or is skipped."""

    @property
    def runners(self) -> list[Runner]:
        return list(self.workload.blanks)

    def add_pair(self, conditions: Conditions) -> None:
        old_times: list[float] = []
        new_times: list[float] = []
        turns: tuple[list[Turn], list[Turn]] = ([], [])
        start = time.monotonic()
        for set_up in count():
            # Neither side is always the first.
            swapped = (len(self.ratios) + set_up) % 2
            order = self.runners[::-1] if swapped else self.runners
            limit = math.inf if self.ratios or set_up else self.workload.limit
            timings = self.workload.time(order, self.sampling, conditions.core, limit)
            old, new = (timings[runner] for runner in self.runners)
            if not old.failure and limit < (new.forecast or 0) < BORDERLINE * limit:
                # A forecast is too rough to convict on.
                timings = self.workload.time(order, self.sampling, conditions.core, math.inf)
                old, new = (timings[runner] for runner in self.runners)
            if old.failure or new.failure:
                self.ending = self._judge_failure(old, new)
                return
            self._note_facts("old", old.facts)
            self._note_facts("new", new.facts)
            old_times += [sample.seconds for sample in old.samples]
            new_times += [sample.seconds for sample in new.samples]
            turns[0].extend(old.turns)
            turns[1].extend(new.turns)
            if set_up == 0:
                # The first set-up waited for the processes to start.
                start = time.monotonic() - sum(old_times + new_times)
            if time.monotonic() - start > self.seconds_per_pair:
                break
        old_seconds = fmean(old_times) if self.workload.has_draws else min(old_times)
        self.pairs.append(
            _Pair(paired_ratio(old_times, new_times), old_seconds, sum(new_times) / sum(old_times), *turns)
        )
        if self.workload.has_draws:
            self._average_draws()
        else:
            self._count_bursts()

    def _note_facts(self, side: str, facts: Mapping[str, Any]) -> None:
        if facts.get("approximate"):
            self.facts[f"{side}_error"] = facts["error"]
        if "device" in facts:
            self.facts |= {f"{side}_device": facts["device"], f"{side}_library": facts["library"]}
        if "transfer_seconds" in facts:
            key, seconds = f"{side}_transfer_seconds", facts["transfer_seconds"] / self.workload.results_per_call
            self.facts[key] = min(seconds, self.facts.get(key, seconds))

    def _average_draws(self) -> None:
        """The ratio of the mean times is what counts. The turns' median has less noise, and serves where they agree."""
        difference = fmean(math.log(pair.ratio_of_means / pair.ratio) for pair in self.pairs)
        self.ratios = [pair.ratio if abs(difference) < AGREEMENT else pair.ratio_of_means for pair in self.pairs]
        self.old_seconds = [pair.old_seconds for pair in self.pairs]

    def _count_bursts(self) -> None:
        """Add bursts to the times. All pairs together show whether a side has them, and each pair how much they add."""
        factors = []
        for by_pair in ([pair.old_turns for pair in self.pairs], [pair.new_turns for pair in self.pairs]):
            is_bursty = has_bursts([turn for turns in by_pair for turn in turns])
            factors.append([mean_over_sample(turns) if is_bursty else 1.0 for turns in by_pair])
        self.ratios, self.old_seconds = [], []
        for pair, old, new in zip(self.pairs, *factors, strict=True):
            self.ratios.append(pair.ratio * new / old)
            self.old_seconds.append(pair.old_seconds * old / self.workload.results_per_call)

    def _judge_failure(self, old: Timing, new: Timing) -> Judged:
        for failure in (old.failure, new.failure):
            if failure and failure.reason == UNVERIFIED:
                verdict = UNVERIFIED if failure.status == "skipped" else failure.status
                return Judged(verdict=verdict, detail=failure.detail)
        if new.failure and new.failure.status != "skipped":
            return Judged(verdict=new.failure.status, detail=new.failure.detail)
        if old.failure:
            verdict = "skipped" if old.failure.status == "skipped" else f"old {old.failure.status}"
            return Judged(verdict=verdict, detail=f"{self.runners[0].label}: {old.failure.detail}")
        assert new.failure
        if (new.forecast or 0) >= BORDERLINE * self.workload.limit:
            return judge_skip(None, new.forecast, new.failure.detail)
        if self.runners[0].candidate.name == self.runners[1].candidate.name:
            return judge_skip(None, None, new.failure.detail)
        return Judged(verdict="skipped", detail=f"{self.runners[1].label}: {new.failure.detail}")

    def ratio(self, judged: Judged) -> Ratio:
        old = median(self.old_seconds) if judged.ratio else None
        new = old * judged.ratio if old and judged.ratio else None
        figures = asdict(judged) | self.facts
        return Ratio(workload=self.workload.title, old_seconds=old, new_seconds=new, pairs=len(self.ratios), **figures)
