"""The kernels of a user's benchmark: those of its own file, those that are installed, and its reference."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...evaluating.kernel_roles import KernelRole
from ...harness.python_files import PythonFile, only_one, takes
from ...harness.revisions import file_at
from ...registry.benchmark import Benchmark
from ...registry.listings import benchmarks
from ...registry.loading import IN_PROCESS, registry
from ...registry.record import DEFAULT_BENCHMARK, kernel_role
from ...registry.records import Kernel

REFERENCE = "reference"
MOST_ARGUMENTS = 30


class OperationKernels(KernelRole):
    def __init__(self, record: Benchmark, file: PythonFile | None = None) -> None:
        super().__init__(record.name)
        self.record, self.file = record, file
        self._own = self._kernels_in(file) if file else {}
        self._reference = self.of_function(record.reference, REFERENCE)

    def _kernels_in(self, file: PythonFile) -> dict[str, Kernel]:
        own = file.records("kernel")
        for kernel in own:
            # It would otherwise go unchecked without a word. A kernel of another installed benchmark is meant so.
            is_foreign = kernel.name in registry().of(kernel._role) or kernel.benchmark in _other_benchmarks()
            if not self.owns(kernel) and not is_foreign:
                mend = f"give it benchmark={self.benchmark!r}"
                raise InputError(f"{file.path}: the kernel {kernel.name!r} is for {kernel.benchmark}; {mend}")
        return {kernel.name: kernel for kernel in (*file.records("kernel", imported=True), *own) if self.owns(kernel)}

    def owns(self, kernel: Kernel) -> bool:
        """A self-energy of another diagram belongs to the benchmark of that name."""
        return self.benchmark in (kernel.benchmark, kernel.diagram)

    def declared(self) -> dict[str, Kernel]:
        found = registry()
        installed = [*found.of(self.key).values(), *found.of(kernel_role(DEFAULT_BENCHMARK)).values()]
        key = "benchmark", self.benchmark
        if key in found.entries and found.of("benchmark").get(self.benchmark) is not self.record:
            # A package has a benchmark of the same name, and its kernels are for that one.
            installed = [kernel for kernel in installed if found.origins[kernel._role, kernel.name] == IN_PROCESS]
        return {kernel.name: kernel for kernel in installed if self.owns(kernel)} | self._own

    def known(self) -> Mapping[str, Kernel]:
        return {REFERENCE: self._reference} | self.declared()

    def at_revision(self, name: str, revision: str) -> Kernel | None:
        if not self.file or name not in (*self._own, REFERENCE):
            return None
        earlier = OperationKernels(*benchmark_in(file_at(self.file.path, revision)))
        if not (kernel := {REFERENCE: earlier._reference, **earlier._own}.get(name)):
            raise InputError(f"{self.file.path} has no kernel {name!r} of {self.benchmark} as of {revision}")
        return kernel

    def of_functions(self, file: PythonFile) -> Kernel | None:
        """`factory`, or a function that is named after the benchmark, or else the only one that could be meant."""
        names, symbol = file.contents().names, self.benchmark.replace("-", "_")
        defined = [name for name, value in names.items() if _is_defined_in(value, names) and name[0] != "_"]
        if "factory" in defined and (factory := file.function("factory")):
            return Kernel(name="factory", factory=factory, benchmark=self.benchmark)
        fitting = [name for name in (f"negfbench_{symbol}", symbol, "kernel") if callable(names.get(name))][:1]
        fitting = fitting or defined
        if len(fitting) > 1:
            count = _argument_count(self.record.reference)
            fitting = [name for name in defined if count is not None and takes(names[name], count)]
        if len(fitting) == 1 and (function := file.function(fitting[0])):
            return self.of_function(function, fitting[0])
        return None

    def how_to_write(self) -> str:
        return f"a function {self.benchmark.replace('-', '_')} with the arguments of the reference, or factory(*fixed)"

    def check_arguments(self, name: str) -> list[str]:
        return [f"--benchmark={self.file.path if self.file else self.benchmark}", f"--kernels={name}"]


def benchmark_in(path: Path) -> tuple[Benchmark, PythonFile]:
    file = PythonFile.read(path)
    if not (found := file.records("benchmark") or file.records("benchmark", imported=True)):
        raise InputError(f"{file.path} has no benchmark; add nb.register(nb.Benchmark(name=..., ...))")
    return only_one(found, file.path), file


def _other_benchmarks() -> list[str]:
    return [name for name, record in benchmarks().items() if isinstance(record, Benchmark)]


def _is_defined_in(value: Any, names: Mapping[str, Any]) -> bool:
    return callable(value) and not inspect.isclass(value) and getattr(value, "__module__", None) == names["__name__"]


def _argument_count(function: Callable[..., Any]) -> int | None:
    return next((count for count in range(1, MOST_ARGUMENTS) if takes(function, count)), None)
