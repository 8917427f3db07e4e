"""asv's classes for whatever a package or a file declares, so that nobody lists its names twice."""

import math
import os
import pickle
from contextlib import chdir
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..harness.checkouts import checkout_for, located
from ..harness.proof import call_in
from ..harness.python_files import PythonFile, is_python
from ..suites.operations.kernels import BenchmarkFile, benchmark_in
from .declared_series import operation_series, propagator_series
from .listing import Declared, declared_in, summary_of
from .series import Key, Series, SteadyTime
from .steady import track

# A commit is built within this time too.
TIMEOUT = 4 * 3600


def asv_suites(source: str | PathLike[str], *kernel_files: str | PathLike[str]) -> dict[str, type]:
    """asv's classes, by name, for the benchmarks and propagators of a package or of one Python file.

    `source` is the folder of the package's pyproject.toml, or the .py file. With a file, `kernel_files` are further
    kernels of its benchmark. Each commit is timed inside its own checkout of the whole repository.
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
        return operation_classes(declared, source) | propagator_class(
            propagator_series(declared.propagators, project=source)
        )
    if not is_python(source):
        raise InputError(f"{source} is no .py file, nor the folder of a package; kernel files go with a file")
    # asv runs each commit in an empty folder, where a file that is read by a relative path is not.
    with chdir(os.environ.get("ASV_CONF_DIR", os.curdir)):
        checkout = checkout_for(source, None)
        names, has_benchmark = (
            call_in(checkout, _in_file, checkout.require_file(located(source)))[0] if checkout else _in_file(source)
        )
        loose: dict[str, Any] = {"source": source, "project": source.parent, "is_in_package": False}
        classes = propagator_class(propagator_series(names, **loose))
        if has_benchmark or not names:
            file = benchmark_in(source, checkout)
            kernels = {label: label for label in kernels_of(file)} | {path.name: str(path) for path in others}
            benchmark = file.benchmark
            classes |= operation_class(
                operation_series(benchmark.name, kernels, benchmark.sizes, texts=kernels, **loose)
            )
    return classes


def _in_file(path: Path) -> tuple[list[str], bool]:
    """Return the names of the file's propagators, and whether it has a benchmark."""
    file = PythonFile.read(path)
    return [each.name for each in file.records("propagator")], bool(file.records("benchmark"))


def kernels_of(file: BenchmarkFile) -> list[str]:
    """Return the kernels that a benchmark's file registers, and then each of their settings."""
    name = file.benchmark.name
    declared = summary_of(list(file.kernels.values()), {name: file.benchmark})
    return [*declared.kernels.get(name, []), *declared.settings.get(name, [])]


def operation_classes(declared: Declared, project: Path | None = None) -> dict[str, type]:
    """One for each installed benchmark that has kernels among these."""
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
