"""The two ways to step: to fourth order, or as the paper does."""

from collections.abc import Iterator

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, dagger, evolve_with_memory, gregory_weights, unitary

from .history import History


def gregory(problem: nb.Problem) -> Iterator[nb.Steps]:
    return evolve_with_memory(problem, History(problem, gregory_weights))


def plain(problem: nb.Problem) -> Iterator[nb.Steps]:
    """First order, with no corrector: ρ(t + dt) = u [ρ − dt (J + J†)] u†, where u = exp(−i F(t) dt)."""
    history = History(problem, _trapezoid_weights)
    rho, frame = problem.rho0, np.eye(problem.system.size, dtype=complex)
    collision = np.zeros_like(rho)
    if problem.checkpoint:
        rho, frame, collision = problem.checkpoint["present"]
        history.restore(problem.start, problem.checkpoint)
    else:
        history.store(0, rho, frame)
        if problem.initial:
            collision = history.collision(0)
    share = problem.system.capacity / 2
    first = share * np.trace(collision).imag if problem.initial else None

    def state() -> dict[str, Array]:
        return {"present": np.array([rho, frame, collision]), **history.state(step)}

    for step in range(problem.start + 1, problem.steps + 1):
        u = unitary(problem.dt * problem.fock((step - 1) * problem.dt, rho))
        rho = u @ (rho - problem.dt * (collision + dagger(collision))) @ dagger(u)
        frame = u @ frame
        history.store(step, rho, frame)
        collision = history.collision(step)
        yield nb.Steps(
            rho=rho, correlation_energy=share * np.trace(collision).imag, state=state, initial_correlation_energy=first
        )


def _trapezoid_weights(step: int) -> Array:
    weights = np.ones(step + 1)
    weights[[0, -1]] = 0.5 if step else 0.0
    return weights
