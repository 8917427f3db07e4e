"""Users' own operations. A public `Benchmark` says little, and `OperationSuite` gives it all the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

from ...arguments import whole_numbers
from ...errors import InputError
from ...harness.candidates import Candidate, find_candidates
from ...harness.checking import Check
from ...harness.checkouts import Checkout
from ...harness.conditions import Conditions
from ...harness.launching import Interpreter
from ...harness.suite import Plan, Request, Suite
from ...harness.workload import Workload
from ...registry.benchmark import Benchmark
from ...registry.loading import built_in_benchmarks
from ...registry.record import DEFAULT_BENCHMARK
from ..ranking.section import RankingSection
from .answers import Answers, kept_at_home
from .checks import operation_checks, reference_checks
from .kernels import REFERENCE, BenchmarkFile, OperationKernels
from .workload import OperationCell, OperationWorkload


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
        if request.sides or "kernels" in choices:
            candidates = request.sides or find_candidates(choices["kernels"], self.role)
        else:
            # An estimate is of no use at a sample count that nobody chose.
            candidates = [each for each in self.candidates() if not each.record.stochastic]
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
            settings={"kernels": [each.label for each in candidates]},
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
        """The reference is timed unasked only where there is no kernel yet."""
        return find_candidates(list(self.role.declared()) or [REFERENCE], self.role)

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        sizes = self.role.record.sizes
        return [(name, {"sizes": [sizes[0], sizes[-1]], "budget": 0.1}) for name in self.role.declared()]
