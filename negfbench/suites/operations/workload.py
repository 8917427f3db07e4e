"""Kernels side by side on one size of a user's benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...arguments import positive_number
from ...errors import describe
from ...harness.conditions import Conditions
from ...harness.failure import Failure
from ...harness.runner import Runner
from ...harness.turns import Timing
from ...results.cells import UNVERIFIED
from ...results.rankings import KernelCell
from ..ranking.workload import KernelWorkload
from .answers import Answers
from .call import OperationCall


@dataclass(frozen=True, kw_only=True)
class OperationCell(KernelCell):
    """Its samples are seconds per call."""

    size_name = "N"
    format_version = 2


class OperationWorkload(KernelWorkload):
    def __init__(self, runners: Sequence[Runner], answers: Answers, size: int, conditions: Conditions) -> None:
        self.answers, self.benchmark, self.size = answers, answers.benchmark, size
        place: dict[str, Any] = {"benchmark": self.benchmark.name, "size": size}
        blanks = {runner: OperationCell(kernel=runner.label, status="ok", **place) for runner in runners}
        super().__init__(blanks, conditions)
        self._judged: set[Runner] = set()

    def call(self, runner: Runner) -> OperationCall:
        answer = self.answers.at(self.size)
        call = OperationCall(self.benchmark.name, self.benchmark.tolerance, answer, list(self.answers.below(self.size)))
        if getattr(runner.candidate.record, "stochastic", False) and runner not in self._judged:
            runner.worker.call(call.judge_estimates, self.conditions.timeout / 2, runner.candidate.for_worker())
            self._judged.add(runner)
        return call

    def fewest_flops(self) -> float | None:
        return self._flops

    @cached_property
    def _flops(self) -> float | None:
        if not self.benchmark.flops:
            return None
        try:
            return positive_number("it", self.benchmark.flops(self.size))
        except Exception as error:
            cause = f"the function `flops` of {self.benchmark.name} fails at N = {self.size}: {describe(error)}"
            raise Failure("error", cause, UNVERIFIED) from None

    def streamed_bytes(self) -> int:
        answer = self.answers.at(self.size)
        return sum(getattr(each, "nbytes", 0) for each in (*answer.inputs, *answer.expected))

    def fields(self, runner: Runner, timing: Timing, earlier: KernelCell | None) -> dict[str, Any]:
        timing.facts["flops"] = timing.facts["flops"] or self.fewest_flops()
        return super().fields(runner, timing, earlier)
