"""The mixed component G⌈(τ, t), which ties real time to a thermal state. With G⌉(t, τ) = G⌈(β − τ, t)†,

    −i ∂_t G⌈(τ,t) = G⌈(τ,t) F(t) − ∫₀^t ds G⌈(τ,s) [Σ> − Σ<](s,t) + ∫₀^β dτ′ G(τ − τ′) Σ⌈(τ′,t),
    I≶(t,t′)† gains i ∫₀^β dτ G⌈(τ,t′)† Σ⌈(β − τ,t),

from G⌈(τ,0) = i G(τ). Like the real-time components, G⌈ U follows the Adams rule. With r points in τ, the two sums
over the history take 8 r N_t² N³ flops in a run.
"""

from collections.abc import Mapping

import numpy as np

from negfbench.toolkit import DEGREE, Array, dagger, interval_weights

from .space import Space

SLOTS = DEGREE + 1
# A thermal state feeds an error of the predictor back as a long history would. The quintic one, which magnifies such
# an error four times as much, then blows up already at U = 3 and dt = 0.05. The order of the step stays above four.
CUBIC_PREDICTOR = np.array([0.0, 0.0, -1.0, 4.0, -6.0, 4.0])
# The weights on the slots, for each slot that the new step may have.
PREDICTORS = [np.roll(CUBIC_PREDICTOR, slot) for slot in range(SLOTS)]
RULES = [np.roll(interval_weights(DEGREE - 1, DEGREE), slot + 1) for slot in range(SLOTS)]


class Mixed:
    """All its arrays have k as their first axis."""

    def __init__(self, space: Space, last: int) -> None:
        problem = self.problem = space.problem
        assert problem.initial
        self.space, self.basis = space, problem.initial.arrays
        G, self.G_frequencies = space.thermal("G"), space.thermal("G_frequencies")
        self.shape = count, points, size, _ = G.shape
        self.start = 1j * G.reshape(count, -1, size)
        if problem.kick is not None:
            self.start = self.start @ dagger(space.own(problem.kick))
        # G⌈(τ, t_m)_ia as [m, a, (τ, i)]: both sums over the history are then one product.
        self.history = np.zeros((count, last + 1, size, points * size), complex)
        # By step modulo their number, as [(τ, i), a]: G⌈ U, its rate, and Σ⌈(β − τ) with the weights of ∫ dτ.
        self.window = np.zeros((count, 3, SLOTS, points * size, size), complex)
        self.rotated, self.rates, self.weighted = self.window.swapaxes(0, 1)
        self.newest = DEGREE

    def store(self, step: int, frame: Array) -> None:
        slot, dt = step % SLOTS, self.problem.dt
        if step <= DEGREE:
            self.rotated[:, slot] = self.start + dt * _transform(interval_weights(0, step), self.rates)
        else:
            if step > self.newest:
                self.newest = step
                self.rates[:, slot] = _transform(PREDICTORS[slot], self.rates)
            self.rotated[:, slot] = self.rotated[:, slot - 1] + dt * _transform(RULES[slot], self.rates)
        self.history[:, step] = frame.conj() @ self.rotated[:, slot].mT

    def collide(self, step: int, retarded: Array, frame: Array) -> Array:
        """Set the rate at `step`, and return what I≶(t_step, t_m)† gains, as [k, m, i, j].

        `retarded` is [Σ> − Σ<](t_m, t_step) times the weights of ∫₀^t_step, for as many m as are wanted.
        """
        basis, slot, (count, times, size, _) = self.basis, step % SLOTS, retarded.shape
        G = self.history[:, step].mT.reshape(self.shape)
        Sigma = self.problem.coupling(step * self.problem.dt) * self.space.mixed_sigma(G)
        self.weighted[:, slot] = _transform(basis["overlap"], Sigma[:, ::-1]).reshape(count, -1, size)
        product = self.G_frequencies @ _transform(basis["to_frequencies"], Sigma)
        history = self.history[:, :times].reshape(count, times * size, -1)
        memory = (retarded.reshape(count, -1, size).mT @ history).mT
        self.rates[:, slot] = 1j * (_transform(basis["to_times"], product).reshape(count, -1, size) - memory) @ frame
        return 1j * (history @ self.weighted[:, slot].conj()).conj().reshape(retarded.shape)

    def beyond(self, step: int, earlier: Array) -> Array:
        """Return what I≶(t_e, t_step)† gains, for the slots of earlier times e."""
        return 1j * self.history[:, step, None].conj() @ self.weighted[:, earlier]

    def state(self, step: int) -> dict[str, Array]:
        return {"mixed": self.history[:, : step + 1], "mixed_window": self.window}

    def restore(self, step: int, saved: Mapping[str, Array]) -> None:
        self.newest = step
        for name, array in self.state(step).items():
            array[:] = self.space.own(saved[name])


def _transform(matrix: Array, stacks: Array) -> Array:
    """Apply a matrix, or a vector of weights, to the stack of each k."""
    flat = matrix @ stacks.reshape(*stacks.shape[:2], -1)
    return flat.reshape(len(stacks), *matrix.shape[:-1], *stacks.shape[2:])
