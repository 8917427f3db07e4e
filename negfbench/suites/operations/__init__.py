"""Users' own operations. A public `Benchmark` says little, and `OperationSuite` gives it all the rest."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from statistics import fmean
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from ...arguments import positive_number, whole_numbers
from ...display import counted, duration
from ...errors import InputError, describe
from ...harness.candidates.checking import Check
from ...harness.candidates.checkouts import Checkout
from ...harness.candidates.finding import Candidate, find_candidates
from ...harness.candidates.scanning import given_labels, scanned
from ...harness.results.cells import SHARED_NOISE, UNVERIFIED, WIDEST_FACTOR, ratio_interval
from ...harness.results.rankings import KernelCell
from ...harness.timing.conditions import Conditions
from ...harness.timing.runner import Runner
from ...harness.timing.stopwatch import VERIFIED_CALLS
from ...harness.timing.suite import Plan, Request, Suite, Workload
from ...harness.timing.turns import Timing
from ...harness.workers.allocator import size_of
from ...harness.workers.launching import Interpreter
from ...harness.workers.messages import Failure, Parcel
from ...registry.loading import built_in_benchmarks
from ...registry.record import DEFAULT_BENCHMARK, Benchmark
from ..ranking import KernelWorkload, RankingSection
from .answers import DRAWS_OF_AN_ESTIMATE, FEW_DRAWS, REFERENCE_SECONDS, Answers, cost_at, kept_at_home, new_inputs
from .call import OperationCall
from .checks import operation_checks, reference_checks
from .judging import judged_error
from .kernels import REFERENCE, BenchmarkFile, OperationKernels

# What drawing may cost for one turn, unless a single draw takes longer, and for all turns of one set-up.
TURN_SECONDS, VISIT_SECONDS = 5e-3, 0.25
# Draws that take longer are kept for the next processes, which have not seen them.
SLOW_SECONDS = 0.01
# Kernels within this factor make equally many calls, and so have exactly the same draws.
ALIKE = 3

# Calls are uneven if their mean is this far above their lower quartile.
UNEVEN = 1.05


class NewInputs:
    """The draws at one size. No process gets one twice."""

    def __init__(self, answers: Answers, size: int, conditions: Conditions) -> None:
        self.answers, self.size, self.conditions = answers, size, conditions
        self._numbers, self._seconds_per_draw, self._spent = count(), math.inf, 0.0
        self._kept: list[Parcel] = []
        self._generation = self._position = self._made = 0
        self._varies = False

    def begin_visit(self) -> None:
        self._spent = 0.0
        if self._generation != self.conditions.generation:
            self._generation, self._position = self.conditions.generation, 0

    def is_spent(self) -> bool:
        return self._spent > VISIT_SECONDS

    def for_turn(self, runners: Sequence[Runner], seconds: float) -> dict[Runner, list[Parcel]]:
        cost = cost_at(self.answers.benchmark.name, self.size)
        affordable = max(TURN_SECONDS, seconds) / self._seconds_per_draw
        wanted = {each: max(1, int(min(seconds / (each.forecast.seconds(cost) or 1), affordable))) for each in runners}
        calls = {each: max(n for n in wanted.values() if n <= ALIKE * own) for each, own in wanted.items()}
        draws = self._next(max(calls.values()))
        return {runner: draws[: calls[runner]] for runner in runners}

    def _next(self, wanted: int) -> list[Parcel]:
        if kept := self._kept[self._position : self._position + wanted]:
            self._position += len(kept)
            return kept
        start = time.perf_counter()
        draws = self.answers.ask(new_inputs, self.size, self.answers.seed, next(self._numbers), wanted)
        self._spent += (seconds := time.perf_counter() - start)
        self._seconds_per_draw = min(self._seconds_per_draw, seconds / wanted)
        self._made += wanted
        if self._seconds_per_draw > SLOW_SECONDS and self.conditions.may_keep(sum(each.nbytes for each in draws)):
            self._kept += draws
            self._position = len(self._kept)
        self._say_what_was_done(draws[0])
        return draws

    def _say_what_was_done(self, draw: Parcel) -> None:
        name, first = self.answers.benchmark.name, self.answers.at(self.size).first.inputs
        self._varies = (
            self._varies or draw.data != first.data or not all(map(np.array_equal, draw.buffers, first.buffers))
        )
        notes, key = self.conditions.notes, (name, self.size)
        if not self._varies:
            notes[key] = (
                f"Every draw of {name} at N = {self.size} is the same, which favours a kernel that remembers or that "
                "branches; draw the inputs from `rng`."
            )
        elif self._seconds_per_draw > SLOW_SECONDS:
            notes[key] = (
                f"A draw of {name} at N = {self.size} takes {duration(self._seconds_per_draw).text}, so its times are "
                f"from only {counted(self._made, 'draw')}, of which no process had one twice."
            )
        else:
            notes.pop(key, None)


@dataclass(frozen=True, kw_only=True)
class OperationCell(KernelCell):
    """A cell whose samples are seconds per call, each the mean over the draws of one process."""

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
        affordable = max(2, int(REFERENCE_SECONDS / (timing.mean().seconds + timing.facts.get("transfer_seconds", 0))))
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
        """Return the width of the narrowest output over a double's. A register holds twice as many singles."""
        return min([1.0, *(each.real.itemsize / 8 for each in self.answers.at(self.size).expected)])

    def streamed_bytes(self) -> int:
        answer = self.answers.at(self.size)
        return answer.first.inputs.nbytes + size_of(answer.expected)

    def fields(self, runner: Runner, timing: Timing, earlier: KernelCell | None) -> dict[str, Any]:
        timing.facts["flops"] = timing.facts["flops"] or self.fewest_flops()
        calls = np.concatenate([turn.calls for turn in timing.turns])
        is_uneven = bool(calls.mean() > UNEVEN * np.quantile(calls, 0.25)) or getattr(earlier, "is_uneven", False)
        return super().fields(runner, timing, earlier) | {"is_uneven": is_uneven}


class OperationSection(RankingSection):
    name = "operations"
    cell = OperationCell
    position = 10
    history = MappingProxyType({"operations.*.track_relative": "benchmarks"})

    def reads(self, entry: Mapping[str, Any]) -> bool:
        return bool(entry.get("benchmark", DEFAULT_BENCHMARK) != DEFAULT_BENCHMARK)


@dataclass(frozen=True, kw_only=True)
class OperationSuite(Suite):
    role: OperationKernels

    @classmethod
    def of(cls, benchmark: Benchmark, file: BenchmarkFile | None = None) -> Self:
        if benchmark.name in [each.name for each in built_in_benchmarks]:
            raise InputError(f"the benchmark name {benchmark.name!r} is negfbench's own; rename it")
        return cls(name=benchmark.name, summary=benchmark.summary, role=OperationKernels(benchmark, file))

    @property
    def checkout(self) -> Checkout | None:
        return self.role.file.checkout if self.role.file else None

    def plan(self, request: Request) -> Plan:
        benchmark, choices, file = self.role.record, request.choices, self.role.file
        given = choices.get("kernels")
        if given is None and not request.sides:
            # An estimate is of no use at a sample count that nobody chose.
            given = [name for name, kernel in self.role.declared().items() if not kernel.stochastic]
            given = given if self.role.declared() else [REFERENCE]
        candidates = request.sides or scanned(given, self.role, request.scan)
        sizes = whole_numbers("a size", choices.get("sizes", benchmark.sizes))
        if not (candidates and sizes):
            raise InputError(f"there is no kernel to measure, or no size, for {self.name}")

        def workloads(conditions: Conditions) -> list[list[Workload]]:
            runners = conditions.runners(candidates)
            answers = conditions.once(
                (id(self), request.seed), lambda: Answers(benchmark, request.seed, conditions, self.checkout)
            )
            return [[OperationWorkload(runners, answers, size, conditions)] for size in sizes]

        return Plan(
            candidates=candidates,
            workloads=workloads,
            settings={"kernels": given_labels(candidates)},
            has_chosen_sizes=True,
            builds={f"benchmark {self.name}": file.provenance} if file else {},
        )

    def checks(self, candidate: Candidate) -> list[Check]:
        benchmark = self.role.record
        if (candidate.checkout and candidate.checkout.place) != (self.checkout and self.checkout.place):
            benchmark = kept_at_home(benchmark, self.checkout.interpreter if self.checkout else Interpreter.here())
        return operation_checks(benchmark, candidate.record, is_thorough=not candidate.is_bundled)

    def own_checks(self) -> list[Check]:
        return reference_checks(self.role.record)

    def candidates(self) -> list[Candidate]:
        """Return the benchmark's kernels. The reference is timed unasked only where there is no kernel yet."""
        return find_candidates(list(self.role.declared()) or [REFERENCE], self.role)

    def typical_choices(self, choices: Mapping[str, Any], candidate: Candidate) -> dict[str, Any]:
        return {"sizes": self.role.record.sizes[-1:]}

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        sizes = self.role.record.sizes
        return [(name, {"sizes": [sizes[0], sizes[-1]], "budget": 0.1}) for name in self.role.declared()]
