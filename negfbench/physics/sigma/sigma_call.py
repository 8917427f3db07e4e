"""A call of a self-energy kernel, with a known answer at any size. `bench` and `auto` both verify by it."""

import cmath
import inspect
import math
import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol, Self

import numpy as np

from ...harness.candidates.finding import Candidate, by_name, timed_package
from ...harness.timing.runner import Cost
from ...harness.timing.stopwatch import KernelStopwatch, Prepared
from ...harness.workers.messages import Failure
from ...host.memory import aligned_copy
from ...model.formulas import probed_sigma, relative_error
from ...model.interactions import Diagonal, General, Interaction, Symmetric
from ...model.samples import sample_matrices
from ...model.validation import Array
from ...registry.record import EXACT_TOLERANCE
from .kernels import BASELINE_KERNEL, DEFAULT_KERNEL

PROBES = 2
SAME_INPUT = 1e-14
EXPONENTS = {"diagonal": 2, "symmetric": 4, "general": 5}
FIRST_TRIAL = 4
REFERENCE_KERNELS = (DEFAULT_KERNEL, BASELINE_KERNEL)

_exact_sigmas: dict[bytes, Array] = {}
# It goes on from one stopwatch to the next, as a kernel's memory may.
_angles = count()


def defining_array(interaction: Any) -> Array:
    """Return the interaction's U, V or v."""
    array: Array = getattr(interaction, {"diagonal": "U", "symmetric": "V", "general": "v"}[interaction.kind])
    return array


def timed_interaction(kind: str, array: Array) -> Any:
    return getattr(timed_package(), kind.capitalize())(array)


def own_interaction(theirs: Any) -> Interaction:
    """Return a copy of the interaction. That of a case may be another revision's, and is then made anew."""
    if isinstance(theirs, Interaction):
        # The copy leaves the matrix of the mean field behind.
        return copy(theirs)
    return {kind.kind: kind for kind in (Diagonal, Symmetric, General)}[theirs.kind](defining_array(theirs))


@dataclass(frozen=True, kw_only=True)
class PortableSystem:
    h: Array
    kind: str
    interaction: Array
    n_electrons: int | None
    e_core: float
    spin_orbitals: bool
    spin: int | None
    cells: tuple[int, ...] | None

    @classmethod
    def of(cls, system: Any) -> Self:
        return cls(
            h=system.h,
            kind=system.interaction.kind,
            interaction=defining_array(system.interaction),
            n_electrons=system.n_electrons,
            e_core=system.e_core,
            spin_orbitals=system.spin_orbitals,
            spin=system.spin,
            cells=system.cells,
        )

    def in_timed_package(self) -> Any:
        interaction = timed_interaction(self.kind, self.interaction)
        system, more = timed_package().System, dict[str, Any](spin_orbitals=self.spin_orbitals, spin=self.spin)
        # A revision that knows no cells solves the same system densely.
        if self.cells and "cells" in inspect.signature(system).parameters:
            more["cells"] = self.cells
        return system(self.h, interaction, self.n_electrons, self.e_core, **more)


class Motion(Protocol):
    def green_functions(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]: ...


class SigmaCall:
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

    def error(self, sigma: Array, phase: complex = 1) -> float:
        """Return the error of the worst matrix, relative to the largest. It is infinite if Σ is not finite."""
        if not np.isfinite(sigma).all():
            return float("inf")
        found = self.probed(sigma)
        return float(np.abs(found - phase * self.expected).max() / max(np.abs(self.expected).max(), 1e-300))

    def probed(self, sigma: Array) -> Array:
        return np.array([x @ sigma @ y for x, y in self.probes])

    def trials(self) -> Iterator["SigmaCall"]:
        """Yield calls on leading blocks of the interaction at doubling sizes, after one small matrix to warm up on."""
        size, batch = min(FIRST_TRIAL, self.interaction.size), len(self.G)
        yield self._leading_block(size, 1)
        if batch == 1:
            size *= 2
        while size < self.interaction.size:
            yield self._leading_block(size, batch)
            size *= 2

    def _leading_block(self, size: int, batch: int) -> "SigmaCall":
        array = defining_array(self.interaction)
        build: Any = type(self.interaction)
        settled = {"symmetry": 4} if array.ndim == 4 else {}
        return SigmaCall(build(array[(slice(size),) * array.ndim], **settled), batch)

    def stopwatch(self, candidate: Candidate) -> "SigmaStopwatch":
        return SigmaStopwatch(candidate, self)


class SigmaStopwatch(KernelStopwatch):
    def __init__(self, candidate: Candidate, sigma_call: SigmaCall) -> None:
        nb, interaction = timed_package(), sigma_call.interaction
        self.candidate, self.kernel, self.sigma_call = candidate, taking(candidate, interaction.kind), sigma_call
        if not isinstance(interaction, nb.Interaction):
            interaction = timed_interaction(interaction.kind, defining_array(interaction))
        self.interaction = interaction
        self.inputs = aligned_copy(sigma_call.G), aligned_copy(sigma_call.Gbar)
        self._phases = (1.0 + 0j, 1.0 + 0j)
        self._sigma: Any = None
        super().__init__(candidate.label, sigma_call.G.nbytes)

    def refresh(self) -> None:
        """Give G and Ḡ new phases a and b, which turn the known answer by a² b."""
        angle = next(_angles)
        self._phases = cmath.rect(1, angle), cmath.rect(1, angle * math.e)
        np.multiply(self.sigma_call.G, self._phases[0], out=self.inputs[0])
        np.multiply(self.sigma_call.Gbar, self._phases[1], out=self.inputs[1])
        self.move_inputs()

    def prepare(self) -> Prepared:
        sigma, (G, Gbar) = quiet_self_energy(self.interaction, self.candidate), self.inputs
        # Later ones are made only to measure the set-up.
        self._sigma = self._sigma or sigma
        on_device = sigma.on_device if getattr(self.kernel, "arrays", None) else None
        return Prepared(
            call=(lambda: on_device.run(*self.moved)) if on_device else lambda: sigma(G, Gbar),
            on_device=on_device,
            tolerance=sigma.tolerance,
            approximate=sigma.tolerance > EXACT_TOLERANCE,
            options=sigma.options,
            note=sigma.note,
            is_native=getattr(sigma.implementation, "is_native", False),
        )

    def error_of_result(self) -> float:
        (a, b), (G, Gbar), result = self._phases, self.inputs, self.result
        if self.device:
            G, Gbar, result = self.device.fetch([*self.moved, result])
            G, Gbar, result = np.asarray(G), np.asarray(Gbar), self._sigma.as_stack(result, self.sigma_call.G.shape)
        for now, original, phase in ((G, self.sigma_call.G, a), (Gbar, self.sigma_call.Gbar, b)):
            given = phase * original
            # A product may round in another way at another address.
            if not (
                np.array_equal(now, given) or (now.shape == given.shape and relative_error(now, given) < SAME_INPUT)
            ):
                raise Failure("wrong", "it changed its input G or Gbar")
        if self.prepared.approximate:
            return relative_error(result, a * a * b * exact_sigma(self.sigma_call, self.interaction))
        return self.sigma_call.error(result, a * a * b)

    def flops(self) -> float | None:
        return float(self.kernel.flops(self.interaction)) if self.kernel.flops else None


def taking(candidate: Candidate, kind: str) -> Any:
    """Return the kernel's record in a worker, or skip the kernel if it does not take this kind of interaction."""
    kernel = candidate.find(timed_package().kernels())
    if kind not in kernel.kinds:
        raise Failure("skipped", f"it takes no {kind} interaction")
    return kernel


def exact_sigma(call: SigmaCall, interaction: Any) -> Array:
    """Return the whole Σ, verified by the probes. They tell right from wrong, but are too rough for a shown error."""
    if (key := call.expected.tobytes()) not in _exact_sigmas:
        name = next(name for name in REFERENCE_KERNELS if name in timed_package().kernels())
        sigma = quiet_self_energy(interaction, by_name(name))(call.G, call.Gbar)
        if call.error(sigma) > EXACT_TOLERANCE:
            raise Failure("error", f"its error cannot be measured, as {name} is wrong")
        _exact_sigmas[key] = sigma
    return _exact_sigmas[key]


def quiet_self_energy(interaction: Any, candidate: Candidate) -> Any:
    """Set the kernel up without warnings, as its note goes into its cell."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return timed_package().self_energy(interaction, candidate.record or candidate.name)
