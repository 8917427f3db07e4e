"""The series that track kernels and propagators, from a package or from files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from ..harness.candidates import Candidate, find_candidate
from ..harness.checkouts import Checkout, located
from ..harness.proof import call_in
from ..harness.python_files import PythonFile
from ..harness.suite import Suite
from ..inputs.named_cases import build_case
from ..model.samples import FAMILIES, kind_of
from ..propagating.choosing import PROPAGATORS
from ..registry.benchmark import Benchmark
from ..registry.listings import benchmarks, cases
from ..registry.records import Propagator
from ..suites.operations import OperationSuite
from ..suites.operations.kernels import benchmark_in
from ..suites.propagation import PROPAGATION_SUITE
from ..suites.self_energy import SIGMA_SUITE
from .series import Key, Series

RUN_CASES, RUN_SIZE, RUN_STEPS = ("hubbard", "methane"), 6, 60
# A longer call is skipped, since every commit may pay for it.
BUDGET, SIGMA_BUDGET = 0.5, 0.25
# Single calls of a few microseconds are too noisy to compare across commits. A general one is the cell of `bench`.
BATCH = {"diagonal": 1024, "symmetric": 32, "general": 1}


def sigma_series(kernels: Iterable[str], interactions: Sequence[str], sizes: Sequence[int], **more: Any) -> Series:
    def choices(key: Key) -> dict[str, Any] | None:
        _, label, size = key
        if label not in (*FAMILIES, *cases()):
            return None
        kind = kind_of(label) if label in FAMILIES else build_case(cases()[label], size).system.kernel_interaction.kind
        return {"interactions": [label], "sizes": [size], "batches": [BATCH[kind]]}

    parameters = list(kernels), list(interactions), sorted(sizes)
    return Series(
        name="kernels", parameters=parameters, suite=SIGMA_SUITE, choices=choices, budget=SIGMA_BUDGET, **more
    )


def operation_series(
    benchmark: str, kernels: Iterable[str], sizes: Sequence[int], source: Path | None = None, **more: Any
) -> Series:
    """Return that of a benchmark which is installed, or else lies in the file `source`."""

    def suite(checkout: Checkout | None) -> Suite | None:
        if source and checkout and not checkout.file(located(source)):
            return None
        if source:
            return OperationSuite.of((file := benchmark_in(source, checkout)).benchmark, file)
        if not (theirs := benchmarks().get(benchmark)):
            return None
        # The record may be another revision's.
        return OperationSuite.of(Benchmark(**{each.name: getattr(theirs, each.name) for each in fields(theirs)}))

    def choices(key: Key) -> dict[str, Any]:
        return {"sizes": [key[2]]}

    parameters = list(kernels), [benchmark], list(sizes)
    return Series(name="operations", parameters=parameters, suite=suite, choices=choices, budget=BUDGET, **more)


def propagator_series(names: Iterable[str], source: Path | None = None, **more: Any) -> Series:
    """Return that of propagators which are given by name or file, or else all lie in the file `source`."""

    def choices(key: Key) -> Mapping[str, Any]:
        return {"case": key[1], "sizes": [RUN_SIZE], "steps": [RUN_STEPS]}

    more |= {"name": "propagation", "parameters": (list(names), list(RUN_CASES), [RUN_SIZE]), "choices": choices}
    more |= {"suite": PROPAGATION_SUITE, "budget": BUDGET, "has_runs": True, "is_checked": True}
    return _PropagatorsOfFile(source=source, **more) if source else Series(**more)


@dataclass(kw_only=True)
class _PropagatorsOfFile(Series):
    source: Path

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        if not (path := checkout.file(located(self.source)) if checkout else self.source):
            return None
        records, loaded = call_in(checkout, _propagators_in, path) if checkout else (_propagators_in(path), set())
        found = [find_candidate(each, PROPAGATORS) for each in records if each.name == key[0]]
        return replace(found[0], loaded=frozenset(loaded)) if found else None


def _propagators_in(path: Path) -> list[Propagator]:
    return PythonFile.read(path).records("propagator")
