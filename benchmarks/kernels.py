"""Time, memory and scaling of every kernel."""

import timeit
import tracemalloc
from typing import Any

from .working_tree import declared_names

KERNELS = declared_names("Kernel")
SIZES = [8, 16, 24, 32]
# Single calls of a few microseconds are too noisy to compare across commits.
BATCH = {"diagonal": 1024, "symmetric": 32, "general": 2}
EXPONENT = {"diagonal": 2, "symmetric": 4, "general": 5}
LONGEST_BATCH_SECONDS = 1.0


class _Workload:
    def __init__(self, kernel: str, kind: str, size: int) -> None:
        import numpy as np

        import negfbench as nb
        from negfbench.toolkit import sample_interaction

        if kernel not in nb.kernels() or kind not in nb.kernels()[kernel].kinds:
            raise NotImplementedError(f"this commit has no {kernel} for {kind} interactions")
        self.kernel = kernel
        self.interaction = sample_interaction(kind, size)
        self.sigma = nb.self_energy(self.interaction, kernel)
        self.inputs = np.random.default_rng(0).normal(size=(2, BATCH[kind], size, 2 * size)).view(complex)

    def __call__(self) -> Any:
        return self.sigma(*self.inputs)

    def best_seconds(self, tries: int) -> float:
        return min(timeit.repeat(self, number=1, repeat=tries))

    def verify(self) -> None:
        """A wrong kernel fails its benchmark instead of getting a time."""
        import negfbench as nb

        other = "einsum" if self.kernel != "einsum" else "opt_einsum"
        expected = nb.self_energy(self.interaction, other)(*self.inputs)
        error = abs(self() - expected).max() / abs(expected).max()
        if not error <= nb.kernels()[self.kernel].tolerance:
            raise AssertionError(f"{self.kernel} differs from {other} by {error:.1e}")


def _affordable(kernel: str, kind: str, size: int) -> _Workload:
    """Climb through the smaller sizes, and skip a kernel before it gets too slow."""
    ladder = [rung for rung in (4, 8, 16) if rung < size]
    for rung, above in zip(ladder, [*ladder[1:], size], strict=True):
        forecast = _Workload(kernel, kind, rung).best_seconds(2) * (above / rung) ** EXPONENT[kind]
        if forecast > 2 * LONGEST_BATCH_SECONDS:
            raise NotImplementedError(f"{kernel} is too slow for N_b = {size}")
    return _Workload(kernel, kind, size)


class SelfEnergy:
    params = (KERNELS, list(BATCH), SIZES)
    param_names = ("kernel", "interaction", "N_b")
    version = "1"
    timeout = 180
    rounds = 1
    repeat = (10, 10, 5.0)
    sample_time = 0.03
    warmup_time = 0.03
    _workload: _Workload | None = None

    def setup(self, kernel: str, kind: str, size: int) -> None:
        # asv calls this before every sample.
        if self._workload is None:
            self._workload = _affordable(kernel, kind, size)
            self._workload.verify()
        self.workload = self._workload

    def time_batch(self, kernel: str, kind: str, size: int) -> None:
        self.workload()


class Memory:
    params = (KERNELS, list(BATCH), [8, 32])
    param_names = ("kernel", "interaction", "N_b")
    version = "1"
    timeout = 180
    unit = "bytes"

    def setup(self, kernel: str, kind: str, size: int) -> None:
        self.workload = _affordable(kernel, kind, size)

    def track_kernel_bytes(self, kernel: str, kind: str, size: int) -> float:
        """The kernel's own peak. `peakmem_` would mostly measure the libraries that it imports."""
        import negfbench as nb

        tracemalloc.start()
        result = nb.self_energy(self.workload.interaction, kernel)(*self.workload.inputs)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return float(peak - result.nbytes)


class ProcessMemory:
    params = (KERNELS,)
    param_names = ("kernel",)
    version = "1"
    timeout = 180

    def setup(self, kernel: str) -> None:
        self.workload = _affordable(kernel, "general", SIZES[-1])

    def peakmem_general(self, kernel: str) -> None:
        self.workload()


class Scaling:
    params = (KERNELS, list(BATCH))
    param_names = ("kernel", "interaction")
    version = "1"
    timeout = 180
    unit = "exponent"

    def setup(self, kernel: str, kind: str) -> None:
        # A fixed range keeps the value comparable. Only a kernel too slow for it is fitted at small sizes.
        try:
            _affordable(kernel, kind, SIZES[-1])
            self.sizes = SIZES[1:]
        except NotImplementedError:
            self.sizes = [4, 6, 8]
        self.workloads = [_Workload(kernel, kind, size) for size in self.sizes]

    def track_exponent(self, kernel: str, kind: str) -> float:
        import numpy as np

        seconds = [workload.best_seconds(5) for workload in self.workloads]
        return float(np.polyfit(np.log(self.sizes), np.log(seconds), 1)[0])
