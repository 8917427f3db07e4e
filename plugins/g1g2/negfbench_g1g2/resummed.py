"""The motion of ρ and g under any of `diagrams.py`.

Here g acts back on its own rate. A frame that moves with F would then cost more rotations than it saves, so g is kept
in the basis of the system, as part of the stepper's y, in the blocks of `channels.py`.
K = tr(V Γ) is as in `motion.py`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array, dagger

from .channels import from_blocks, pair_count, store_commutator, to_blocks, to_hermitian
from .diagrams import DIAGRAMS, Moment
from .motion import rotated, steps_of
from .vertices import product_in_threads, vertex_of

# The norm of a physical g is below N. An unstable one can grow while ρ stays small, and the steps then shrink for ever.
LARGEST_NORM_PER_ORBITAL = 10


class Resummed:
    """The stepper's y is ρ, K and g."""

    def __init__(self, problem: nb.Problem) -> None:
        self.problem, self.size, self.spins = problem, problem.system.size, problem.system.capacity
        n, pairs = self.size, pair_count(self.size)
        # g and B stand one above the other, so that one product serves both.
        self.g_and_B = np.empty((2, n, n, n, n), complex)
        # Three arrays of blocks. Z takes the room of the last two.
        scratch = np.empty((3, 2, pairs, pairs), complex)
        self.blocks, self.Z = scratch[0], scratch[1:].reshape(-1)[: n**4].reshape(n, n, n, n)
        self.diagram, self.vertex = DIAGRAMS[str(problem.diagram)], vertex_of(problem.system.interaction, scratch[1:])
        self.spin_sum = self.diagram.spin_sum(self.spins)

    def _parts(self, y: Array) -> tuple[Array, Array]:
        n = self.size
        return y[: n * n].reshape(n, n), y[n * n + 1 :].view(float).reshape(self.blocks.shape)

    def _whole(self, stored: Array, out: Array) -> Array:
        to_hermitian(stored, self.blocks)
        from_blocks(self.blocks, out)
        return out

    def _packed(self, head: Array, g: Array) -> Array:
        """y from its first entries and the whole g."""
        to_blocks(np.ascontiguousarray(g, complex).reshape(self.Z.shape), self.blocks)
        return np.concatenate([head, (self.blocks.real + self.blocks.imag).reshape(-1).view(complex)])

    def rate(self, t: float, y: Array, _: None = None) -> Array:
        n, out = self.size, np.empty_like(y)
        (rho, stored), (rho_rate, stored_rate) = self._parts(y), self._parts(out)
        if np.vdot(stored, stored) > (LARGEST_NORM_PER_ORBITAL * n) ** 2:
            raise FloatingPointError("the correlator grew without bound")
        fock, coupling = self.problem.fock(t, rho), self.problem.coupling(t)
        g, B = self._whole(stored, self.g_and_B[0]), self.g_and_B[1]
        contracted = 1j * self.vertex.traced(self.spin_sum, g)
        for term in self.diagram.terms:
            term(Moment(self.vertex, rho, g, self.spins), B)
        factors = np.hstack([fock, coupling * (np.eye(n) / 2 - rho)])
        product_in_threads(factors, self.g_and_B.reshape(2 * n, -1), self.Z.reshape(n, -1))
        to_blocks(self.Z, self.blocks)
        store_commutator(self.blocks, stored_rate)

        half = -1j * fock @ rho - coupling * contracted
        rho_rate[:] = half + dagger(half)
        y[n * n], out[n * n] = np.trace(contracted).imag, 4 * np.vdot(fock, contracted).real
        return out

    def steps(self) -> Iterator[nb.Steps]:
        problem, head, g, first = self.problem, self.size**2 + 1, self.g_and_B[0], None
        g[...] = 0
        if problem.initial:
            (a, b), summed = self.spin_sum, problem.initial.arrays["correlator"]
            summed = summed if problem.kick is None else rotated(summed, problem.kick)
            g[...] = (a * summed - b * summed.swapaxes(2, 3)) / (a * a - b * b)
            first = np.trace(self.vertex.traced(self.spin_sum, g)).real
        start, saved = self._packed(np.append(problem.rho0, 0), g), problem.checkpoint
        if saved and len(saved["y"]) != len(start):
            # Up to version 2 of the run, g was kept whole.
            y, *rates = (self._packed(each[:head], each[head:]) for each in (saved["y"], *saved["rates"]))
            problem = replace(problem, checkpoint={**saved, "y": y, "rates": np.array(rates)})
        self.stepper = AdaptiveStepper(problem, self.rate, start, shown=head, has_own_threads=True)
        return steps_of(problem, self.stepper, first)

    def present(self) -> tuple[Array, Array, float]:
        """ρ and Γ after the last step, and the largest rate of change in either."""
        (a, b), y = self.spin_sum, self.stepper.y

        def summed(stored: Array) -> Array:
            g = self._whole(stored, self.g_and_B[0])
            return a * g + b * g.swapaxes(2, 3)

        (rho, stored), (rho_rate, stored_rate) = self._parts(y), self._parts(self.rate(self.stepper.t, y))
        return rho, summed(stored), max(np.abs(rho_rate).max(), np.abs(summed(stored_rate)).max())
