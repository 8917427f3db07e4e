"""The motion of ρ and g under any of `diagrams.py`.

Here g acts back on its own rate. A frame that moves with F would then cost more rotations than it saves, so g is kept
in the basis of the system, as part of the stepper's y. K = tr(V Γ) is as in `motion.py`.
"""

from collections.abc import Iterator

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array, dagger, jit

from .diagrams import DIAGRAMS, Moment, swapped
from .motion import rotated, steps_of
from .vertices import vertex_of

# The norm of a physical g is below N. An unstable one can grow while ρ stays small, and the steps then shrink for ever.
LARGEST_NORM_PER_ORBITAL = 10


class Resummed:
    """The stepper's y is ρ, K and g."""

    def __init__(self, problem: nb.Problem) -> None:
        self.problem, self.size, self.spins = problem, problem.system.size, problem.system.capacity
        self.diagram, self.vertex = DIAGRAMS[str(problem.diagram)], vertex_of(problem.system.interaction)
        self.spin_sum = self.diagram.spin_sum(self.spins)
        # g and B stand one above the other, so that one product serves both.
        self.g_and_B, self.Z = np.empty((2, *(self.size,) * 4), complex), np.empty((self.size,) * 4, complex)

    def _parts(self, y: Array) -> tuple[Array, Array]:
        n = self.size
        return y[: n * n].reshape(n, n), y[n * n + 1 :].reshape((n,) * 4)

    def rate(self, t: float, y: Array, _: None = None) -> Array:
        n, out = self.size, np.empty_like(y)
        (rho, g), (rho_rate, g_rate) = self._parts(y), self._parts(out)
        if np.vdot(g, g).real > (LARGEST_NORM_PER_ORBITAL * n) ** 2:
            raise FloatingPointError("the correlator grew without bound")
        fock, coupling, B = self.problem.fock(t, rho), self.problem.coupling(t), self.g_and_B[1]
        self.g_and_B[0], B[...] = g, 0
        at = Moment(self.vertex, rho, g, self.spins)
        for term in self.diagram.terms:
            term(at, B)
        factors = np.hstack([fock, coupling * (np.eye(n) / 2 - rho)])
        np.matmul(factors, self.g_and_B.reshape(2 * n, -1), out=self.Z.reshape(n, -1))
        _symmetrise(self.Z, g_rate)

        contracted = 1j * self.vertex.traced(*self.spin_sum, g)
        half = -1j * fock @ rho - coupling * contracted
        rho_rate[:] = half + dagger(half)
        y[n * n], out[n * n] = np.trace(contracted).imag, 4 * np.vdot(fock, contracted).real
        return out

    def steps(self) -> Iterator[nb.Steps]:
        problem, n = self.problem, self.size
        start = np.zeros(n * n + 1 + n**4, complex)
        rho, g = self._parts(start)
        rho[:] = problem.rho0
        if problem.initial:
            (a, b), summed = self.spin_sum, problem.initial.arrays["correlator"]
            summed = summed if problem.kick is None else rotated(summed, problem.kick)
            g[:] = (a * summed - b * swapped(summed)) / (a * a - b * b)
        first = np.trace(self.vertex.traced(*self.spin_sum, g)).real if problem.initial else None
        self.stepper = AdaptiveStepper(problem, self.rate, start, shown=n * n + 1)
        return steps_of(problem, self.stepper, first)

    def present(self) -> tuple[Array, Array, float]:
        """ρ and Γ after the last step, and the largest rate of change in either."""
        (a, b), y = self.spin_sum, self.stepper.y
        (rho, g), (rho_rate, g_rate) = self._parts(y), self._parts(self.rate(self.stepper.t, y))
        residual = max(np.abs(rho_rate).max(), np.abs(a * g_rate + b * swapped(g_rate)).max())
        return rho, a * g + b * swapped(g), residual


@jit()
def _symmetrise(Z: Array, out: Array) -> None:
    """−i (Z + PZP − h.c.). Z is spoiled."""
    n = len(Z)
    for i in range(n):
        for j in range(i + 1):
            for k in range(n):
                for l in range(k + 1 if i == j else n):
                    Z[i, j, k, l] = Z[j, i, l, k] = Z[i, j, k, l] + Z[j, i, l, k]
    rows, result = Z.reshape(n * n, n * n), out.reshape(n * n, n * n)
    # In tiles, so that the transposed entries stay in cache.
    for first_row in range(0, n * n, n):
        for first_column in range(0, n * n, n):
            for row in range(np.uint64(first_row), np.uint64(first_row + n)):
                for column in range(np.uint64(first_column), np.uint64(first_column + n)):
                    own, mirrored = rows[row, column], rows[column, row]
                    result[row, column] = complex(own.imag + mirrored.imag, mirrored.real - own.real)
