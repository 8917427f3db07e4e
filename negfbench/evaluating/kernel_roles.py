"""How a kernel is found: by name, in a file, or as a function. Here too are the kernels of the self-energy."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..harness.candidates import Candidate, Role, single_candidate
from ..harness.python_files import PythonFile, is_python, only_one, takes, unwrapped
from ..registry.in_process import kernel_of_function, registered_as
from ..registry.record import DEFAULT_BENCHMARK, Record, kernel_role
from ..registry.records import Kernel
from ..toolkit.native import built, fields_of, is_compiled

BASELINE_KERNEL = "einsum"
DEFAULT_KERNEL = "gemm"


class KernelRole(Role):
    noun = "kernel"
    endings = (".py", ".c", ".cpp", ".f90", ".so")

    def __init__(self, benchmark: str) -> None:
        self.benchmark, self.key = benchmark, kernel_role(benchmark)

    def owns(self, kernel: Kernel) -> bool:
        return kernel.benchmark == self.benchmark

    @abstractmethod
    def of_functions(self, file: PythonFile) -> Kernel | None:
        """The kernel of a file that declares none."""

    @abstractmethod
    def how_to_write(self) -> str:
        """What a file may define."""

    def takes_file(self, path: Path) -> bool:
        return is_python(path) or is_compiled(path)

    def from_file(self, path: Path) -> Kernel:
        if is_compiled(path):
            return Kernel(name="compiled", **fields_of(built(path), self.benchmark))
        file = PythonFile.read(path)
        own, imported = (list(filter(self.owns, file.records("kernel", imported))) for imported in (False, True))
        if not own and (kernel := self.of_functions(file)):
            return replace(kernel, provenance=partial(dict, file.provenance()))
        if not (own or imported):
            raise InputError(f"{file.path} has no {self.key}; define {self.how_to_write()}")
        found: Kernel = only_one(own or imported, file.path)
        return found

    def from_object(self, given: Any) -> Kernel:
        if isinstance(given, Kernel) and given.benchmark in (self.benchmark, DEFAULT_BENCHMARK):
            return given
        if isinstance(given, Record) or not callable(given):
            got = f"the {given._role} {given.name!r}" if isinstance(given, Record) else repr(given)
            raise InputError(f"a {self.key} is a name, a file, a function or a Kernel, got {got}")
        registered = [kernel for kernel in registered_as(given) if self.owns(kernel)]
        name = getattr(given, "__name__", type(given).__name__)
        return registered[-1] if registered else self.of_function(given, name)

    def of_function(self, function: Callable[..., Any], name: str) -> Kernel:
        kernel = kernel_of_function(function, name=name, benchmark=self.benchmark)
        return replace(kernel, factory=partial(_factory_of, function, self.benchmark))


def _factory_of(function: Callable[..., Any], benchmark: str, /, *fixed: Any, **options: Any) -> Any:
    kernel = kernel_of_function(unwrapped(function), name="function", benchmark=benchmark)
    return kernel.factory(*fixed, **options)


class SigmaKernels(KernelRole):
    def of_functions(self, file: PythonFile) -> Kernel | None:
        if (function := file.function("sigma")) and takes(function, 3):
            return self.of_function(function, "sigma")
        if (factory := file.function("factory")) and takes(factory, 1):
            return Kernel(name="factory", factory=factory)
        return None

    def how_to_write(self) -> str:
        return "sigma(v, G, Gbar), or factory(interaction); for another operation, name its --benchmark"

    def check_keywords(self, name: str) -> dict[str, Any]:
        return {"kernels": [name]}


SIGMA_KERNELS = SigmaKernels(DEFAULT_BENCHMARK)


def single_kernel(given: Any) -> Candidate:
    """Return a kernel for use in this process."""
    return single_candidate(given, SIGMA_KERNELS, here=True)
