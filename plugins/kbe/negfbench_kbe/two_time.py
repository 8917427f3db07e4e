"""G≶(t,t′) on one triangle of the time plane.

    i ∂_t G≶(t,t′) = F(t) G≶(t,t′) + I≶(t,t′),
    I≶(t,t′) = ∫₀^t′ ds [Σ>(t,s) G<(s,t′) − Σ<(t,s) G>(s,t′)] + ∫_t′^t ds [Σ> − Σ<](t,s) G≶(s,t′).

The core advances ρ and the mean-field frame U, with J = I(t,t). Off the diagonal, U†(t) G(t,t′) changes only through
I, and follows the same Adams rule. G≶ is smooth across the diagonal, so near it that rule simply uses I at t < t′.

Row n of each array holds functions of (t_m, t_n) for m = 0 .. n, lesser before greater. The other triangle follows
from X(t,t′) = −X(t′,t)†.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

import negfbench as nb
from negfbench.toolkit import DEGREE, Array, dagger, gregory_weights, interval_weights, point_weights


def triangle_length(step: int) -> int:
    return (step + 1) * (step + 2) // 2


class TwoTime:
    def __init__(self, problem: nb.Problem) -> None:
        self.problem, size = problem, problem.system.size
        last = max(problem.steps, DEGREE)
        self.triangle = np.zeros((2, triangle_length(last), size, size), complex)
        # The first rows reach past the diagonal, as their quadrature rules do.
        self.corner = np.zeros((DEGREE + 1, 2, DEGREE + 1, size, size), complex)
        self.couplings = np.array([problem.coupling(step * problem.dt) for step in range(last + 1)])
        self.weights = cache(lambda step: problem.dt * gregory_weights(step))
        # Σ, ∂(G U)/∂t_n and U of the last few rows, by step modulo their number.
        self.sigmas, self.rates = np.zeros((2, DEGREE + 1, 2, last + 1, size, size), complex)
        self.frames = np.zeros((DEGREE + 1, size, size), complex)
        self.newest = DEGREE

    def row(self, step: int) -> Array:
        if step <= DEGREE:
            return self.corner[step]
        return self.triangle[:, triangle_length(step - 1) : triangle_length(step)]

    def store(self, step: int, rho: Array, frame: Array) -> None:
        row, dt = self.row(step), self.problem.dt
        self.frames[_slot(step)] = frame
        row[0, step], row[1, step] = 1j * rho, 1j * (rho - np.eye(len(rho)))
        if step <= DEGREE:
            for m in range(step):
                change = np.tensordot(interval_weights(m, step), self.rates[:, :, m], 1)
                row[:, m] = (self.corner[m, :, m] @ self.frames[m] + dt * change) @ dagger(frame)
                self.corner[m, :, step] = -dagger(row[:, m])
            self.triangle[:, triangle_length(step - 1) : triangle_length(step)] = row[:, : step + 1]
            return
        rates = self.rates[:, :, :step]
        if step > self.newest:
            self.newest = step
            rates[_slot(step)] = np.tensordot(np.roll(point_weights(DEGREE + 1), step), rates, 1)
        change = np.tensordot(np.roll(interval_weights(DEGREE - 1, DEGREE), step + 1), rates, 1)
        row[:, :step] = (self.row(step - 1) @ self.frames[_slot(step - 1)] + dt * change) @ dagger(frame)

    def collision(self, step: int) -> Array:
        assert self.problem.sigma is not None
        row = self.row(step)
        width = row.shape[1]
        sigma = self.sigmas[_slot(step), :, :width]
        sigma[:] = self.problem.sigma(row, -dagger(row[::-1]))
        sigma *= self.couplings[step] * self.couplings[:width, None, None]
        adjoint = self._adjoint_integrals(step, range(width))
        self.rates[_slot(step), :, :width] = -1j * adjoint @ self.frames[_slot(step)]
        if step > DEGREE:
            for earlier in range(step - DEGREE, step):
                slot = _slot(earlier)
                self.sigmas[slot, :, step] = -dagger(sigma[:, earlier])
                beyond = self._adjoint_integrals(earlier, range(step, step + 1))
                self.rates[slot, :, step] = -1j * beyond[:, 0] @ self.frames[slot]
        return dagger(adjoint[0, step])

    def _adjoint_integrals(self, n: int, columns: range) -> Array:
        """I≶(t_n, t_m)† for each m in `columns`. The second integral is taken as ∫₀^t − ∫₀^t′."""
        size = self.problem.system.size
        sigma = self.sigmas[_slot(n), :, : columns.stop]
        outer = np.zeros(columns.stop)
        outer[: len(self.weights(n))] = self.weights(n)
        retarded = sigma[1] - sigma[0]
        crossed, retarded_conj = np.stack([sigma[1], -sigma[0]]).conj(), retarded.conj()
        # Terms with s up to t′, which read row m, and terms with s past it, which read the rows s.
        up_to, past = np.zeros((2, 2, len(columns), size, size), complex)
        for index, m in enumerate(columns):
            row, inner = self.row(m), self.weights(m)
            weighted = inner[:, None, None] * crossed[:, : len(inner)]
            first = (_tall(weighted).mT @ _tall(row)).sum(axis=0)
            # The two rules agree on all earlier points.
            end = slice(max(0, min(m, n) - DEGREE), len(inner))
            excess = (outer[end] - inner[end])[:, None, None] * retarded_conj[end]
            up_to[:, index] = first + _tall(excess).T @ _tall(row[:, end])
        for s in range(max(columns.start, DEGREE) + 1, n + 1):
            _tall(past[:, :s])[...] += _tall(self.row(s)[:, :s]) @ (outer[s] * retarded[s])
        return past - dagger(up_to)

    def triangles(self, step: int) -> dict[str, Array]:
        """G≶(t_m, t_n) for m ≤ n ≤ step, at the index n (n + 1) / 2 + m."""
        lesser, greater = self.triangle[:, : triangle_length(step)]
        return {"lesser": lesser, "greater": greater}

    def state(self, step: int) -> dict[str, Array]:
        rows = {"sigmas": self.sigmas[:, :, : step + 1], "rates": self.rates[:, :, : step + 1]}
        return {"corner": self.corner, "frames": self.frames, **rows}

    def restore(self, step: int, saved: Mapping[str, Array]) -> None:
        self.newest = step
        self.corner[:], self.frames[:] = saved["corner"], saved["frames"]
        self.sigmas[:, :, : step + 1], self.rates[:, :, : step + 1] = saved["sigmas"], saved["rates"]
        for name, triangle in self.triangles(step).items():
            triangle[:] = saved[name]


def _slot(step: int) -> int:
    return step % (DEGREE + 1)


def _tall(stacks: Array) -> Array:
    """Each stack of matrices as one tall matrix, without a copy."""
    return stacks.reshape(*stacks.shape[:-3], -1, stacks.shape[-1])
