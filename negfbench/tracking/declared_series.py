"""The series of a user's own benchmarks and propagators, from a package or from a file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..checks.for_propagators import propagator_checks
from ..harness.candidates import Candidate, find_candidate, timed_package
from ..harness.conditions import Conditions
from ..harness.python_files import PythonFile
from ..harness.revisions import file_at, is_in_git
from ..harness.runner import Runner
from ..harness.workload import Workload
from ..propagating.choosing import PROPAGATORS
from ..registry.benchmark import Benchmark
from ..registry.listings import cases, propagators
from ..registry.record import kernel_role
from ..suites.operations.answers import Answers
from ..suites.operations.kernels import OperationKernels, benchmark_in
from ..suites.operations.workload import OperationWorkload
from ..suites.propagation.studies import single_runs
from .asv_run import asvs_commit
from .series import Key, Series, if_present

RUN_CASES, RUN_SIZE, RUN_STEPS = ("hubbard", "methane"), 6, 60
# A longer call is skipped, since every commit may pay for it.
BUDGET = 0.5


class InstalledKernels(Series):
    """Of one benchmark. Both commits of a pair get the inputs and the reference of asv's commit."""

    name, budget = "operations", BUDGET

    def __init__(self, benchmark: str, kernels: Sequence[str], sizes: Sequence[int], project: Path | None) -> None:
        super().__init__(list(kernels), [benchmark], list(sizes))
        self.benchmark, self.role, self.project = benchmark, kernel_role(benchmark), project
        self._answers: Answers | None = None

    def record(self) -> Benchmark:
        # The record may be another revision's.
        theirs, fields = (
            timed_package().benchmarks()[self.benchmark],
            ("fixed", "inputs", "reference", "sizes", "tolerance"),
        )
        return Benchmark(name=theirs.name, **{field: getattr(theirs, field) for field in fields})

    def candidate(self, key: Key, commit: str | None) -> Candidate | None:
        nb = timed_package()
        is_known = hasattr(nb, "benchmarks") and self.benchmark in nb.benchmarks()
        return if_present(key[0], nb.kernels(self.benchmark)) if is_known else None

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> Workload:
        self._answers = self._answers or Answers(self.record(), 0, conditions)
        return OperationWorkload(runners, self._answers, key[2], conditions)


class KernelsInFiles(InstalledKernels):
    is_in_package = False

    def __init__(self, path: Path, benchmark: Benchmark, kernels: Mapping[str, str | Path]) -> None:
        """`kernels` are, by label, names in the benchmark's file or files of their own."""
        super().__init__(benchmark.name, list(kernels), benchmark.sizes, project=None)
        self.path, self.kernels = path, kernels

    def record(self) -> Benchmark:
        role = _role_at(self.path, asvs_commit())
        assert role
        return role.record

    def candidate(self, key: Key, commit: str | None) -> Candidate | None:
        if not (role := _role_at(self.path, commit)):
            return None
        kernel = self.kernels[key[0]]
        given = _at(kernel, commit) if isinstance(kernel, Path) else if_present(kernel, role.known()) and kernel
        return replace(find_candidate(given, role), label=key[0]) if given else None


class Propagators(Series):
    """Those of an installed package, or of a file."""

    name, role, budget, has_runs = "propagation", "propagator", BUDGET, True
    checks = staticmethod(propagator_checks)

    def __init__(self, names: Sequence[str], source: Path) -> None:
        super().__init__(list(names), list(RUN_CASES), [RUN_SIZE])
        self.source, self.is_in_package = source, source.is_dir()
        self.project = source if self.is_in_package else None

    def candidate(self, key: Key, commit: str | None) -> Candidate | None:
        if self.is_in_package:
            return find_candidate(key[0], PROPAGATORS) if key[0] in propagators() else None
        earlier = _at(self.source, commit)
        records = PythonFile.read(earlier).records("propagator") if earlier else []
        return next((find_candidate(each, PROPAGATORS) for each in records if each.name == key[0]), None)

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> Workload:
        return single_runs(runners, cases()[key[1]], [RUN_STEPS], [RUN_SIZE], conditions)[0]


@cache
def _role_at(path: Path, commit: str | None) -> OperationKernels | None:
    earlier = _at(path, commit)
    return OperationKernels(*benchmark_in(earlier)) if earlier else None


def _at(path: Path, commit: str | None) -> Path | None:
    """None if the commit lacks the file. No commit is the working tree."""
    if commit is None:
        return path
    return file_at(path, commit) if is_in_git(path, commit) else None
