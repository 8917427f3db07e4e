"""The series of a user's own benchmarks, kernels and propagators, from a package or from files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..checks.for_propagators import propagator_checks
from ..harness.candidates import Candidate, Role, find_candidate, names_a_file, spelling, timed_package
from ..harness.checkouts import Checkout, located
from ..harness.conditions import Conditions
from ..harness.proof import call_in
from ..harness.python_files import PythonFile
from ..harness.runner import Runner
from ..harness.workload import Workload
from ..propagating.choosing import PROPAGATORS
from ..registry.benchmark import Benchmark
from ..registry.listings import cases, propagators
from ..registry.loading import registry
from ..registry.record import kernel_role
from ..registry.records import Propagator
from ..suites.operations.answers import Answers
from ..suites.operations.kernels import OperationKernels, benchmark_in
from ..suites.operations.workload import OperationWorkload
from ..suites.propagation.studies import single_runs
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
        theirs = timed_package().benchmarks()[self.benchmark]
        fields = {
            name: getattr(theirs, name) for name in ("name", "fixed", "inputs", "reference", "sizes", "tolerance")
        }
        return Benchmark(**fields, error=getattr(theirs, "error", None))

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        nb = timed_package()
        is_known = hasattr(nb, "benchmarks") and self.benchmark in nb.benchmarks()
        return if_present(key[0], nb.kernels(self.benchmark)) if is_known else None

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> Workload:
        self._answers = self._answers or Answers(self.record(), 0, conditions)
        return OperationWorkload(runners, self._answers, key[2], conditions)


class KernelsInFiles(Series):
    """Kernels of one benchmark, each given as on the command line. `source` is the benchmark's file, if it has one."""

    name, budget, is_in_package = "operations", BUDGET, False

    def __init__(
        self, benchmark: str, kernels: Mapping[str, str], sizes: Sequence[int], source: Path | None, project: Path
    ) -> None:
        super().__init__(list(kernels), [benchmark], list(sizes))
        self.benchmark, self.kernels, self.source, self.project = benchmark, kernels, source, project
        self._roles: dict[Checkout | None, OperationKernels] = {}
        self._answers: Answers | None = None

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        if self.source and checkout and not checkout.file(located(self.source)):
            return None
        if checkout not in self._roles:
            file = benchmark_in(self.source, checkout) if self.source else None
            self._roles[checkout] = OperationKernels(
                file.benchmark if file else registry().find("benchmark", self.benchmark), file
            )
        return candidate_in(checkout, key[0], self.kernels[key[0]], self._roles[checkout])

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> Workload:
        role = runners[-1].candidate.role
        self._answers = self._answers or Answers(role.record, 0, conditions, role.file and role.file.checkout)
        return OperationWorkload(runners, self._answers, key[2], conditions)


class Propagators(Series):
    """Those of the installed package in a folder."""

    name, role, budget, has_runs = "propagation", "propagator", BUDGET, True
    checks = staticmethod(propagator_checks)

    def __init__(self, names: Iterable[str], project: Path) -> None:
        super().__init__(list(names), list(RUN_CASES), [RUN_SIZE])
        self.project = project

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        return find_candidate(key[0], PROPAGATORS) if key[0] in propagators() else None

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> Workload:
        return single_runs(runners, cases()[key[1]], [RUN_STEPS], [RUN_SIZE], conditions)[0]


class PropagatorsOfFile(Propagators):
    """All that one file registers."""

    is_in_package = False

    def __init__(self, names: Sequence[str], source: Path) -> None:
        super().__init__(names, source.parent)
        self.source = source

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        if not (path := checkout.file(located(self.source)) if checkout else self.source):
            return None
        records, loaded = call_in(checkout, _propagators_in, path) if checkout else (_propagators_in(path), set())
        found = [find_candidate(each, PROPAGATORS) for each in records if each.name == key[0]]
        return replace(found[0], loaded=frozenset(loaded)) if found else None


def _propagators_in(path: Path) -> list[Propagator]:
    return PythonFile.read(path).records("propagator")


def candidate_in(checkout: Checkout | None, label: str, text: str, role: Role) -> Candidate | None:
    """Return the candidate that a name or a file stands for in this checkout, or None if it lacks that."""
    plugin = spelling(text, role).plugin
    if names_a_file(plugin, role):
        is_there = not checkout or bool(checkout.file(located(Path(plugin))))
    else:
        is_there = bool(if_present(text, role.known()))
    return replace(find_candidate(text, role, checkout=checkout), label=label) if is_there else None
