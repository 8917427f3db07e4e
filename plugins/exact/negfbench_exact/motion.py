"""i dψ/dt = (Ĥ(t) − ⟨Ĥ⟩) ψ. Taking ⟨Ĥ⟩ off changes only the phase of ψ, and allows longer steps."""

from collections.abc import Iterator

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array

from .interaction import half_interaction, times
from .strings import Strings


def steps(problem: nb.Problem, particles: int) -> Iterator[nb.Steps]:
    system = problem.system
    strings = Strings(system.size, particles)
    shape = (strings.count, strings.count)
    interaction = half_interaction(system.interaction, strings)
    undriven = strings.operator(system.h)

    def rate(t: float, y: Array, _: None) -> Array:
        psi = y.reshape(shape)
        one_body = undriven if problem.drive is None else strings.operator(problem.h(t))
        half = times(one_body, psi) + problem.coupling(t) * interaction(psi)
        half -= np.vdot(psi, half).real / np.vdot(psi, psi).real * psi
        return -1j * (half + half.T).ravel()

    def observe(t: float, psi: Array) -> tuple[Array, float]:
        """ρ, and E_corr = λ (⟨V̂⟩ − tr Σ_HF ρ)."""
        psi = psi.reshape(shape) / np.linalg.norm(psi)
        rho = strings.density_matrix(psi)
        beyond_mean_field = 2 * np.vdot(psi, interaction(psi)) - np.vdot(rho, system.interaction.mean_field(rho))
        return rho, problem.coupling(t) * beyond_mean_field.real

    amplitudes = strings.determinant(np.linalg.eigh(problem.rho0)[1][:, system.size - particles :])
    stepper = AdaptiveStepper(problem, rate, np.outer(amplitudes, amplitudes).ravel())
    for grid, states in stepper:
        rho, energy = zip(*map(observe, grid, states), strict=True)
        yield nb.Steps(rho=np.array(rho), correlation_energy=np.array(energy), state=stepper.state)
