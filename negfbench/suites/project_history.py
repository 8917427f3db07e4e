"""The history of a repository that has only a negfbench.toml: the files that asv needs, and their series."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, Refused, unknown_name
from ..harness.candidates.checkouts import check_out
from ..harness.candidates.finding import Role, names_a_file, spelling
from ..harness.candidates.project_file import NAME, ProjectFile, read_project
from ..harness.history.asv_run import CONFIGURATIONS, results_folder
from ..model.interactions import KINDS
from ..physics.propagators import PROPAGATORS
from ..physics.sigma.kernels import SIGMA_KERNELS
from ..registry.loading import benchmarks
from ..registry.options import parsed_options
from ..registry.record import DEFAULT_BENCHMARK, Benchmark
from .operations.kernels import BenchmarkFile, OperationKernels, benchmark_in
from .series import (
    asv_class,
    kernels_of,
    operation_class,
    operation_series,
    propagator_class,
    propagator_series,
    sigma_series,
)

HOME, RESULTS = ".asv/negfbench", ".asv/results"
SIGMA_SIZES = (8, 16, 24, 32)
PROPAGATION = "propagation"
SERIES = """# `negfbench history` writes this folder anew from negfbench.toml.
from pathlib import Path

from negfbench.suites.project_history import project_classes

globals().update(project_classes(Path(__file__).parents[3], *{!a}))
"""


def project_results(top: Path) -> Path:
    """Return the folder of the repository's results. One that its own asv.conf.json uses is left to that."""
    is_taken = (
        any((top / name).is_file() for name in CONFIGURATIONS)
        and results_folder(top).resolve() == (top / RESULTS).resolve()
    )
    return top / HOME / "results" if is_taken else top / RESULTS


def write_asv_files(project: ProjectFile, commits: Sequence[str]) -> Path:
    """Write what asv needs to run these commits, and return the folder of its configuration."""
    tracked, home = _tracked(project, commits), project.top / HOME
    is_new = not home.parent.exists()
    (home / "series").mkdir(parents=True, exist_ok=True)
    ((home.parent if is_new else home) / ".gitignore").write_text("*\n", "utf-8")
    (home / "series/__init__.py").touch()
    (home / "series/tracked.py").write_text(SERIES.format(tracked), "utf-8")
    configuration = {
        "version": 1,
        "project": project.top.name,
        "repo": "../..",
        "branches": ["HEAD"],
        "plugins": [".negfbench.harness.history.asv_environment"],
        "environment_type": "negfbench",
        "launch_method": "forkserver",
        "benchmark_dir": "series",
        "results_dir": os.path.relpath(project_results(project.top), home),
    }
    (home / CONFIGURATIONS[0]).write_text(json.dumps(configuration, indent=4), "utf-8")
    return home


def _tracked(project: ProjectFile, commits: Sequence[str]) -> tuple[str, list[str], list[int]]:
    """Return the benchmark's name, the kernels and the sizes. A slip is refused here, before any commit is run."""
    name, kernels, sizes = project.benchmark or DEFAULT_BENCHMARK, list(project.kernels), list(SIGMA_SIZES)
    role: Role = PROPAGATORS if name == PROPAGATION else SIGMA_KERNELS
    if source := project.file_in(name):
        file = _newest_benchmark(project.top, project.top / source, commits)
        role, name, sizes = OperationKernels(file.benchmark, file), file.benchmark.name, list(file.benchmark.sizes)
        kernels = kernels or kernels_of(file)
    elif isinstance(record := benchmarks().get(name), Benchmark):
        role, sizes = OperationKernels(record), list(record.sizes)
    elif name not in (DEFAULT_BENCHMARK, PROPAGATION):
        known = [key for key, each in benchmarks().items() if isinstance(each, Benchmark)]
        raise unknown_name(f"benchmark in {NAME}", name, [DEFAULT_BENCHMARK, PROPAGATION, *known])
    if not kernels:
        raise InputError(
            f"""{project.top / NAME} names no kernel to track; add one, as in kernels = ["perf/shim.f90"]"""
        )
    for entry in kernels:
        plugin, options, _ = spelling(_text(project, entry), role)
        if not names_a_file(plugin, role):
            if plugin not in role.known():
                raise unknown_name(f"{role.noun} in {NAME}", plugin, role.known())
            parsed_options(plugin, options, role.defaults(role.known()[plugin]))
        elif not (
            role.takes_file(Path(plugin))
            and ((project.build and plugin.endswith(".so")) or os.path.isfile(project.top / plugin))
        ):
            raise InputError(
                f"{project.top / NAME} names {entry}, which is no file that ends in {', '.join(role.endings)}"
            )
    return name, list(dict.fromkeys(kernels)), sizes


def _newest_benchmark(top: Path, path: Path, commits: Sequence[str]) -> BenchmarkFile:
    """Read the benchmark in the working tree or, since that may be broken, at the newest commit where it can be."""
    if not path.is_file():
        raise InputError(f"{top / NAME} names the benchmark {path.relative_to(top)}, but there is no such file")
    errors = []
    for revision in (None, *reversed(commits)):
        try:
            return benchmark_in(path, check_out(top, revision, start=top))
        except Refused:
            raise
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _text(project: ProjectFile, entry: str) -> str:
    return str(project.top / entry) if project.file_in(entry) else entry


def project_classes(top: Path, benchmark: str, kernels: Sequence[str], sizes: Sequence[int]) -> dict[str, type]:
    project = read_project(top)
    texts = {entry: _text(project, entry) for entry in kernels}
    loose: dict[str, Any] = {"texts": texts, "project": top, "start": top, "is_in_package": False}
    if source := project.file_in(project.benchmark):
        return operation_class(operation_series(benchmark, texts, sizes, top / source, **loose))
    if benchmark == DEFAULT_BENCHMARK:
        series = sigma_series(texts, KINDS, sizes, **loose)
        return {"Steady": asv_class("kernels.Steady", ("kernel", "interaction", "N_b"), series)}
    if benchmark == PROPAGATION:
        return propagator_class(propagator_series(texts, **loose))
    return operation_class(operation_series(benchmark, texts, sizes, **loose))
