"""Kernels side by side, with their set-up and memory."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from ...harness.conditions import Conditions
from ...harness.limits import seconds_to_stream
from ...harness.runner import Runner
from ...harness.turns import Timing, ask_all
from ...harness.workload import Workload
from ...results.rankings import KernelCell


class KernelWorkload(Workload):
    def __init__(self, blanks: Mapping[Runner, KernelCell], conditions: Conditions) -> None:
        self.blanks, self.conditions, self.limit = blanks, conditions, conditions.call_limit

    @abstractmethod
    def fewest_flops(self) -> float | None:
        """For one exact result, if that is known."""

    @abstractmethod
    def streamed_bytes(self) -> int:
        """Those of a call's inputs and result. What is fixed does not count, since a kernel may pack it."""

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
            limit = max(flops / limits["gemm_flops_per_second"], streaming)
            facts = facts | {"limit_seconds": limit, "streaming_seconds": streaming}
        return facts | {"compile_seconds": max(timing.compile_seconds, facts["compile_seconds"])}
