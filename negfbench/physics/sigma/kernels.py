"""How a kernel is found, by name, in a file or as a function, and how it becomes the function that users call."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, Unsupported
from ...harness.candidates.finding import Candidate, Role, single_candidate
from ...harness.candidates.python_files import PythonFile, is_python, only_one, takes, unwrapped
from ...host.devices import Device, library_name, readable
from ...model.interactions import Interaction, Symmetric
from ...model.spin import GENERAL_FACTOR, bubble
from ...model.system import System
from ...model.validation import Array
from ...registry.in_process import kernel_of_function, registered_as
from ...registry.on_device import OnDevice, device_of
from ...registry.record import DEFAULT_BENCHMARK, Record, kernel_role
from ...registry.records import Kernel
from ...toolkit.native import built, fields_of, is_compiled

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
        """Return the kernel that the functions of a file make up if it declares none, or None if they make up none."""

    @abstractmethod
    def how_to_write(self) -> str:
        """Return the text that tells the user what a file may define."""

    def takes_file(self, path: Path) -> bool:
        return is_python(path) or is_compiled(path)

    def from_file(self, path: Path) -> Kernel:
        if is_compiled(path):
            return Kernel(name="compiled", **fields_of(built(path), self.benchmark))
        file = PythonFile.read(path)
        own, imported = (list(filter(self.owns, file.records("kernel", imported))) for imported in (False, True))
        if not own and (kernel := self.of_functions(file)):
            return with_arrays_of(file, replace(kernel, provenance=partial(dict, file.provenance())))
        if not (own or imported):
            raise InputError(f"{file.path} has no {self.key}; define {self.how_to_write()}")
        return with_arrays_of(file, only_one(own or imported, file.path))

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


def with_arrays_of(file: PythonFile, kernel: Kernel) -> Kernel:
    """Return the kernel with the library that its file names as `arrays`, unless it states one itself."""
    is_said = isinstance(arrays := file.contents().names.get("arrays"), str | ModuleType)
    return replace(kernel, arrays=library_name(arrays)) if is_said and not kernel.arrays else kernel


def _factory_of(
    function: Callable[..., Any], benchmark: str, /, *fixed: Any, _device: Device | None = None, **options: Any
) -> Any:
    kernel = kernel_of_function(unwrapped(function), name="function", benchmark=benchmark)
    return kernel.factory(*fixed, _device=_device, **options)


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


class SelfEnergy:
    """`sigma(G, Gbar)` for one pair of matrices or a stack of any shape, type and memory order.

    A kernel with `arrays` also takes those of its library, and then leaves Σ on the device.
    """

    def __init__(self, kernel: Kernel, interaction: Interaction) -> None:
        if interaction.kind not in kernel.kinds:
            raise InputError(
                f"kernel {kernel.name!r} takes {' and '.join(kernel.kinds)} interactions, not a {interaction.kind} one"
            )
        self.kernel = kernel.name
        self.selection: dict[str, float | str] | None = None
        self.options, self.tolerance, self.approximate = dict(kernel.options), kernel.tolerance, kernel.approximate
        self.provenance = kernel.provenance
        if kernel.arrays:
            # A device that is missing has nothing to do with the interaction.
            device_of(kernel)
        try:
            self.on_device = OnDevice(kernel, unwrapped(kernel.factory), [interaction]) if kernel.arrays else None
            self.implementation: Callable[[Array, Array], Array]
            self.implementation = self.on_device or kernel.factory(interaction, **kernel.options)
        except Unsupported as reason:
            raise Unsupported(f"{kernel.name} declines this interaction: {reason}") from None
        self.note: str = getattr(self.implementation, "note", "")
        if isinstance(self.implementation, SelfEnergy):
            self.approximate = self.implementation.approximate
        self.bare: SelfEnergy | None = None
        """The kernel as it is, if this one is adapted to spin orbitals."""
        self._matrix_shape = (interaction.size, interaction.size)

    def __call__(self, G: ArrayLike, Gbar: ArrayLike) -> Array:
        if self.on_device and not (isinstance(G, np.ndarray) and isinstance(Gbar, np.ndarray)):
            if (owns := self.on_device.device.owns)(G) and owns(Gbar) and not self.bare:
                return self._without_copies(self.on_device, G, Gbar)
            G, Gbar = self.on_device.device.fetch([G, Gbar])
        try:
            G = np.ascontiguousarray(G, complex)
            Gbar = np.ascontiguousarray(Gbar, complex)
        except (TypeError, ValueError) as error:
            raise InputError(f"G and Gbar must be arrays of numbers: {error}") from None
        shape = G.shape
        if shape[-2:] != self._matrix_shape or Gbar.shape != shape:
            raise self._wrong_shapes(shape, Gbar.shape)
        if len(shape) == 2:
            G, Gbar = G[None], Gbar[None]
        elif len(shape) > 3:
            G, Gbar = G.reshape(-1, *shape[-2:]), Gbar.reshape(-1, *shape[-2:])
        if not len(G):
            return np.empty(shape, complex)
        try:
            result = self.implementation(G, Gbar)
        except Unsupported as reason:
            # A plain function has no factory to decline in.
            raise Unsupported(f"{self.kernel} declines this interaction: {reason}") from None
        if type(result) is not np.ndarray or result.dtype != complex or result.shape != G.shape:
            result = self.as_stack(result, G.shape)
        return result if len(shape) == 3 else result.reshape(shape)

    def as_stack(self, result: Any, shape: tuple[int, ...]) -> Array:
        """Return what the kernel gave as NumPy's complex array, which must have this shape."""
        found = np.asarray(readable(result), complex)
        if found.shape != shape:
            raise InputError(f"kernel {self.kernel!r} returned shape {found.shape} for a stack {shape}")
        return found

    def _without_copies(self, on_device: OnDevice, G: Any, Gbar: Any) -> Any:
        shape, device, xp = tuple(G.shape), on_device.device, on_device.device.xp
        if shape[-2:] != self._matrix_shape or tuple(Gbar.shape) != shape:
            raise self._wrong_shapes(shape, tuple(Gbar.shape))
        with device.selected():
            if 0 in shape:
                return device.as_complex(G)
            stacks = [xp.reshape(device.as_complex(each), (-1, *shape[-2:])) for each in (G, Gbar)]
            result = device.put(on_device.run(*on_device.arrange(*stacks)))
            return xp.reshape(xp.stack(result) if isinstance(result, list) else result, shape)

    def _wrong_shapes(self, *shapes: tuple[int, ...]) -> InputError:
        size = self._matrix_shape[0]
        return InputError(f"G and Gbar must have the same shape (..., {size}, {size}), got {shapes[0]} and {shapes[1]}")


def for_system(sigma: SelfEnergy, system: System) -> SelfEnergy:
    """Adapt a kernel on the system's `kernel_interaction` to the system. In spin orbitals, Σ = bubble − exchange."""
    if not system.spin_orbitals:
        return sigma
    interaction = system.interaction

    def implementation(G: Array, Gbar: Array) -> Array:
        if isinstance(interaction, Symmetric):
            return sigma(G, Gbar) - bubble(interaction.V, G, Gbar)
        return GENERAL_FACTOR * sigma(G, Gbar)

    adapted = copy(sigma)
    adapted.implementation, adapted.bare = implementation, sigma
    return adapted
