"""i dψ/dt = (Ĥ(t) − ⟨Ĥ⟩) ψ. Taking ⟨Ĥ⟩ off changes only the phase of ψ, and allows longer steps."""

from collections.abc import Iterator

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array

from .spaces import space_for


def steps(problem: nb.Problem, particles: int) -> Iterator[nb.Steps]:
    system, psi = problem.system, problem.initial.arrays["amplitudes"] if problem.initial else None
    space = space_for(system).holding(system, particles, psi)
    if psi is None:
        psi = space.determinant(np.linalg.eigh(problem.rho0)[1][:, system.size - particles :])
    elif problem.kick is not None:
        psi = space.rotated(psi, problem.kick)
    undriven = space.strings.operator(system.h)

    def rate(t: float, y: Array, _: None) -> Array:
        one_body = undriven if problem.drive is None else space.strings.operator(problem.h(t))
        image = space.hamiltonian(y.reshape(space.shape), one_body, problem.coupling(t)).ravel()
        image -= np.vdot(y, image).real / np.vdot(y, y).real * y
        return -1j * image

    def observe(t: float, y: Array) -> tuple[Array, float]:
        rho, energy = space.observe(y.reshape(space.shape))
        return rho, problem.coupling(t) * energy

    stepper = AdaptiveStepper(problem, rate, psi.ravel())
    first = observe(0.0, stepper.y)[1] if problem.initial else None
    for grid, states in stepper:
        rho, energy = map(np.array, zip(*map(observe, grid, states), strict=True))
        yield nb.Steps(rho=rho, correlation_energy=energy, state=stepper.state, initial_correlation_energy=first)
