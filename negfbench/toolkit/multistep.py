"""Time stepping for equations with a memory integral, at one evaluation of that integral per step.

In the frame U(t) that moves with the mean field F = h + Σ_HF, only collisions change ρ̃ = U†ρU:

    dU/dt = −i F U,      dρ̃/dt = −U†(J + J†)U.

U advances by a fourth-order Magnus step, so it stays unitary however deep the levels of F lie. ρ̃ advances by an
Adams predictor and corrector. The first DEGREE steps have no past to build on and are solved together. ρ may also
be a stack of the blocks of one matrix, such as one for each momentum.
"""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Protocol

import numpy as np

from ..model.validation import Array, dagger, read_only
from ..registry.problem import Problem, Steps

DEGREE = 5
"""Every rule here is exact for polynomials of this degree, and so uses DEGREE + 1 neighbouring points."""

_POWERS = np.arange(DEGREE + 1)

GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)
"""The points within each step, as shares of it, at which `evolve_with_memory` reads the drive."""
START_UP_TOLERANCE = 1e-13
START_UP_ITERATIONS = 100
# The most that an approximate kernel's rounding may keep the first steps from settling.
KERNEL_NOISE = 1e-6


def _weights(moments: Array) -> Array:
    """Return the w with Σ_j w_j j^p = moments[p]."""
    return read_only(np.linalg.solve(_POWERS[None, :] ** _POWERS[:, None], moments))


@cache
def point_weights(x: float) -> Array:
    """Return the weights that interpolate to the point `x`: f(x) ≈ Σ_j w_j f(j), for j = 0 .. DEGREE.

    >>> from negfbench.toolkit import point_weights
    >>> print((point_weights(2.5) @ np.arange(6) ** 2).round(6))
    6.25
    """
    return _weights(float(x) ** _POWERS)


@cache
def interval_weights(start: int, stop: int) -> Array:
    """Return w with ∫ f from `start` to `stop` ≈ Σ_j w_j f(j), j = 0 .. DEGREE. The last interval gives Adams-Moulton.

    >>> from negfbench.toolkit import interval_weights
    >>> print((interval_weights(0, 3) @ np.arange(6) ** 2).round(6))
    9.0
    """
    return _weights((float(stop) ** (_POWERS + 1) - float(start) ** (_POWERS + 1)) / (_POWERS + 1))


@cache
def _end_correction() -> Array:
    """Return the weights that Euler-Maclaurin adds to a plain sum at one end: B_(p+1) / (p + 1) for x^p."""
    from scipy.special import bernoulli

    return _weights(bernoulli(DEGREE + 1)[1:] / (_POWERS + 1))


def gregory_weights(step: int) -> Array:
    """Return the weights w with ∫ f from 0 to `step` ≈ Σ_j w_j f(j), for j = 0 .. max(step, DEGREE).

    A short interval borrows points beyond its end, so f must continue smoothly there.

    >>> from negfbench.toolkit import gregory_weights
    >>> dt = 0.1
    >>> print((dt * gregory_weights(10) @ np.exp(dt * np.arange(11))).round(6))
    1.718282
    """
    if step <= DEGREE:
        return interval_weights(0, step)
    weights = np.ones(step + 1)
    weights[: DEGREE + 1] += _end_correction()
    weights[-DEGREE - 1 :] += _end_correction()[::-1]
    return weights


class MemoryIntegral(Protocol):
    """The history of a run. Up to step DEGREE, all of steps 0 .. DEGREE are stored before any collision."""

    def store(self, step: int, rho: Array, frame: Array) -> None:
        """Set ρ and U at a step. A better estimate may follow in a later call."""

    def collision(self, step: int) -> Array:
        """Return J at a stored step."""

    def state(self, step: int) -> Mapping[str, Array]:
        """Return the history up to `step`, for a checkpoint."""

    def restore(self, step: int, saved: Mapping[str, Array]) -> None:
        """Take up the history that `state` gave at this step."""


def evolve_with_memory(problem: Problem, memory: MemoryIntegral) -> Iterator[Steps]:
    """Solve dρ/dt = −i[F, ρ] − J − J† to fourth order, with J from `memory`.

    It yields the `Steps` of the `problem`, as the `evolve` of a propagator does. With J = 0, this is time-dependent
    Hartree-Fock:

    >>> from negfbench.toolkit import evolve_with_memory
    >>> class NoCollisions:
    ...     def store(self, step, rho, frame):
    ...         pass
    ...     def collision(self, step):
    ...         return np.zeros((2, 2), complex)
    >>> free = nb.System([[0, -1], [-1, 0]], nb.Diagonal([0, 0]))
    >>> problem = nb.Problem(system=free, rho0=np.diag([1, 0j]), dt=0.1, steps=10)
    >>> *_, last = evolve_with_memory(problem, NoCollisions())
    >>> print(last.rho[0, 0].real.round(4), (np.cos(1) ** 2).round(4))
    0.2919 0.2919
    """
    window = _Window(problem, memory)
    if problem.checkpoint and problem.start > DEGREE:
        window.points[:] = problem.checkpoint["window"]
        memory.restore(problem.start, problem.checkpoint)
    else:
        # The start-up is cheap to repeat, so it needs no state.
        rho, energy = window.start_up()
        if problem.start < DEGREE:
            wanted = slice(problem.start + 1, problem.steps + 1)
            first = float(energy[0]) if problem.initial else None
            yield Steps(
                rho=rho[wanted], correlation_energy=energy[wanted], state=dict, initial_correlation_energy=first
            )

    def state(step: int) -> dict[str, Array]:
        return {"window": window.points, **memory.state(step)}

    for step in range(max(problem.start, DEGREE) + 1, problem.steps + 1):
        latest, latest_energy = window.advance(step)
        yield Steps(rho=latest, correlation_energy=latest_energy, state=partial(state, step))


def unitary(generator: Array) -> Array:
    """Return exp(−iH) for the Hermitian matrix H in `generator`. For a time step, that is dt times the Hamiltonian.

    >>> from negfbench.toolkit import unitary
    >>> print(unitary(np.diag([0, np.pi])).diagonal().real)
    [ 1. -1.]
    """
    levels, states = np.linalg.eigh(generator)
    return (states * np.exp(-1j * levels)[..., None, :]) @ dagger(states)


class _Window:
    """The last DEGREE + 1 points of U, ρ̃, dρ̃/dt and Σ_HF."""

    def __init__(self, problem: Problem, memory: MemoryIntegral) -> None:
        self.problem, self.memory = problem, memory
        self.points = np.zeros((4, DEGREE + 1, *problem.rho0.shape), complex)
        self.frame, self.rotated, self.rate, self.field = self.points
        # As real rows, weights apply to them in one product.
        self._flat = self.points.reshape(4, DEGREE + 1, -1).view(float)
        self.frame[:] = np.eye(problem.system.size)
        self.rotated[:] = problem.rho0
        self.field[:] = problem.system.mean_field(problem.rho0)

    def start_up(self) -> tuple[Array, Array]:
        rho, energy, last_change = self.rotated.copy(), np.zeros(DEGREE + 1), np.inf
        noise = KERNEL_NOISE if getattr(self.problem.sigma, "approximate", False) else 0.0
        for _ in range(START_UP_ITERATIONS):
            self.problem.pause(self.problem.start)
            previous, previous_energy = self.points[:2].copy(), energy
            for step in range(1, DEGREE + 1):
                rho[step] = self._reach(step, step)
            for step in range(DEGREE + 1):
                self.memory.store(step, rho[step], self.frame[step])
            energy = np.array([self._collide(step, step) for step in range(DEGREE + 1)])
            # ρ̃ would not move on the next pass either, so the collisions have settled too.
            reached = self.rotated[0] + self.problem.dt * np.tensordot(interval_weights(0, DEGREE), self.rate, 1)
            change = max(np.abs(self.points[:2] - previous).max(), np.abs(reached - self.rotated[-1]).max())
            # Symmetry may hold ρ still while the memory has yet to settle.
            change = max(change, self.problem.dt * np.abs(energy - previous_energy).max() / rho[0, ..., 0].size)
            change = max(self.problem.team.everyone(change))
            if change < START_UP_TOLERANCE or last_change <= change < noise:
                return rho, energy
            last_change = change
        raise FloatingPointError("the first steps did not converge")

    def advance(self, step: int) -> tuple[Array, float]:
        extrapolated = point_weights(DEGREE + 1) @ self._flat[2:]
        self._flat[:, :-1] = self._flat[:, 1:]
        self._flat[2:, -1] = extrapolated
        self.memory.store(step, self._reach(DEGREE, step), self.frame[-1])
        energy = self._collide(DEGREE, step)
        rho = self._reach(DEGREE, step)
        self.memory.store(step, rho, self.frame[-1])
        return rho, energy

    def _collide(self, slot: int, step: int) -> float:
        collision, frame = self.memory.collision(step), self.frame[slot]
        self.rate[slot] = -dagger(frame) @ (collision + dagger(collision)) @ frame
        return self.problem.system.capacity / 2 * float(collision.trace(0, -2, -1).imag.sum())

    def _reach(self, slot: int, step: int) -> Array:
        """Step from slot − 1 to slot with the present estimates of the rate and Σ_HF, and return ρ there."""
        problem, dt = self.problem, self.problem.dt
        self._flat[1, slot] = self._flat[1, slot - 1] + dt * (interval_weights(slot - 1, slot) @ self._flat[2])
        fields = (_at_nodes(slot) @ self._flat[3]).view(complex).reshape(2, *problem.rho0.shape)
        early = self._fock((step - 1 + GAUSS_NODES[0]) * dt, fields[0])
        late = self._fock((step - 1 + GAUSS_NODES[1]) * dt, fields[1])
        magnus = dt / 2 * (early + late) + 1j * 3**0.5 / 12 * dt**2 * (early @ late - late @ early)
        frame = self.frame[slot] = unitary(magnus) @ self.frame[slot - 1]
        rho = frame @ self.rotated[slot] @ dagger(frame)
        self.field[slot] = problem.system.mean_field(rho)
        return rho

    def _fock(self, t: float, field: Array) -> Array:
        return self.problem.h(t) + self.problem.mean_field_coupling(t) * field


@cache
def _at_nodes(slot: int) -> Array:
    """Return the weights that interpolate to both nodes of the step that ends at this slot."""
    return np.array([point_weights(slot - 1 + node) for node in GAUSS_NODES])
