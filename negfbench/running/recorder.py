"""Collect what a propagator yields, and add the total energy."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.system import mean_field_energy
from ..registry.problem import Problem, Steps
from .run import Run

# A density matrix has no entry above 1. Past this, a run has nothing more to tell.
LARGEST_ENTRY = 10.0
ENERGY_BLOCK_ENTRIES = 2**14


class Recorder:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.done = 0
        self.rho = np.empty((problem.steps + 1, *problem.rho0.shape), complex)
        self.correlation_energy = np.zeros(problem.steps + 1)
        self.energy = np.empty(problem.steps + 1)
        self.rho[0] = problem.rho0
        self._energies_known = 0
        # A bad drive or ramp is refused before any work is done.
        problem.coupling(0.0)
        self._add_energies()

    def add(self, steps: Steps) -> None:
        rho = np.reshape(steps.rho, (-1, *self.rho.shape[1:]))
        energy = np.ravel(steps.correlation_energy).real
        if self.done + len(rho) > self.problem.steps:
            raise InputError(f"the propagator gave more than the {self.problem.steps} steps asked for")
        sound = (np.abs(rho).max(axis=(1, 2)) < LARGEST_ENTRY) & np.isfinite(energy)
        count = len(rho) if sound.all() else int(sound.argmin())
        kept = slice(self.done + 1, self.done + 1 + count)
        self.rho[kept], self.correlation_energy[kept] = rho[:count], energy[:count]
        self.done += count
        if count < len(rho):
            raise FloatingPointError("the density matrix grew without bound")

    def run(self, **settings: Any) -> Run:
        self._add_energies()
        problem, end = self.problem, self.done + 1
        return Run(
            times=problem.dt * np.arange(end),
            rho=self.rho[:end],
            energy=self.energy[:end],
            correlation_energy=self.correlation_energy[:end],
            settings={
                **settings,
                "interaction": problem.system.interaction.kind,
                "size": problem.system.size,
                "dt": problem.dt,
                "steps": problem.steps,
                "options": dict(problem.options),
                "driven": problem.drive is not None or problem.ramp is not None,
            },
        )

    def _add_energies(self) -> None:
        """E = tr[(2h + Σ_HF) ρ] + E_corr + e_core, in blocks: point by point it can cost more than the run."""
        problem, system = self.problem, self.problem.system
        block = max(16, ENERGY_BLOCK_ENTRIES // system.size**2)
        while self._energies_known <= self.done:
            points = slice(self._energies_known, min(self._energies_known + block, self.done + 1))
            times = problem.dt * np.arange(points.start, points.stop)
            rho = self.rho[points]
            h = system.h if problem.drive is None else np.array([problem.h(t) for t in times])
            field = system.interaction.mean_field(rho)
            if problem.ramp_mean_field:
                field *= np.array([problem.coupling(t) for t in times])[:, None, None]
            self.energy[points] = mean_field_energy(h, field, rho) + self.correlation_energy[points]
            self.energy[points] += system.e_core
            self._energies_known = points.stop
