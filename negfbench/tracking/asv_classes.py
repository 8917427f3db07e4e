"""asv's classes for whatever a package or a file declares, so that nobody lists its names twice."""

import math
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from ..checks.for_propagators import propagator_checks
from ..errors import InputError
from ..harness.candidates import Candidate, find_candidate, timed_package
from ..harness.conditions import Conditions
from ..harness.python_files import PythonFile, is_python
from ..harness.revisions import file_at, is_in_git
from ..harness.workload import Workload
from ..propagating.choosing import PROPAGATORS
from ..registry.benchmark import Benchmark
from ..registry.listings import cases, propagators
from ..results.cells import Cell
from ..suites.operations.answers import Answers
from ..suites.operations.kernels import OperationKernels, benchmark_in
from ..suites.operations.workload import OperationWorkload
from ..suites.propagation.studies import single_runs
from ..suites.propagation.workload import RunCell
from .listing import Declared, declared_in, summary_of
from .steady import SteadyTime, if_present, run_passes

RUN_CASES, RUN_SIZE, RUN_STEPS = ("hubbard", "methane"), 6, 60
TIMEOUT = 1800
# A longer call is skipped, since every commit pays for it.
BUDGET = 0.5

Key = tuple[str, str, int]
"""Candidate, benchmark or case, and size."""
Timer = Callable[[Conditions], dict[Key, Cell]]


def asv_suites(source: str | PathLike[str], *kernel_files: str | PathLike[str]) -> dict[str, type]:
    """asv's classes, by name, for the benchmarks and propagators of a package or of one Python file.

    `source` is the folder of the package's pyproject.toml, or the .py file. With a file, `kernel_files` are further
    kernels of its benchmark. Files are timed as git has them at asv's commit, and a package as asv has installed it.
    Every timed result is verified. A module in asv's benchmark folder needs only:

        globals().update(asv_suites(Path(__file__).parents[1] / "hartree.py"))
    """
    source, others = Path(source).absolute(), [Path(each).absolute() for each in kernel_files]
    if (source / "pyproject.toml").is_file() and not others:
        declared = declared_in([source])
        return operation_classes(declared) | _propagator_class(declared.propagators, _installed_propagator)
    if not is_python(source):
        raise InputError(f"{source} is no .py file, nor the folder of a package; kernel files go with a file")
    file = PythonFile.read(source)
    names = [each.name for each in file.records("propagator")]
    classes = _propagator_class(names, partial(_propagator_in, source))
    if file.records("benchmark") or not names:
        benchmark, _ = benchmark_in(source)
        declared = summary_of(file.records("kernel"), {benchmark.name: benchmark})
        labels = [*declared.kernels.get(benchmark.name, []), *declared.settings.get(benchmark.name, [])]
        kernels: dict[str, str | Path] = {label: label for label in labels} | {path.name: path for path in others}
        timer = partial(_time_file, source, kernels, benchmark.sizes)
        classes |= _operation_class(benchmark.name, list(kernels), benchmark.sizes, timer)
    return classes


def operation_classes(declared: Declared) -> dict[str, type]:
    """One for each installed benchmark that has kernels among these."""
    classes: dict[str, type] = {}
    for name, sizes in declared.sizes.items():
        kernels = declared.kernels[name] + declared.settings[name]
        classes |= _operation_class(name, kernels, sizes, partial(_time_installed, name, kernels, sizes))
    return classes


def _operation_class(name: str, kernels: Sequence[str], sizes: Sequence[int], timer: Timer) -> dict[str, type]:
    # asv takes what follows a - for the index of the parameters.
    word, params = name.replace("-", "_"), (list(kernels), [name], list(sizes))
    return {f"Benchmark_{word}": _asv_class(f"operations.{word}", params, ("kernel", "benchmark", "N"), timer)}


def _propagator_class(names: Sequence[str], find: Callable[[str], Candidate | None]) -> dict[str, type]:
    def timer(conditions: Conditions) -> dict[Key, Cell]:
        workloads: list[Workload] = []
        for runner in conditions.runners(list(filter(None, map(find, names))), propagator_checks):
            for case in RUN_CASES:
                workloads += single_runs([runner], cases()[case], [RUN_STEPS], [RUN_SIZE], conditions)
        found = run_passes(workloads, conditions).values()
        return {(cell.propagator, cell.case, cell.size): cell for cell in found if isinstance(cell, RunCell)}

    params = (list(names), list(RUN_CASES), [RUN_SIZE])
    return {"Propagators": _asv_class("propagation.Own", params, ("propagator", "case", "N_b"), timer)} if names else {}


def _asv_class(name: str, parameters: tuple[Any, ...], parameter_names: tuple[str, ...], timer: Timer) -> type:
    def steady_time(folder: str, key: Key) -> SteadyTime:
        """All classes made here share one `setup_cache`, so each takes its own times when it is first asked."""
        if not (path := Path(folder, f"{name}.pickle")).exists():
            with Conditions(budget=BUDGET) as conditions:
                path.write_bytes(pickle.dumps(timer(conditions)))
        return SteadyTime(pickle.loads(path.read_bytes()).get(key))

    class Tracked:
        params, param_names = parameters, parameter_names
        version, timeout = "1", TIMEOUT

        def setup_cache(self) -> str:
            """asv runs this in a fresh folder for each commit."""
            return os.getcwd()

        def track_relative(self, folder: str, candidate: str, workload: str, size: int) -> Any:
            return steady_time(folder, (candidate, workload, size)).relative()

        def track_error(self, folder: str, candidate: str, workload: str, size: int) -> float:
            """Of an approximate kernel, which can gain time by losing accuracy."""
            cell = steady_time(folder, (candidate, workload, size)).cell
            return cell.stated_error if cell and cell.ok and cell.stated_error is not None else math.nan

    vars(Tracked.track_relative).update(benchmark_name=f"{name}.track_relative", unit="yardsticks")
    vars(Tracked.track_error).update(benchmark_name=f"{name}.track_error", unit="relative error")
    return Tracked


def _time_installed(name: str, kernels: Sequence[str], sizes: Sequence[int], conditions: Conditions) -> dict[Key, Cell]:
    nb = timed_package()
    if not hasattr(nb, "benchmarks") or name not in nb.benchmarks():
        return {}
    # The record may be another revision's.
    theirs = nb.benchmarks()[name]
    benchmark = Benchmark(
        **{key: getattr(theirs, key) for key in ("name", "fixed", "inputs", "reference", "sizes", "tolerance")}
    )
    present = [each for kernel in kernels if (each := if_present(kernel, nb.kernels(name)))]
    return _time_kernels(benchmark, present, sizes, conditions)


def _time_file(
    path: Path, kernels: Mapping[str, str | Path], sizes: Sequence[int], conditions: Conditions
) -> dict[Key, Cell]:
    if not (earlier := _at_asvs_commit(path)):
        return {}
    role, present = OperationKernels(*benchmark_in(earlier)), []
    for label, kernel in kernels.items():
        given = _at_asvs_commit(kernel) if isinstance(kernel, Path) else if_present(kernel, role.known()) and kernel
        if given:
            present.append(replace(find_candidate(given, role), label=label))
    return _time_kernels(role.record, present, sizes, conditions)


def _time_kernels(
    benchmark: Benchmark, candidates: Sequence[Candidate], sizes: Sequence[int], conditions: Conditions
) -> dict[Key, Cell]:
    runners, answers = conditions.runners(candidates), Answers(benchmark, 0, conditions)
    cells = run_passes([OperationWorkload(runners, answers, size, conditions) for size in sizes], conditions)
    return {(cell.candidate, benchmark.name, cell.extent): cell for cell in cells.values()}


def _installed_propagator(name: str) -> Candidate | None:
    return find_candidate(name, PROPAGATORS) if name in propagators() else None


def _propagator_in(path: Path, name: str) -> Candidate | None:
    earlier = _at_asvs_commit(path)
    records = PythonFile.read(earlier).records("propagator") if earlier else []
    return next((find_candidate(each, PROPAGATORS) for each in records if each.name == name), None)


def _at_asvs_commit(path: Path) -> Path | None:
    """None if the commit lacks the file. With --python=same, asv times the working tree."""
    commit = os.environ.get("ASV_COMMIT")
    if not commit or os.environ.get("ASV_ENV_TYPE") == "existing":
        return path
    return file_at(path, commit) if is_in_git(path, commit) else None
