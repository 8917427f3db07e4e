"""Profile the timed call of a workload, alone or on both sides of a comparison.

Each *spell* of sampling follows the turns of a set-up, so what is profiled has been verified and timed. The sampler
slows the call, and so gives only each function's share. The seconds are those of the turns.
"""

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from threadpoolctl import threadpool_limits

from ..results.profiles import Cause, Profile, Stacks
from ..results.verdict import CHANGES, Ratio
from ..timing.conditions import Conditions
from ..timing.runner import Runner
from ..timing.suite import Workload
from ..timing.turns import Draws, Sampling, Timing, burst_factor
from ..timing.yardstick import QuietCore
from ..workers.messages import Failure
from ..workers.worker import Worker
from .functions import compiled_share, functions_of, readable_stacks
from .sampler import NoSampler, sampled

TURNS = Sampling(seconds=0.03, most_seconds=0.03, paired=True)
DEFAULT_SECONDS = 4.0
SPELL_SECONDS, SHORT_SPELL_SECONDS = 3.0, 1.0
# The search for a cause gets this long even where the verdict has used up the time.
LEAST_SECONDS = 8.0
# The calls of a spell go round so many seconds' worth of new draws.
DRAWN_SECONDS = 0.1
# Samples per second. A pilot finds out what a sample costs, unless one call would take longer.
LEAST_RATE, PILOT_RATE, MOST_RATE, PILOT_SECONDS = 50, 100, 5000, 0.3
# The share of the time for which the sampler is to work: on the call's own core, on another, and in a hurry.
# A hurried one counts costly stacks too often, but does so alike on two sides that differ little.
SHARED_LOAD, LOAD, HURRIED_LOAD = 0.15, 0.3, 0.8
SMALL_CHANGE = 0.3
LEAST_COMPILED, PYTHON_GAIN = 0.005, 4
# The first cause is known once it leads by so many standard errors, or is itself known to this share.
LEAD, SHARP = 3.0, 0.05
LEAST_SHARE, MOST_CAUSES = 1e-3, 10

Watch = Callable[[Mapping[Runner, Timing], Mapping[Runner, Sequence[Any]]], None]


def watched(workload: Workload, conditions: Conditions, watch: Watch, limit: float = math.inf) -> dict[Runner, Timing]:
    """Time the workload's runners, and have `watch` repeat their calls before the last is verified. Raises Failure."""

    def after_turns(timings: Mapping[Runner, Timing], draws: Draws | None) -> None:
        if not any(timing.failure for timing in timings.values()):
            try:
                watch(timings, draws.for_turn(list(timings), DRAWN_SECONDS) if draws else dict.fromkeys(timings, ()))
            except Failure as failure:
                labels = " or ".join(runner.label for runner in timings)
                raise Failure(failure.status, f"{labels} on {workload.title}: {failure}", failure.reason) from None

    timings = workload.time(list(workload.blanks), replace(TURNS, after_turns=after_turns), conditions.core, limit)
    for runner, timing in timings.items():
        if failure := timing.failure:
            raise Failure(failure.status, f"{runner.label} on {workload.title}: {failure}", failure.reason)
    return timings


def _call_seconds(workload: Workload, timing: Timing) -> float:
    return timing.mean().seconds if workload.has_draws else burst_factor(timing.turns) * timing.best().seconds


@dataclass
class Samples:
    """The stacks of a workload's runners, as the spells come in."""

    workload: Workload
    stacks: dict[Runner, Stacks] = field(default_factory=dict)
    seconds: dict[Runner, float] = field(default_factory=dict)
    """The seconds of a call."""
    costs: dict[Runner, float] = field(default_factory=dict)
    """The seconds that a sample takes."""
    load: float = LOAD
    only_python: bool = False

    def add_spell(self, conditions: Conditions, seconds: float, limit: float = math.inf) -> None:
        def watch(timings: Mapping[Runner, Timing], draws: Mapping[Runner, Sequence[Any]]) -> None:
            for runner, timing in timings.items():
                if runner not in self.costs:
                    self.costs[runner] = LOAD / PILOT_RATE
                    if timing.best().seconds < PILOT_SECONDS:
                        self._sample(runner, conditions.core, PILOT_SECONDS, draws[runner])
                self._sample(runner, conditions.core, seconds / len(timings), draws[runner])

        for runner, timing in watched(self.workload, conditions, watch, limit).items():
            self.seconds[runner] = min(_call_seconds(self.workload, timing), self.seconds.get(runner, math.inf))

    def _sample(self, runner: Runner, core: QuietCore, seconds: float, draws: Sequence[Any]) -> None:
        """Sample from another core, at a rate that leaves the call time to move on.

        On the call's own core, or without a pause, the sampler finds it where it was, and many samples count as one.
        """
        worker = runner.worker
        assert isinstance(worker, Worker)
        own, spare = core.cores[: worker.threads], core.cores[worker.threads :]
        rate = int(min(max((self.load if spare else SHARED_LOAD) / self.costs[runner], LEAST_RATE), MOST_RATE))
        with core.in_use():
            if spare:
                worker.pin(own)
                os.sched_setaffinity(0, spare)
            stacks, self.costs[runner] = sampled(worker, rate, seconds, draws, self.only_python)
        core.unseat(worker)
        self.stacks.setdefault(runner, Counter()).update(stacks)

    def quicken(self, old_seconds: float, new_seconds: float) -> None:
        """Get more samples from further spells. Python's frames alone cost a sixth, and do if no others can matter."""
        self.load = HURRIED_LOAD if abs(math.log(new_seconds / old_seconds)) < SMALL_CHANGE else LOAD
        if not self.only_python and all(compiled_share(each) < LEAST_COMPILED for each in self.stacks.values()):
            self.only_python, self.stacks = True, {}
            self.costs = {runner: cost / PYTHON_GAIN for runner, cost in self.costs.items()}

    def causes(self, old_seconds: float, new_seconds: float) -> list[Cause]:
        """Return how each function's time has changed from OLD to NEW, the largest change first.

        With the share p of n samples and the time t of a call,  Δ = p′ t′ − p t  and  σ² = Σ t² p (1 − p) / n.
        """
        old, new = (self.stacks[runner] for runner in self.workload.blanks)
        before, after = (
            {each.name: each for each in functions_of(*side)} for side in ((old, old_seconds), (new, new_seconds))
        )
        causes = []
        for name, function in (before | after).items():
            shares = [side[name].share if name in side else 0.0 for side in (before, after)]
            sides = list(zip(shares, (old_seconds, new_seconds), (old.total(), new.total()), strict=True))
            was, now = (share * seconds for share, seconds, _ in sides)
            error = math.sqrt(sum(seconds**2 * share * (1 - share) / max(1, count) for share, seconds, count in sides))
            if max(shares) >= LEAST_SHARE:
                causes.append(
                    Cause(
                        name=name, where=function.where, change=now - was, error=error, old_seconds=was, new_seconds=now
                    )
                )
        return sorted(causes, key=lambda cause: -abs(cause.change))[:MOST_CAUSES]


def profile_of(workload: Workload, conditions: Conditions, seconds: float) -> Profile:
    """Return the profile of a workload's one runner. Raise Failure if it cannot be timed."""
    (runner,), samples, spells = workload.blanks, Samples(workload), math.ceil(seconds / SPELL_SECONDS)
    for spell in range(spells):
        samples.add_spell(conditions, seconds / spells, math.inf if spell else workload.limit)
    if not (stacks := samples.stacks[runner]):
        raise NoSampler(f"no sample fell into the call of {runner.label}; give it more time, or a larger size")
    return Profile(
        workload=workload.title,
        seconds=samples.seconds[runner],
        samples=stacks.total(),
        functions=functions_of(stacks, samples.seconds[runner]),
        stacks=readable_stacks(stacks),
    )


def find_causes(
    times: Mapping[Workload, tuple[float, float]], conditions: Conditions, deadline: float
) -> dict[Workload, list[Cause]]:
    """Return the causes on each workload, given the seconds of OLD's and NEW's call.

    Each gets one short spell. Until the deadline, fresh processes add more wherever the first cause is still in doubt.
    """
    samples, causes = {workload: Samples(workload) for workload in times}, dict[Workload, list[Cause]]()
    waiting, seconds, spell_seconds = list(times), SHORT_SPELL_SECONDS, 0.0
    deadline = max(deadline, time.monotonic() + LEAST_SECONDS)
    while waiting:
        for workload in waiting:
            if workload in causes and time.monotonic() + spell_seconds > deadline:
                return causes
            start = time.monotonic()
            if workload in causes:
                samples[workload].quicken(*times[workload])
            try:
                samples[workload].add_spell(conditions, seconds)
            except Failure:
                # Its verdict stands, and is the place for any fault.
                del samples[workload]
                continue
            spell_seconds = time.monotonic() - start + SPELL_SECONDS - seconds
            if all(samples[workload].stacks.values()):
                causes[workload] = samples[workload].causes(*times[workload])
            else:
                causes[workload] = []
        waiting, seconds = [each for each in samples if not _is_known(causes[each])], SPELL_SECONDS
        conditions.renew_workers()
    return causes


def with_causes(
    ratios: Sequence[Ratio], workloads: Sequence[Workload], conditions: Conditions, deadline: float
) -> list[Ratio]:
    """Add the causes to each ratio that is a change, or else to the one that comes nearest."""
    timed = {workload: ratio for workload, ratio in zip(workloads, ratios, strict=True) if ratio.ratio}
    ordered = sorted(timed, key=lambda workload: timed[workload].weight, reverse=True)
    times = {}
    for workload in [each for each in ordered if timed[each].verdict in CHANGES] or ordered[:1]:
        old, new = (
            workload.results_per_call * (each or 0)
            for each in (timed[workload].old_seconds, timed[workload].new_seconds)
        )
        times[workload] = old, new
    causes = find_causes(times, conditions, deadline)
    return [replace(ratio, causes=causes.get(each, ())) for each, ratio in zip(workloads, ratios, strict=True)]


def _is_known(causes: Sequence[Cause]) -> bool:
    if len(causes) < 2:
        return bool(causes)
    first, second = causes[:2]
    has_lead = abs(first.change) - abs(second.change) > LEAD * math.hypot(first.error, second.error)
    return has_lead or first.error < SHARP * abs(first.change)


def loop(workload: Workload, conditions: Conditions, seconds: float, announce: Callable[[int], None]) -> int:
    """Only repeat the verified call for so many seconds. Announce the process's id first, and return the calls."""
    (runner,), calls = workload.blanks, 0

    def watch(_: object, draws: Mapping[Runner, Sequence[Any]]) -> None:
        nonlocal calls
        announce(runner.worker.pid)
        end = time.monotonic() + seconds
        # A library that the kernel has brought into this process is limited too.
        with threadpool_limits(1):
            # In portions, each within the time limit of a call.
            while (left := end - time.monotonic()) > 0:
                calls += runner.worker.ask("repeat", min(left, SPELL_SECONDS), draws[runner])

    watched(workload, conditions, watch, workload.limit)
    return calls


def python_profile(workload: Workload, conditions: Conditions) -> dict[Any, Any]:
    """Return cProfile's statistics of the call, as `pstats` reads them."""
    (runner,), statistics = workload.blanks, {}

    def watch(_: object, draws: Mapping[Runner, Sequence[Any]]) -> None:
        statistics.update(runner.worker.ask("python_profile", SHORT_SPELL_SECONDS, draws[runner]))

    watched(workload, conditions, watch)
    return statistics
