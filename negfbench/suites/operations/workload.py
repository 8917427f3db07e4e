"""Kernels side by side on one size of a user's benchmark."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np

from ...arguments import positive_number
from ...errors import describe
from ...harness.conditions import Conditions
from ...harness.failure import Failure
from ...harness.kernel_stopwatch import VERIFIED_CALLS
from ...harness.memory import size_of
from ...harness.runner import Runner
from ...harness.turns import Timing
from ...results.cells import SHARED_NOISE, UNVERIFIED
from ...results.rankings import KernelCell
from ...results.statistics import WIDEST_FACTOR, ratio_interval
from ..ranking.workload import KernelWorkload
from .answers import DRAWS_OF_AN_ESTIMATE, FEW_DRAWS, REFERENCE_SECONDS, Answers
from .call import OperationCall
from .draws import NewInputs
from .judging import judged_error

# Calls are uneven if their mean is this far above their lower quartile.
UNEVEN = 1.05


@dataclass(frozen=True, kw_only=True)
class OperationCell(KernelCell):
    """Its samples are seconds per call, each the mean over the draws of one process."""

    is_uneven: bool = False
    """Whether its calls differ so much from one another that its time is the mean over all processes."""

    size_name = "N"

    @property
    def seconds(self) -> float:
        return fmean(self.samples) if self.is_uneven else super().seconds

    @property
    def interval(self) -> tuple[float, float]:
        if not self.is_uneven or len(self.samples) < 2:
            return super().interval
        # Another sweep has as much noise again.
        reach = min(ratio_interval(self.samples, 0.95)[1] ** math.sqrt(2), WIDEST_FACTOR) * (1 + SHARED_NOISE)
        return self.seconds / reach, self.seconds * reach


class OperationWorkload(KernelWorkload):
    has_draws = True

    def __init__(self, runners: Sequence[Runner], answers: Answers, size: int, conditions: Conditions) -> None:
        self.answers, self.benchmark, self.size = answers, answers.benchmark, size
        place: dict[str, Any] = {"benchmark": self.benchmark.name, "size": size}
        blanks = {runner: OperationCell(kernel=runner.label, status="ok", **place) for runner in runners}
        super().__init__(blanks, conditions)
        self._judged: set[Runner] = set()
        self._new_inputs = NewInputs(answers, size, conditions)

    def draws(self) -> NewInputs:
        self._new_inputs.begin_visit()
        return self._new_inputs

    def verify(self, runner: Runner, timing: Timing) -> None:
        if self.benchmark.error and not getattr(runner.candidate.record, "stochastic", False):
            answer, result = self.answers.at(self.size), runner.worker.ask("last_result")
            timing.facts["error"] = self.answers.ask(
                judged_error, answer, [answer.first], [result], runner.worker.ask("allowed_error")
            )
        super().verify(runner, timing)

    def verify_further(self, runner: Runner, timing: Timing) -> float:
        if getattr(runner.candidate.record, "stochastic", False):
            return 0.0
        draws = self.answers.known_draws(self.size, FEW_DRAWS if runner.candidate.is_tested else VERIFIED_CALLS)
        portions = self.further_calls(runner, timing)
        # Each draw gets a call, for as long as the kernel is no slower than the reference was allowed to be.
        affordable = max(2, int(REFERENCE_SECONDS / timing.mean().seconds))
        portions += [1] * (min(len(draws), affordable) - sum(portions))
        draws = draws[: sum(portions)]
        runner.worker.ask("begin_recording", draws)
        results = [result for calls in portions for result in runner.worker.ask("record", calls)]
        return self.answers.ask(
            judged_error, self.answers.at(self.size), draws, results, runner.worker.ask("allowed_error")
        )

    def call(self, runner: Runner) -> OperationCall:
        answer = self.answers.at(self.size)
        call = OperationCall(self.benchmark.name, self.benchmark.tolerance, answer, list(self.answers.below(self.size)))
        if getattr(runner.candidate.record, "stochastic", False) and runner not in self._judged:
            draws = self.answers.known_draws(self.size, DRAWS_OF_AN_ESTIMATE)
            runner.worker.call(call.judge_estimates, draws, self.conditions.timeout / 2, runner.candidate.for_worker())
            self._judged.add(runner)
        return call

    def fewest_flops(self) -> float | None:
        return self._flops

    @cached_property
    def _flops(self) -> float | None:
        if not self.benchmark.flops:
            return None
        try:
            flops = positive_number("it", self.benchmark.flops(self.size))
        except Exception as error:
            cause = f"the function `flops` of {self.benchmark.name} fails at N = {self.size}: {describe(error)}"
            raise Failure("error", cause, UNVERIFIED) from None
        return flops

    def share_of_double(self) -> float:
        """A register holds twice as many numbers of single precision."""
        return min([1.0, *(each.real.itemsize / 8 for each in self.answers.at(self.size).expected)])

    def streamed_bytes(self) -> int:
        answer = self.answers.at(self.size)
        return answer.first.inputs.nbytes + size_of(answer.expected)

    def fields(self, runner: Runner, timing: Timing, earlier: KernelCell | None) -> dict[str, Any]:
        timing.facts["flops"] = timing.facts["flops"] or self.fewest_flops()
        calls = np.concatenate([turn.calls for turn in timing.turns])
        is_uneven = bool(calls.mean() > UNEVEN * np.quantile(calls, 0.25)) or getattr(earlier, "is_uneven", False)
        return super().fields(runner, timing, earlier) | {"is_uneven": is_uneven}
