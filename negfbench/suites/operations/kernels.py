"""The kernels of a user's benchmark: those of its own file, those that are installed, and its reference."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...harness.candidates.checkouts import Checkout, checkout_for, located
from ...harness.candidates.proof import call_in
from ...harness.candidates.python_files import PythonFile, only_one, takes
from ...physics.sigma.kernels import KernelRole, with_arrays_of
from ...registry.loading import IN_PROCESS, benchmarks, registry
from ...registry.record import Benchmark
from ...registry.records import Kernel

REFERENCE = "reference"
MOST_ARGUMENTS = 30


@dataclass(frozen=True, kw_only=True)
class BenchmarkFile:
    """What a benchmark's file holds. Reading this needs nothing that the file imports."""

    path: Path
    """The file's path in the working tree."""
    benchmark: Benchmark
    kernels: Mapping[str, Kernel]
    argument_count: int | None
    provenance: Mapping[str, str]
    checkout: Checkout | None = None


class KernelFiles(KernelRole):
    """A reader of the files of a benchmark's kernels. `argument_count` is that of its reference, if it is known."""

    def __init__(self, benchmark: str, argument_count: int | None) -> None:
        super().__init__(benchmark)
        self.argument_count = argument_count

    def of_functions(self, file: PythonFile) -> Kernel | None:
        """Make a kernel of `factory`, or of a function named after the benchmark, or else of the only one that fits."""
        names, symbol = file.contents().names, self.benchmark.replace("-", "_")
        defined = [name for name, value in names.items() if _is_defined_in(value, names) and name[0] != "_"]
        if "factory" in defined and (factory := file.function("factory")):
            return Kernel(name="factory", factory=factory, benchmark=self.benchmark)
        fitting = [symbol] if callable(names.get(symbol)) else defined
        if len(fitting) > 1:
            count = self.argument_count
            fitting = [name for name in defined if count is not None and takes(names[name], count)]
        if len(fitting) == 1 and (function := file.function(fitting[0])):
            return self.of_function(function, fitting[0])
        return None

    def how_to_write(self) -> str:
        return f"a function {self.benchmark.replace('-', '_')} with the arguments of the reference, or factory(*fixed)"

    def check_keywords(self, name: str) -> dict[str, Any]:
        return {"benchmark": self.benchmark, "kernels": [name]}


class OperationKernels(KernelFiles):
    def __init__(self, record: Benchmark, file: BenchmarkFile | None = None) -> None:
        super().__init__(record.name, file.argument_count if file else _argument_count(record.reference))
        self.record, self.file = record, file
        self._own = dict(file.kernels) if file else {}
        self._reference = self.of_function(record.reference, REFERENCE)

    def declared(self) -> dict[str, Kernel]:
        found = registry()
        installed = list(found.of(self.key).values())
        key = "benchmark", self.benchmark
        if key in found.entries and found.of("benchmark")[self.benchmark].reference is not self.record.reference:
            # A package has a benchmark of the same name, and its kernels are for that one.
            installed = [kernel for kernel in installed if found.origins[kernel._role, kernel.name] == IN_PROCESS]
        return {kernel.name: kernel for kernel in installed} | self._own

    def known(self) -> Mapping[str, Kernel]:
        return {REFERENCE: self._reference} | self.declared()

    def file_reader(self) -> Callable[[Path], Kernel]:
        return KernelFiles(self.benchmark, self.argument_count).from_file

    def defined_in(self, name: str) -> tuple[Path, Callable[[Path], Kernel]] | None:
        is_own = name in self._own or (name == REFERENCE and name not in self.declared())
        return (self.file.path, partial(_kernel_in, name)) if self.file and is_own else None

    def check_keywords(self, name: str) -> dict[str, Any]:
        return {"benchmark": self.file.path if self.file else self.benchmark, "kernels": [name]}


def benchmark_in(path: Path, checkout: Checkout | None = None) -> BenchmarkFile:
    """Read a benchmark's file in this checkout, or else in the working tree's if there is a negfbench.toml."""
    if checkout := checkout or checkout_for(path, None):
        file, _ = call_in(checkout, _read_benchmark, checkout.require_file(located(path)))
        return replace(file, path=path.absolute(), checkout=checkout)
    return _read_benchmark(path)


def _read_benchmark(path: Path) -> BenchmarkFile:
    file = PythonFile.read(path)
    if not (found := file.records("benchmark") or file.records("benchmark", imported=True)):
        raise InputError(f"{file.path} has no benchmark; add nb.register(nb.Benchmark(name=..., ...))")
    benchmark, own = only_one(found, file.path), [with_arrays_of(file, each) for each in file.records("kernel")]
    owns = KernelFiles(benchmark.name, None).owns
    for kernel in (kernel for kernel in own if not owns(kernel)):
        # It would otherwise go unchecked without a word. A kernel of another installed benchmark is meant so.
        if kernel.name not in registry().of(kernel._role) and kernel.benchmark not in _other_benchmarks():
            mend = f"give it benchmark={benchmark.name!r}"
            raise InputError(f"{file.path}: the kernel {kernel.name!r} is for {kernel.benchmark}; {mend}")
    return BenchmarkFile(
        path=file.path,
        benchmark=benchmark,
        kernels={kernel.name: kernel for kernel in (*file.records("kernel", imported=True), *own) if owns(kernel)},
        argument_count=_argument_count(benchmark.reference),
        provenance=file.provenance(),
    )


def _kernel_in(name: str, path: Path) -> Kernel:
    file = _read_benchmark(path)
    if name not in (*file.kernels, REFERENCE):
        raise InputError(f"{path} has no kernel {name!r} of {file.benchmark.name}")
    return file.kernels.get(name) or KernelFiles(file.benchmark.name, None).of_function(file.benchmark.reference, name)


def _other_benchmarks() -> list[str]:
    return [name for name, record in benchmarks().items() if isinstance(record, Benchmark)]


def _is_defined_in(value: Any, names: Mapping[str, Any]) -> bool:
    return callable(value) and not inspect.isclass(value) and getattr(value, "__module__", None) == names["__name__"]


def _argument_count(function: Callable[..., Any]) -> int | None:
    return next((count for count in range(1, MOST_ARGUMENTS) if takes(function, count)), None)
