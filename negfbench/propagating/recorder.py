"""Collect what a propagator yields, and add the total energy."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..host.memory import require_memory
from ..model.system import mean_field_energy
from ..model.validation import Array
from ..registry.problem import Problem, Steps
from .trajectory import OCCUPATION_SLACK, RESPONSE, Trajectory, occupation_excess

# A density matrix has no entry above 1. Past this, a run has nothing more to tell.
LARGEST_ENTRY = 10.0
ENERGY_BLOCK_ENTRIES = 2**14


class Recorder:
    """Keeps every `stride`-th point of the time grid, and the values of `watched` operators at those between too."""

    def __init__(self, problem: Problem, stride: int, earlier: Trajectory | None, watched: Array | None = None) -> None:
        self.must_stay_physical = False
        self.problem, self.stride, self.done = problem, stride, problem.start
        self.times = problem.dt * np.arange(0, problem.steps + 1, stride)
        self.rho = np.empty((len(self.times), *problem.rho0.shape), complex)
        self.energy, self.correlation_energy = np.zeros((2, len(self.times)))
        self.rho[0] = problem.rho0
        if problem.initial:
            self.correlation_energy[0] = problem.coupling(0.0) * problem.initial.correlation_energy
        self._energies_known = 0
        if earlier is not None:
            self._energies_known = known = len(earlier.times)
            self.rho[:known], self.energy[:known] = earlier.rho, earlier.energy
            self.correlation_energy[:known] = earlier.correlation_energy

        known_response = earlier.extras.get(RESPONSE, ()) if earlier and self.done else None
        self._watched = watched if stride > 1 and (known_response is None or len(known_response)) else None
        if self._watched is not None:
            require_memory(1500 * problem.steps, f"a spectrum from {problem.steps} steps", "take fewer")
            self._response = np.empty((problem.steps + 1, *self._watched.shape[:-2]))
            self._response[: self.done + 1] = self._watch(problem.rho0) if known_response is None else known_response

    def _watch(self, rho: Array) -> Array:
        assert self._watched is not None
        return self.problem.system.capacity * np.tensordot(rho, self._watched, ((-2, -1), (-1, -2))).real

    def extras(self) -> dict[str, Array]:
        return {} if self._watched is None else {RESPONSE: self._response[: self.done + 1]}

    def add(self, steps: Steps) -> None:
        rho = np.reshape(steps.rho, (-1, *self.rho.shape[1:]))
        energy = np.ravel(steps.correlation_energy).real
        if self.done + len(rho) > self.problem.steps:
            raise InputError(f"the propagator gave more than the {self.problem.steps} steps asked for")
        if not self.done and steps.initial_correlation_energy is not None:
            self.correlation_energy[0], self._energies_known = steps.initial_correlation_energy, 0
        sound = (np.abs(rho).max(axis=(1, 2)) < LARGEST_ENTRY) & np.isfinite(energy)
        count = len(rho) if sound.all() else int(sound.argmin())
        cause = "the density matrix grew without bound" if count < len(rho) else ""
        if self.must_stay_physical and (last := self._first_unphysical(rho[:count])) is not None:
            count, cause = last + 1, "its natural occupations left [0, 1]"
        taken = slice(-(self.done + 1) % self.stride, count, self.stride)
        kept = slice(self.done // self.stride + 1, (self.done + count) // self.stride + 1)
        self.rho[kept], self.correlation_energy[kept] = rho[taken], energy[taken]
        if self._watched is not None:
            self._response[self.done + 1 : self.done + count + 1] = self._watch(rho[:count])
        self.done += count
        if cause:
            raise FloatingPointError(cause)

    def _first_unphysical(self, rho: Array) -> int | None:
        """Return its index among these new points. Only those that are kept count, so the run shows why it ended."""
        kept = np.arange(-(self.done + 1) % self.stride, len(rho), self.stride)
        return next(iter(kept[occupation_excess(rho[kept]) > OCCUPATION_SLACK].tolist()), None)

    def arrays(self) -> dict[str, Any]:
        end = self.done // self.stride + 1
        self._add_energies(end)
        return {name: getattr(self, name)[:end] for name in ("times", "rho", "energy", "correlation_energy")}

    def _add_energies(self, end: int) -> None:
        """E = tr[(2h + Σ_HF) ρ] + E_corr + e_core, in blocks: point by point it can cost more than the run."""
        problem, system = self.problem, self.problem.system
        block = max(16, ENERGY_BLOCK_ENTRIES // system.size**2)
        while self._energies_known < end:
            points = slice(self._energies_known, min(self._energies_known + block, end))
            times, rho = self.times[points], self.rho[points]
            h = system.h if problem.drive is None else np.array([problem.h(t) for t in times])
            field = system.mean_field(rho)
            if problem.ramp_mean_field:
                field *= np.array([problem.coupling(t) for t in times])[:, None, None]
            energy = mean_field_energy(h, field, rho, system.capacity)
            self.energy[points] = energy + self.correlation_energy[points] + system.e_core
            self._energies_known = points.stop
