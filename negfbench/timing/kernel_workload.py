"""Inputs for a kernel, with a known answer at any size."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np

from ..model.interactions import Interaction
from ..model.samples import sample_matrices
from ..model.second_born import probed_sigma, relative_error
from ..model.validation import Array
from ..registry.records import EXACT_TOLERANCE
from .failure import Failure
from .forecast import Cost
from .memory import counting_kept, kept_bytes, peak_bytes
from .plugin import Plugin, defining_array, timed_interaction, timed_package
from .stopwatch import Stopwatch

PROBES = 2
EXPONENTS = {"diagonal": 2, "symmetric": 4, "general": 5}
FIRST_RUNG = 4
REFERENCE_KERNELS = ("gemm", "einsum")

_exact_sigmas: dict[bytes, Array] = {}


class Motion(Protocol):
    def green_functions(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]: ...


class KernelWorkload:
    """A seeded stack of G and Ḡ, random or from a `motion`, with xᵀΣy for random probe vectors.

    For x and y of random phases, the mean of |xᵀEy|² is the sum of |E_ij|², so an error E in any entry shows.
    """

    def __init__(self, interaction: Interaction, batch: int, seed: int = 0, motion: Motion | None = None) -> None:
        size = interaction.size
        rng = np.random.default_rng([seed, size, batch])
        self.interaction = interaction
        stacks = motion.green_functions(batch, rng) if motion else [sample_matrices(batch, size, rng) for _ in range(2)]
        self.G, self.Gbar = stacks
        self.probes = np.exp(2j * np.pi * rng.random((PROBES, 2, size)))
        self.expected = np.array([probed_sigma(interaction, self.G, self.Gbar, x, y) for x, y in self.probes])
        # Kernels take other paths, and compile other code, for each of these.
        series = (interaction.kind, np.iscomplexobj(defining_array(interaction)), getattr(interaction, "eightfold", 0))
        self.cost = Cost(series, size, (batch * size ** EXPONENTS[interaction.kind],))

    def error(self, sigma: Array) -> float:
        """The error of the worst matrix, relative to the largest; infinite if Σ is not finite."""
        if not np.isfinite(sigma).all():
            return float("inf")
        found = np.array([x @ sigma @ y for x, y in self.probes])
        return float(np.abs(found - self.expected).max() / max(np.abs(self.expected).max(), 1e-300))

    def rungs(self) -> Iterator["KernelWorkload"]:
        """Leading blocks of the interaction at doubling sizes. The first is one small matrix, to warm up on."""
        size, batch = min(FIRST_RUNG, self.interaction.size), len(self.G)
        yield self._leading_block(size, 1)
        size *= 1 if batch > 1 else 2
        while size < self.interaction.size:
            yield self._leading_block(size, batch)
            size *= 2

    def _leading_block(self, size: int, batch: int) -> "KernelWorkload":
        array = defining_array(self.interaction)
        build: Any = type(self.interaction)
        settled = {"symmetry": 4} if array.ndim == 4 else {}
        return KernelWorkload(build(array[(slice(size),) * array.ndim], **settled), batch)

    def stopwatch(self, plugin: Plugin) -> "KernelStopwatch":
        return KernelStopwatch(plugin, self)


class KernelStopwatch(Stopwatch):
    """A kernel that is set up on a workload. Its first and its last result are verified."""

    def __init__(self, plugin: Plugin, workload: KernelWorkload) -> None:
        nb, interaction = timed_package(), workload.interaction
        self.kernel, self.workload = plugin.find("kernel"), workload
        if interaction.kind not in self.kernel.kinds:
            raise Failure("skipped", f"it takes no {interaction.kind} interaction")
        if not isinstance(interaction, nb.Interaction):
            interaction = timed_interaction(interaction.kind, defining_array(interaction))
        self.interaction = interaction
        self.inputs = G, Gbar = workload.G.copy(), workload.Gbar.copy()
        start = time.perf_counter()
        self.name, sigma = plugin.name, quiet_self_energy(interaction, plugin.name)
        self.factory_seconds = time.perf_counter() - start
        # An older revision has none of these.
        self.tolerance, self.options = getattr(sigma, "tolerance", self.kernel.tolerance), getattr(sigma, "options", {})
        self.note = getattr(sigma, "note", "")
        super().__init__(lambda: sigma(G, Gbar))
        with (
            counting_kept(plugin.name, G.nbytes) if getattr(sigma.implementation, "is_native", False) else nullcontext()
        ):
            self.first_seconds = self.time()
        self.error = self.verify()

    def calibrate(self) -> float:
        # A second long call would say no more than the first.
        return self.first_seconds if self.first_seconds > 0.02 else super().calibrate()

    def verify(self) -> float:
        if not all(map(np.array_equal, self.inputs, (self.workload.G, self.workload.Gbar))):
            raise Failure("wrong", "it changed its input G or Gbar")
        allowed = self.tolerance
        error = (
            relative_error(self.result, exact_sigma(self.workload, self.interaction))
            if allowed > EXACT_TOLERANCE
            else self.workload.error(self.result)
        )
        if not error <= allowed or error == math.inf:
            hint = "`negfbench check` may name the slip"
            raise Failure("wrong", f"relative error {error:.1e}, allowed {allowed:g}; {hint}")
        return error

    def finish(self) -> dict[str, Any]:
        return {
            "approximate": self.tolerance > EXACT_TOLERANCE,
            "options": self.options,
            "detail": self.note,
            "error": max(self.error, self.verify()),
            # A kernel may put off part of its set-up until the first call.
            "setup_seconds": self.factory_seconds + max(0.0, self.first_seconds - 2 * self.seconds),
            "flops": float(self.kernel.flops(self.interaction)) if self.kernel.flops else None,
        }

    def peak_bytes(self) -> int:
        """What a second set-up keeps plus what a call borrows, beyond input and output."""
        return (
            peak_bytes(lambda: quiet_self_energy(self.interaction, self.name)(*self.inputs), self.seconds)
            + kept_bytes[self.name]
        )


def exact_sigma(workload: KernelWorkload, interaction: Any) -> Array:
    """Two probes tell right from wrong, but are too rough for an error that is shown. They verify this Σ."""
    if (key := workload.expected.tobytes()) not in _exact_sigmas:
        name = next(name for name in REFERENCE_KERNELS if name in timed_package().kernels())
        sigma = quiet_self_energy(interaction, name)(workload.G, workload.Gbar)
        if workload.error(sigma) > EXACT_TOLERANCE:
            raise Failure("error", f"its error cannot be measured, as {name} is wrong")
        _exact_sigmas[key] = sigma
    return _exact_sigmas[key]


def quiet_self_energy(interaction: Any, name: str) -> Any:
    """A kernel's note goes into its cell."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return timed_package().self_energy(interaction, name)
