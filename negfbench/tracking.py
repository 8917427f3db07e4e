"""asv's suites for your own plugins, with the workloads and the verification of `negfbench bench`.

The names in `__all__` are public, and are meant for asv's processes.
"""

import os
from collections.abc import Sequence
from contextlib import chdir
from os import PathLike
from pathlib import Path
from typing import Any

from .errors import InputError
from .harness.candidates.checkouts import checkout_for, located
from .harness.candidates.proof import call_in
from .harness.candidates.python_files import PythonFile, is_python
from .harness.history.chain import track
from .harness.history.listing import declared_in
from .harness.history.series import SteadyTime
from .suites.operations.kernels import benchmark_in
from .suites.series import (
    kernels_of,
    operation_class,
    operation_classes,
    operation_series,
    propagator_class,
    propagator_series,
    sigma_series,
)

__all__ = ["asv_suites", "steady_times"]


def asv_suites(source: str | PathLike[str], *kernel_files: str | PathLike[str]) -> dict[str, type]:
    """Return asv's classes, by name, for the benchmarks and propagators of a package or of one Python file.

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


def steady_times(
    kernels: Sequence[str], interactions: Sequence[str], sizes: Sequence[int]
) -> dict[tuple[str, str, int], SteadyTime]:
    """Time seeded batches of Σ for asv's `setup_cache`, in turns with the nearest commit that has a time.

    `kernels` are names, `interactions` are families such as "general" or the names of cases, and `sizes` are N_b. The
    result has an entry for each (kernel, interaction, size), with the methods `seconds`, `relative`, `error` and
    `peak_bytes`.

    >>> from negfbench.tracking import steady_times
    >>> times = steady_times(["einsum"], ["general"], [4])
    >>> times["einsum", "general", 4].error() < 1e-12
    True
    """
    return track(sigma_series(kernels, interactions, sizes, with_memory=True))
