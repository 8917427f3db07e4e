"""The mixed component G⌈(τ, t), which ties real time to a thermal state. With G⌉(t, τ) = G⌈(β − τ, t)†,

    −i ∂_t G⌈(τ,t) = G⌈(τ,t) F(t) − ∫₀^t ds G⌈(τ,s) [Σ> − Σ<](s,t) + ∫₀^β dτ′ G(τ − τ′) Σ⌈(τ′,t),
    I≶(t,t′)† gains i ∫₀^β dτ G⌈(τ,t′)† Σ⌈(β − τ,t),

from G⌈(τ,0) = i G(τ). Like the real-time components, G⌈ U follows the Adams rule. With r points in τ, the two sums
over the history take 8 r N_t² N³ flops in a run.
"""

from collections.abc import Mapping

import numpy as np

import negfbench as nb
from negfbench.toolkit import DEGREE, Array, dagger, interval_weights

from .basis import transform

SLOTS = DEGREE + 1
# A thermal state feeds an error of the predictor back as a long history would. The quintic one, which magnifies such
# an error four times as much, then blows up already at U = 3 and dt = 0.05. The order of the step stays above four.
CUBIC_PREDICTOR = np.array([0.0, 0.0, -1.0, 4.0, -6.0, 4.0])


class Mixed:
    def __init__(self, problem: nb.Problem, last: int) -> None:
        assert problem.initial and problem.sigma
        self.problem, self.sigma, self.thermal = problem, problem.sigma, problem.initial.arrays
        self.shape = points, size, _ = self.thermal["G"].shape
        self.start = 1j * self.thermal["G"].reshape(-1, size)
        if problem.kick is not None:
            self.start = self.start @ dagger(problem.kick)
        # G⌈(τ, t_m)_ia as [m, a, (τ, i)]: both sums over the history are then one product.
        self.history = np.zeros((last + 1, size, points * size), complex)
        # By step modulo their number, as [(τ, i), a]: G⌈ U, its rate, and Σ⌈(β − τ) with the weights of ∫ dτ.
        self.rotated, self.rates, self.weighted = np.zeros((3, SLOTS, points * size, size), complex)
        self.newest = DEGREE

    def store(self, step: int, frame: Array) -> None:
        slot, dt = step % SLOTS, self.problem.dt
        if step <= DEGREE:
            self.rotated[slot] = self.start + dt * transform(interval_weights(0, step), self.rates)
        else:
            if step > self.newest:
                self.newest = step
                self.rates[slot] = transform(np.roll(CUBIC_PREDICTOR, slot), self.rates)
            rule = np.roll(interval_weights(DEGREE - 1, DEGREE), slot + 1)
            self.rotated[slot] = self.rotated[slot - 1] + dt * transform(rule, self.rates)
        self.history[step] = frame.conj() @ self.rotated[slot].T

    def collide(self, step: int, retarded: Array, frame: Array) -> Array:
        """Set the rate at `step`, and return what I≶(t_step, t_m)† gains, as [m, i, j].

        `retarded` is [Σ> − Σ<](t_m, t_step) times the weights of ∫₀^t_step, for as many m as are wanted.
        """
        thermal, slot, size = self.thermal, step % SLOTS, len(frame)
        G = self.history[step].T.reshape(self.shape)
        Sigma = self.problem.coupling(step * self.problem.dt) * self.sigma(G, dagger(G[::-1]))
        self.weighted[slot] = transform(thermal["overlap"], Sigma[::-1]).reshape(-1, size)
        product = thermal["G_frequencies"] @ transform(thermal["to_frequencies"], Sigma)
        history = self.history[: len(retarded)].reshape(len(retarded) * size, -1)
        memory = (retarded.reshape(-1, size).T @ history).T
        self.rates[slot] = 1j * (transform(thermal["to_times"], product).reshape(-1, size) - memory) @ frame
        return 1j * (history @ self.weighted[slot].conj()).conj().reshape(retarded.shape)

    def beyond(self, step: int, earlier: list[int]) -> Array:
        """What I≶(t_e, t_step)† gains, for the slots of earlier times e."""
        return 1j * self.history[step].conj() @ self.weighted[earlier]

    def state(self, step: int) -> dict[str, Array]:
        return {"mixed": self.history[: step + 1], "mixed_window": np.array([self.rotated, self.rates, self.weighted])}

    def restore(self, step: int, saved: Mapping[str, Array]) -> None:
        self.newest, self.history[: step + 1] = step, saved["mixed"]
        self.rotated[:], self.rates[:], self.weighted[:] = saved["mixed_window"]
