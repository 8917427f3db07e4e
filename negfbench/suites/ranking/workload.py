"""Kernels side by side, with their set-up and memory."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from ...harness.conditions import Conditions
from ...harness.failure import Failure
from ...harness.kernel_stopwatch import calls_to_verify
from ...harness.limits import seconds_to_stream
from ...harness.quiet_core import QuietCore
from ...harness.runner import Runner
from ...harness.turns import Sampling, Timing, ask_all
from ...harness.workload import Workload
from ...results.rankings import KernelCell
from .peak import read_peak

PORTION_SECONDS = 0.05


class KernelWorkload(Workload):
    def __init__(self, blanks: Mapping[Runner, KernelCell], conditions: Conditions) -> None:
        self.blanks, self.conditions, self.limit = blanks, conditions, conditions.call_limit

    def time(
        self, runners: Sequence[Runner], sampling: Sampling, core: QuietCore, limit: float
    ) -> dict[Runner, Timing]:
        timings = super().time(runners, sampling, core, limit)
        if self.conditions.limits and any(timing.samples for timing in timings.values()):
            # A fault of the benchmark's `flops` is reported with its cells.
            with suppress(Failure), core.in_use():
                if self.fewest_flops():
                    self._read_peak(core)
        return timings

    def _read_peak(self, core: QuietCore) -> None:
        """On the core that the cells have just had, so that none of them has seen a better moment than the limit."""
        self.conditions.gauge.start()
        core.seat(self.conditions.gauge)
        rate, reading = self.conditions.gauge.call(read_peak)
        self.conditions.best_rate = max(self.conditions.best_rate, (self.conditions.threads * rate, reading))

    def verify(self, runner: Runner, timing: Timing) -> None:
        """Once for each cell, verify far more calls than each process does."""
        if self.title not in runner.verified:
            runner.verified[self.title] = self.verify_further(runner, timing)
        timing.facts["error"] = max(timing.facts["error"], runner.verified[self.title])

    @abstractmethod
    def verify_further(self, runner: Runner, timing: Timing) -> float:
        """Return the largest error that is to be shown, or raise Failure."""

    def further_calls(self, runner: Runner, timing: Timing) -> list[int]:
        """Return how many calls to verify, in portions that keep within the time limit."""
        candidate, seconds = runner.candidate, timing.mean().seconds
        is_spared = candidate.is_tested or getattr(candidate.record, "stochastic", False)
        calls = 0 if is_spared else calls_to_verify(seconds)
        portion = max(1, int(PORTION_SECONDS / seconds))
        return [min(portion, calls - start) for start in range(0, calls, portion)]

    @abstractmethod
    def fewest_flops(self) -> float | None:
        """For one exact result, if that is known."""

    @abstractmethod
    def streamed_bytes(self) -> int:
        """Those of a call's inputs and result. What is fixed does not count, since a kernel may pack it."""

    def share_of_double(self) -> float:
        """Return the width of its numbers over that of the doubles for which the machine's rate is read."""
        return 1.0

    def add_facts(self, timings: Mapping[Runner, Timing]) -> None:
        if self.conditions.with_memory:
            for runner, memory in ask_all(timings, "memory").items():
                timings[runner].facts |= memory

    def fields(self, runner: Runner, timing: Timing, earlier: KernelCell | None) -> dict[str, Any]:
        facts, limits = timing.facts, self.conditions.limits
        if earlier:
            setup = min(facts["setup_seconds"], earlier.setup_seconds or facts["setup_seconds"])
            return {"error": max(facts["error"], earlier.error or 0), "setup_seconds": setup}
        flops = None if facts["approximate"] or not limits else self.fewest_flops()
        if flops:
            streaming = (seconds_to_stream(self.streamed_bytes(), limits) or 0.0) / self.results_per_call
            limit = max(self.share_of_double() * flops / limits["gemm_flops_per_second"], streaming)
            facts = facts | {"limit_seconds": limit, "streaming_seconds": streaming}
        return facts | {"compile_seconds": max(timing.compile_seconds, facts["compile_seconds"])}
