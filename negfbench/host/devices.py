"""The devices of PyTorch, JAX, CuPy and other array libraries: copying to them, waiting for them, and their memory.

No library is imported until one of its devices is asked for.
"""

import fcntl
import numbers
import os
import platform
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache, cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import DeviceFull, InputError, NoDevice, Unsupported, WrongKernel, describe
from .cache import cache_folder, digest_of

CPU, FIRST_ACCELERATOR = "cpu", "auto"
# The files of NVIDIA's driver, on Linux and under WSL, and of AMD's. Graphics alone bring /dev/kfd too.
GPU_DRIVERS = (["/dev/nvidiactl"], ["/usr/lib/wsl/lib/libcuda.so.1"], ["/dev/kfd", "/opt/rocm"])
OUT_OF_MEMORY = re.compile(r"out ?of ?memory|MemoryError|RESOURCE_EXHAUSTED|ALLOC_FAILED|allocate memory", re.I)
DLPACK_CPU = 1
# Apple's GPUs have no double precision, so `mps` is taken only by name.
TORCH_GPUS = ("cuda", "xpu")

_current = threading.local()


def has_gpu() -> bool:
    """Tell whether this process can see a GPU, without the seconds that a library's import takes."""
    has_driver = any(all(map(os.path.exists, files)) for files in GPU_DRIVERS)
    return has_driver and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")


@contextmanager
def sole_use_of_gpu() -> Iterator[None]:
    """Wait until no other rank or sweep of this user is timing on the same GPUs, and keep them out meanwhile."""
    name = digest_of({platform.node(): os.fsencode(os.environ.get("CUDA_VISIBLE_DEVICES", ""))})
    with open(cache_folder("devices") / name, "w") as file:
        # Some network file systems have no locks.
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def library_name(given: object) -> str:
    """Return the name of an array library, which is given by its name or as the module itself."""
    name = given.__name__ if isinstance(given, ModuleType) else given
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+(\.\w+)*", name):
        raise InputError(f"arrays names a library, such as 'torch', 'jax' or 'cupy', got {given!r}")
    name = name.replace("-", "_")
    known = [each for each in KNOWN_LIBRARIES if name in (each, f"{each}.numpy", f"array_api_compat.{each}")]
    return known[0] if known else name


@cache
def find_device(library: str, name: str = FIRST_ACCELERATOR) -> "Device":
    """Return a library's device. Raise NoDevice if either is missing."""
    try:
        module = import_module(library)
    except ImportError as error:
        # The cause comes last, after any advice.
        cause = str(error).strip("= \n").splitlines()[-1:]
        raise NoDevice(f"{library} cannot be imported: {''.join(cause).strip()}") from None
    try:
        is_index = name.isdecimal() and library in KNOWN_LIBRARIES
        return KNOWN_LIBRARIES.get(library, Device)(module, f"cuda:{name}" if is_index else name)
    except InputError:
        raise
    except (AssertionError, AttributeError, ImportError, IndexError, RuntimeError, ValueError) as error:
        wanted = "no device" if name == FIRST_ACCELERATOR else f"no device {name!r}"
        raise NoDevice(f"{library} finds {wanted} here: {describe(error).split('. ')[0]}") from None


def each_leaf(function: Callable[[Any], Any], value: Any) -> Any:
    """Return the value with `function` applied to all that it holds in lists, tuples and dictionaries."""
    if type(value) in (list, tuple):
        return type(value)([each_leaf(function, each) for each in value])
    if isinstance(value, tuple):
        parts = [each_leaf(function, each) for each in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    if type(value) is dict:
        return {key: each_leaf(function, each) for key, each in value.items()}
    return function(value)


def readable(result: Any) -> np.ndarray:
    """Return a kernel's result as NumPy's array. If it lies on a device, say how to declare that."""
    try:
        return np.asarray(result)
    except (TypeError, RuntimeError) as error:
        library = type(result).__module__.partition(".")[0]
        mend = f"if it works in the arrays of {library}, say so by arrays={library!r}"
        raise InputError(f"NumPy cannot read the kernel's result ({describe(error)}); {mend}") from None


class Device:
    """A device of any library that follows the array API standard."""

    handle: Any
    """The library's own object for it."""
    name: str
    """Its name in results. That of the processor is "cpu" in every library."""
    is_timed = False
    """Whether work that no result depends on must be waited for too."""

    def __init__(self, library: Any, name: str) -> None:
        if not hasattr(library, "__array_namespace_info__"):
            raise InputError(f"{library.__name__} does not follow the array API standard of 2023 or later")
        self.library = self.xp = library
        by_name = {_plain_name(each): each for each in library.__array_namespace_info__().devices()}
        self.name = min(by_name, key=lambda each: each == CPU) if name == FIRST_ACCELERATOR else _plain_name(name)
        if self.name not in by_name:
            raise NoDevice(f"{library.__name__} finds no device {name!r} here, but only {', '.join(by_name)}")
        self.handle = by_name[self.name]

    def versions(self) -> Mapping[str, str]:
        return {self.library.__name__: str(getattr(self.library, "__version__", "of unknown version"))}

    def facts(self) -> dict[str, str]:
        """Return its `device` and `library`, as results name them."""
        return {"device": self.name, "library": ", ".join(map(" ".join, self.versions().items()))}

    def put(self, value: Any) -> Any:
        """Return the value with a copy on the device for each of NumPy's arrays of numbers, once they are there."""
        with self.selected():
            moved = each_leaf(self._put_if_array, value)
            self._wait(moved)
        return moved

    def fetch(self, value: Any) -> Any:
        """Return the value with NumPy's arrays in place of the library's."""
        with self.selected():
            return each_leaf(lambda each: self._to_numpy(each) if self.owns(each) else each, value)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return a function's result, once the whole device has finished."""
        # Selecting takes microseconds, so a stopwatch does it before it starts.
        if getattr(_current, "device", None) is not self:
            with self.selected():
                return self.call(function, *arguments)
        result = function(*arguments)
        self._wait(result)
        each_leaf(self._finish_stray, result)
        return result

    def owns(self, value: Any) -> bool:
        return type(value) is self._array_type

    def as_complex(self, array: Any) -> Any:
        """Return one of the library's arrays on this device, and in complex double precision."""
        array = array if self._holds(array) else self.put(self._to_numpy(array))
        return self.xp.asarray(array, dtype=self.xp.complex128)

    @contextmanager
    def selected(self, as_default: bool = False) -> Iterator[None]:
        """Make it the current device, and the place of new arrays too if `as_default`. Raises DeviceFull."""
        before, _current.device = getattr(_current, "device", None), self
        try:
            with self._selected(as_default):
                yield
        except Exception as error:
            is_the_hosts = type(error).__module__.startswith("numpy") and self.has_own_memory
            if is_the_hosts or isinstance(error, InputError) or not OUT_OF_MEMORY.search(describe(error)):
                raise
            raise DeviceFull(f"the memory of {self.name} is full; choose a smaller size or batch") from None
        finally:
            _current.device = before

    @cached_property
    def has_own_memory(self) -> bool:
        probe = self.put(np.zeros(1, np.float32))
        return self.name != CPU and getattr(probe, "__dlpack_device__", lambda: [None])()[0] != DLPACK_CPU

    def allocated_bytes(self) -> int:
        """Return the bytes of its own memory that are in use, or 0 if the library does not tell."""
        return 0

    def peak_bytes(self, call: Callable[[], Any]) -> int | None:
        """Return the most bytes of its own memory that a call adds at once, or None if the library does not tell."""
        return None

    def release(self) -> None:
        """Give back the memory that the library keeps for later, since other workers share the device."""

    @cached_property
    def _array_type(self) -> type:
        return type(self._from_numpy(np.zeros(1, np.float32)))

    def _selected(self, as_default: bool) -> AbstractContextManager[Any]:
        return nullcontext()

    def _put_if_array(self, value: Any) -> Any:
        if type(value) is not np.ndarray or value.dtype.kind not in "biufc":
            return value
        try:
            return self._from_numpy(value)
        except (TypeError, ValueError) as error:
            raise Unsupported(f"{self.name} takes no array of {value.dtype}: {describe(error)}") from None

    def _from_numpy(self, array: np.ndarray) -> Any:
        # With the type stated, a device that lacks it must refuse, and cannot round.
        return self.xp.asarray(array, dtype=getattr(self.xp, array.dtype.name, None), device=self.handle, copy=True)

    def _to_numpy(self, array: Any) -> np.ndarray:
        if not hasattr(array, "__dlpack__"):
            return np.asarray(array)
        is_here = array.__dlpack_device__()[0] == DLPACK_CPU
        return np.array(np.from_dlpack(array) if is_here else np.from_dlpack(array, device="cpu"))

    def _wait(self, result: Any) -> None:
        each_leaf(self._wait_for, result)

    def _wait_for(self, array: Any) -> None:
        """The standard has no way to wait. An export makes a lazy library compute, and a number has to be there."""
        if not self.owns(array) or isinstance(array, np.ndarray):
            return
        array.__dlpack__() if hasattr(array, "__dlpack__") else np.asarray(array)
        if all(array.shape):
            bool(array[(-1,) * array.ndim])

    def _finish_stray(self, value: Any) -> None:
        """Read an array that lies elsewhere, since waiting for this device says nothing about it."""
        if self.owns(value):
            if not self._holds(value):
                self._to_numpy(value)
        elif not (value is None or isinstance(value, np.ndarray | np.generic | numbers.Number)):
            readable(value)

    def _holds(self, array: Any) -> bool:
        return bool(array.device == self.handle)


def _plain_name(device: object) -> str:
    """Return "cpu" for any processor, and else the part of a device's text in quotes, or all of it."""
    text = str(device)
    return CPU if CPU in text.lower() else (re.findall(r"'(.+)'", text) or [text])[0]


class TorchDevice(Device):
    def __init__(self, torch: Any, name: str) -> None:
        self.library = self.xp = torch
        if name == FIRST_ACCELERATOR:
            name = next((kind for kind in TORCH_GPUS if getattr(torch, kind).is_available()), CPU)
        # A tensor tells the index too, and cannot be made on a device that is missing.
        self.handle = torch.empty(0, device=name).device
        self._backend = getattr(torch, self.handle.type)
        model = self._backend.get_device_name(self.handle) if hasattr(self._backend, "get_device_name") else ""
        self.name = f"{self.handle} ({model})" if model else _plain_name(self.handle)

    def versions(self) -> Mapping[str, str]:
        builds = {"CUDA": self.library.version.cuda, "HIP": self.library.version.hip}
        return {**super().versions(), **{name: each for name, each in builds.items() if each and self.name != CPU}}

    def owns(self, value: Any) -> bool:
        return isinstance(value, self.library.Tensor)

    def allocated_bytes(self) -> int:
        return int(self._backend.memory_allocated(self.handle)) if hasattr(self._backend, "memory_allocated") else 0

    def peak_bytes(self, call: Callable[[], Any]) -> int | None:
        if not hasattr(self._backend, "max_memory_allocated"):
            return None
        self._backend.reset_peak_memory_stats(self.handle)
        before = self.allocated_bytes()
        call()
        return int(self._backend.max_memory_allocated(self.handle)) - before

    def release(self) -> None:
        if hasattr(self._backend, "empty_cache"):
            self._backend.empty_cache()

    def _selected(self, as_default: bool) -> AbstractContextManager[Any]:
        # A default device slows every operation, so calls do without.
        contexts = [self.handle] if as_default else []
        return _all_of(*contexts, *([self._backend.device(self.handle)] if self.handle.type in TORCH_GPUS else []))

    def _from_numpy(self, array: np.ndarray) -> Any:
        return self.library.tensor(array if min(array.strides, default=0) >= 0 else array.copy(), device=self.handle)

    def _to_numpy(self, array: Any) -> np.ndarray:
        # NumPy lacks the narrowest types.
        is_narrow = array.is_floating_point() and array.dtype.itemsize < 4 and array.dtype != self.library.float16
        found: np.ndarray = (array.float() if is_narrow else array).numpy(force=True)
        return found

    def _wait(self, result: Any) -> None:
        # That is for all streams of the selected device.
        self._backend.synchronize()


class JaxDevice(Device):
    def __init__(self, jax: Any, name: str) -> None:
        self.library, self.xp = jax, jax.numpy
        backend, _, index = name.partition(":")
        self.handle = jax.local_devices(backend=None if name == FIRST_ACCELERATOR else backend)[int(index or 0)]
        self.name = CPU if self.handle.platform == CPU else f"{self.handle} ({self.handle.device_kind})"
        self._in_double = (jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")).enable_x64

    def owns(self, value: Any) -> bool:
        return isinstance(value, self.library.Array)

    def allocated_bytes(self) -> int:
        return int((self.handle.memory_stats() or {}).get("bytes_in_use", 0))

    def peak_bytes(self, call: Callable[[], Any]) -> int | None:
        """JAX cannot reset its peak, so the memory is first filled up to it."""
        if "peak_bytes_in_use" not in (before := self.handle.memory_stats() or {}):
            return None
        with suppress(DeviceFull), self.selected():
            filling = self.call(self.xp.zeros, before["peak_bytes_in_use"] - before["bytes_in_use"], np.uint8)
            start = self.allocated_bytes()
            call()
            del filling
            return int(self.handle.memory_stats()["peak_bytes_in_use"]) - start
        return None

    def _selected(self, as_default: bool) -> AbstractContextManager[Any]:
        # JAX would otherwise round every array to single precision. The user's own setting stays as it is.
        return _all_of(self._in_double(True), self.library.default_device(self.handle))

    def _from_numpy(self, array: np.ndarray) -> Any:
        # On the processor, JAX may use the very memory that it is given.
        return self.library.device_put(array.copy() if self.name == CPU else array, self.handle)

    def _to_numpy(self, array: Any) -> np.ndarray:
        if array.is_deleted():
            raise WrongKernel("it has donated an argument or a result, which deletes it; leave those as they are")
        # NumPy lacks the narrowest types.
        return np.array(array, np.float32 if array.dtype.kind == "V" else None)

    def _wait(self, result: Any) -> None:
        # JAX cannot wait for a device, so a clock waits for all that is still wanted of it, returned or not.
        for array in self.handle.client.live_arrays() if self.is_timed else self.library.tree.leaves(result):
            if self.owns(array):
                array.block_until_ready()
        self.library.effects_barrier()

    def _holds(self, array: Any) -> bool:
        return bool(array.devices() == {self.handle})


class CupyDevice(Device):
    def __init__(self, cupy: Any, name: str) -> None:
        self.library = self.xp = cupy
        if not (found := re.fullmatch(rf"{FIRST_ACCELERATOR}|(?:cuda|gpu)(?::(\d+))?", name)):
            raise NoDevice(f"cupy finds no device {name!r} here; name one as cuda:0")
        index = int(found[1] or 0)
        self.name = f"cuda:{index} ({cupy.cuda.runtime.getDeviceProperties(index)['name'].decode()})"
        self.handle, self._pool = cupy.cuda.Device(index), cupy.get_default_memory_pool()

    def versions(self) -> Mapping[str, str]:
        major, minor = divmod(self.library.cuda.runtime.runtimeGetVersion(), 1000)
        return {**super().versions(), "CUDA": f"{major}.{minor // 10}"}

    def owns(self, value: Any) -> bool:
        return isinstance(value, self.library.ndarray)

    def allocated_bytes(self) -> int:
        with self.handle:
            return int(self._pool.used_bytes())

    def peak_bytes(self, call: Callable[[], Any]) -> int | None:
        """The pool keeps all that it takes, so its growth is the peak, with any gaps between the arrays."""
        with self.handle:
            self.release()
            before = self._pool.total_bytes()
            call()
            return int(self._pool.total_bytes() - before)

    def release(self) -> None:
        with self.handle:
            self._pool.free_all_blocks()

    def _selected(self, as_default: bool) -> AbstractContextManager[Any]:
        return _all_of(self.handle)

    def _from_numpy(self, array: np.ndarray) -> Any:
        return self.library.array(array)

    def _to_numpy(self, array: Any) -> np.ndarray:
        found: np.ndarray = self.library.asnumpy(array, order="A")
        return found

    def _wait(self, result: Any) -> None:
        # That is for all its streams.
        self.handle.synchronize()


@contextmanager
def _all_of(*contexts: AbstractContextManager[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        yield


KNOWN_LIBRARIES: dict[str, type[Device]] = {"torch": TorchDevice, "jax": JaxDevice, "cupy": CupyDevice}
