"""The series that track kernels and propagators, from a package or from files, and asv's classes for them."""

import math
import os
import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from ..harness.candidates.checkouts import Checkout, located
from ..harness.candidates.finding import Candidate, find_candidate
from ..harness.candidates.proof import call_in
from ..harness.candidates.python_files import PythonFile
from ..harness.history.chain import track
from ..harness.history.listing import Declared, summary_of
from ..harness.history.series import Key, Series, SteadyTime
from ..harness.timing.suite import Suite
from ..model.samples import FAMILIES, kind_of
from ..physics.inputs.job import build_case
from ..physics.propagators import PROPAGATORS
from ..registry.loading import benchmarks, cases
from ..registry.record import Benchmark
from ..registry.records import Propagator
from .operations import OperationSuite
from .operations.kernels import BenchmarkFile, benchmark_in
from .propagation import PROPAGATION_SUITE
from .self_energy import SIGMA_SUITE

RUN_CASES, RUN_SIZE, RUN_STEPS = ("hubbard", "methane"), 6, 60
# A longer call is skipped, since every commit may pay for it.
BUDGET, SIGMA_BUDGET = 0.5, 0.25
# Single calls of a few microseconds are too noisy to compare across commits. A general one is the cell of `bench`.
BATCH = {"diagonal": 1024, "symmetric": 32, "general": 1}
# A commit is built within this time too.
TIMEOUT = 4 * 3600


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
    """Return the series of a benchmark which is installed, or else lies in the file `source`."""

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
    """Return the series of propagators which are given by name or file, or else all lie in the file `source`."""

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


def kernels_of(file: BenchmarkFile) -> list[str]:
    """Return the kernels that a benchmark's file registers, and then each of their settings."""
    name = file.benchmark.name
    declared = summary_of(list(file.kernels.values()), {name: file.benchmark})
    return [*declared.kernels.get(name, []), *declared.settings.get(name, [])]


def operation_classes(declared: Declared, project: Path | None = None) -> dict[str, type]:
    """Return an asv class, by name, for each installed benchmark that has kernels among those declared."""
    classes: dict[str, type] = {}
    for name, sizes in declared.sizes.items():
        kernels = declared.kernels[name] + declared.settings[name]
        classes |= operation_class(operation_series(name, kernels, sizes, project=project))
    return classes


def operation_class(series: Series) -> dict[str, type]:
    # asv takes what follows a - for the index of the parameters.
    word = series.parameters[1][0].replace("-", "_")
    return {f"Benchmark_{word}": asv_class(f"operations.{word}", ("kernel", "benchmark", "N"), series)}


def propagator_class(series: Series) -> dict[str, type]:
    return {"Propagators": asv_class("propagation.Own", ("propagator", "case", "N_b"), series)} if series.keys else {}


def asv_class(name: str, parameter_names: tuple[str, ...], series: Series) -> type:
    def steady_time(folder: str, key: Key) -> SteadyTime:
        """Return a key's time. All classes here share one `setup_cache`, so each takes its times when first asked."""
        if not (path := Path(folder, f"{name}.pickle")).exists():
            path.write_bytes(pickle.dumps(track(series)))
        found: SteadyTime = pickle.loads(path.read_bytes())[key]
        return found

    class Tracked:
        params, param_names = series.parameters, parameter_names
        version, timeout = "1", TIMEOUT

        def setup_cache(self) -> str:
            """Return the working directory, which asv makes afresh for each commit."""
            return os.getcwd()

        def track_relative(self, folder: str, candidate: str, workload: str, size: int) -> Any:
            return steady_time(folder, (candidate, workload, size)).relative()

        def track_error(self, folder: str, candidate: str, workload: str, size: int) -> float:
            """Return the error of an approximate kernel, which can gain time by losing accuracy. Others give NaN."""
            time = steady_time(folder, (candidate, workload, size))
            return time.error() if time.entry.is_approximate and time.entry.status == "ok" else math.nan

    vars(Tracked.track_relative).update(benchmark_name=f"{name}.track_relative", unit="yardsticks")
    vars(Tracked.track_error).update(benchmark_name=f"{name}.track_error", unit="relative error")
    return Tracked
