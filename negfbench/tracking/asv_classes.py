"""asv's classes for whatever a package or a file declares, so that nobody lists its names twice."""

import math
import os
import pickle
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..harness.python_files import PythonFile, is_python
from ..suites.operations.kernels import benchmark_in
from .declared_series import InstalledKernels, KernelsInFiles, Propagators
from .listing import Declared, declared_in, summary_of
from .series import Key, Series, SteadyTime
from .steady import track

TIMEOUT = 1800


def asv_suites(source: str | PathLike[str], *kernel_files: str | PathLike[str]) -> dict[str, type]:
    """asv's classes, by name, for the benchmarks and propagators of a package or of one Python file.

    `source` is the folder of the package's pyproject.toml, or the .py file. With a file, `kernel_files` are further
    kernels of its benchmark. Files are timed as git has them at asv's commit, and a package as asv has installed it.
    Every timed result is verified. A module in asv's benchmark folder needs only::

        globals().update(asv_suites(Path(__file__).parents[1] / "hartree.py"))

    Here is what a small file gives:

    >>> from negfbench.tracking import asv_suites
    >>> with open("sums.py", "w") as file:
    ...     print("import numpy as np, negfbench as nb", file=file)
    ...     print("def inputs(size, rng): return (rng.normal(size=size),)", file=file)
    ...     print("nb.register(nb.Benchmark(name='sums', inputs=inputs, reference=np.cumsum, sizes=[8]))", file=file)
    ...     print("nb.register(np.cumsum, benchmark='sums')", file=file)
    >>> list(asv_suites("sums.py"))
    ['Benchmark_sums']
    """
    source, others = Path(source).absolute(), [Path(each).absolute() for each in kernel_files]
    if (source / "pyproject.toml").is_file() and not others:
        declared = declared_in([source])
        if declared.unloaded and not (declared.sizes or declared.propagators):
            raise InputError(f"the plugin {declared.unloaded[0]} does not load; `negfbench plugins` says why")
        return operation_classes(declared, source) | _propagator_class(declared.propagators, source)
    if not is_python(source):
        raise InputError(f"{source} is no .py file, nor the folder of a package; kernel files go with a file")
    file = PythonFile.read(source)
    names = [each.name for each in file.records("propagator")]
    classes = _propagator_class(names, source)
    if file.records("benchmark") or not names:
        benchmark, _ = benchmark_in(source)
        declared = summary_of(file.records("kernel"), {benchmark.name: benchmark})
        labels = [*declared.kernels.get(benchmark.name, []), *declared.settings.get(benchmark.name, [])]
        kernels: dict[str, str | Path] = {label: label for label in labels} | {path.name: path for path in others}
        classes |= _operation_class(KernelsInFiles(source, benchmark, kernels))
    return classes


def operation_classes(declared: Declared, project: Path | None = None) -> dict[str, type]:
    """One for each installed benchmark that has kernels among these."""
    classes: dict[str, type] = {}
    for name, sizes in declared.sizes.items():
        classes |= _operation_class(
            InstalledKernels(name, declared.kernels[name] + declared.settings[name], sizes, project)
        )
    return classes


def _operation_class(series: InstalledKernels) -> dict[str, type]:
    # asv takes what follows a - for the index of the parameters.
    word = series.benchmark.replace("-", "_")
    return {f"Benchmark_{word}": _asv_class(f"operations.{word}", ("kernel", "benchmark", "N"), series)}


def _propagator_class(names: list[str], source: Path) -> dict[str, type]:
    if not names:
        return {}
    return {"Propagators": _asv_class("propagation.Own", ("propagator", "case", "N_b"), Propagators(names, source))}


def _asv_class(name: str, parameter_names: tuple[str, ...], series: Series) -> type:
    def steady_time(folder: str, key: Key) -> SteadyTime:
        """All classes made here share one `setup_cache`, so each takes its own times when it is first asked."""
        if not (path := Path(folder, f"{name}.pickle")).exists():
            path.write_bytes(pickle.dumps(track(series)))
        found: SteadyTime = pickle.loads(path.read_bytes())[key]
        return found

    class Tracked:
        params, param_names = series.parameters, parameter_names
        version, timeout = "1", TIMEOUT

        def setup_cache(self) -> str:
            """asv runs this in a fresh folder for each commit."""
            return os.getcwd()

        def track_relative(self, folder: str, candidate: str, workload: str, size: int) -> Any:
            return steady_time(folder, (candidate, workload, size)).relative()

        def track_error(self, folder: str, candidate: str, workload: str, size: int) -> float:
            """Of an approximate kernel, which can gain time by losing accuracy."""
            time = steady_time(folder, (candidate, workload, size))
            return time.error() if time.entry.is_approximate and time.entry.status == "ok" else math.nan

    vars(Tracked.track_relative).update(benchmark_name=f"{name}.track_relative", unit="yardsticks")
    vars(Tracked.track_error).update(benchmark_name=f"{name}.track_error", unit="relative error")
    return Tracked
