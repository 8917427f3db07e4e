"""G≶(t,t′) on one triangle of the time plane.

    i ∂_t G≶(t,t′) = F(t) G≶(t,t′) + I≶(t,t′),
    I≶(t,t′) = ∫₀^t′ ds [Σ>(t,s) G<(s,t′) − Σ<(t,s) G>(s,t′)] + ∫_t′^t ds [Σ> − Σ<](t,s) G≶(s,t′).

The core advances ρ and the mean-field frame U, with J = I(t,t). Off the diagonal, U†(t) G(t,t′) changes only through
I, and follows the same Adams rule. G≶ is smooth across the diagonal, so near it that rule simply uses I at t < t′.
A thermal state adds to I through the mixed component, in `mixed.py`.

Row n of each array holds functions of (t_m, t_n) for m = 0 .. n, lesser before greater. The other triangle follows
from X(t,t′) = −X(t′,t)†. With a `memory`, m and n count from the oldest time that `window.py` keeps.
The core counts its steps from t = 0, so each method that it calls first takes off `first`.
"""

from collections.abc import Mapping

import numpy as np

import negfbench as nb
from negfbench.toolkit import DEGREE, Array, dagger, gregory_weights, in_threads, interval_weights, point_weights

from .blocks import tall, zeros
from .integrals import share_of_rows, tails, to_rates
from .mixed import CUBIC_PREDICTOR, Mixed
from .stepping import arrive, partners, predict
from .window import Loss, window_of


def triangle_length(step: int) -> int:
    return (step + 1) * (step + 2) // 2


class TwoTime:
    def __init__(self, problem: nb.Problem) -> None:
        self.problem, size = problem, problem.system.size
        self.window, self.first = window_of(problem), 0
        last = min(max(problem.steps, DEGREE), self.window.longest)
        self.triangle = zeros(2, triangle_length(last), size, size)
        # The first rows reach past the diagonal, as their quadrature rules do.
        self.corner = zeros(DEGREE + 1, 2, DEGREE + 1, size, size)
        self._all_couplings = np.array(
            [problem.coupling(n * problem.dt) for n in range(max(problem.steps, DEGREE) + 1)]
        )
        self.loss = Loss(self._all_couplings)
        # Σ, ∂(G U)/∂t_n, the weights of ∫₀^t_n and U of the last few rows, by step modulo their number.
        self.sigmas, self.rates = zeros(2, DEGREE + 1, 2, last + 1, size, size)
        self.weights = np.zeros((DEGREE + 1, last + 1))
        self.frames = np.zeros((DEGREE + 1, size, size), complex)
        self.newest = DEGREE
        self._known, self._arguments = tall(zeros(2, last + 1, size, size)), zeros(2, 2 * (last + 1), size, size)
        self._triangle, self._corner, self._sigmas, self._rates = map(
            tall, (self.triangle, self.corner, self.sigmas, self.rates)
        )
        self.mixed = Mixed(problem, last) if problem.initial else None
        self._i = 1j * np.eye(size)
        self._tails = tails(problem.dt)
        # The weights on the slots, for each slot that the new step may have.
        predictor = CUBIC_PREDICTOR if self.mixed else point_weights(DEGREE + 1)
        self._extrapolations = [np.roll(predictor, slot) for slot in range(DEGREE + 1)]
        self._rules = [
            np.roll(problem.dt * interval_weights(DEGREE - 1, DEGREE), slot + 1) for slot in range(DEGREE + 1)
        ]

    def row(self, step: int) -> Array:
        if step <= DEGREE:
            return self.corner[step]
        return self.triangle[:, triangle_length(step - 1) : triangle_length(step)]

    def store(self, step: int, rho: Array, frame: Array) -> None:
        if self.window.first(step) > self.first:
            self._drop_oldest()
        self.loss.reach(step)
        step -= self.first
        row, slot = self.row(step), _slot(step)
        self.frames[slot] = frame
        if self.mixed:
            self.mixed.store(step, frame)
        row[0, step] = 1j * rho
        row[1, step] = row[0, step] - self._i
        if step <= DEGREE:
            return self._store_corner(step, frame)
        rule = self._rules[slot]
        if step > self.newest:
            self.newest = step
            previous, frame_before = tall(self.row(step - 1)), self.frames[_slot(step - 1)].view(float)
            predict(previous, frame_before, self._rates, slot, self._extrapolations[slot], rule, self._known)
        inverse = np.ascontiguousarray(dagger(frame)).view(float)
        arrive(self._known, self._rates[slot], rule[slot], inverse, step * len(rho), tall(row))

    def _drop_oldest(self) -> None:
        """The thermal branch lies before them, and goes too."""
        count, newest = self.window.dropped, self.newest
        sigma = self.sigmas[_slot(newest), :, : newest + 1]
        if self.problem.ramp:
            sigma = self._sigma_of(self.row(newest), np.ones(newest + 1))
        sizes = np.abs(sigma).max(axis=(0, 2, 3))
        self.loss.drop(slice(self.first, self.first + count), sizes[:count] / (sizes.max() or 1.0))
        self.first, self.newest, self.mixed = self.first + count, newest - count, None
        for n in range(self.newest + 1):
            old = self.triangle[:, triangle_length(n + count - 1) + count : triangle_length(n + count)]
            self.triangle[:, triangle_length(n - 1) : triangle_length(n)] = old
            if n <= DEGREE:
                self.corner[n, :, : n + 1] = self.triangle[:, triangle_length(n - 1) : triangle_length(n)]
                self.corner[:n, :, n] = -dagger(self.corner[n, :, :n]).swapaxes(0, 1)
        for rows in (self.sigmas, self.rates):
            rows[:, :, :-count] = rows[:, :, count:]
            rows[:, :, -count:] = 0
        self._set_all_weights(self.newest)

    def _store_corner(self, step: int, frame: Array) -> None:
        row = self.corner[step]
        for m in range(step):
            change = (interval_weights(m, step) @ self.rates[:, :, m].reshape(DEGREE + 1, -1)).reshape(2, *frame.shape)
            row[:, m] = (self.corner[m, :, m] @ self.frames[m] + self.problem.dt * change) @ dagger(frame)
            self.corner[m, :, step] = -dagger(row[:, m])
        self.triangle[:, triangle_length(step - 1) : triangle_length(step)] = row[:, : step + 1]

    def collision(self, step: int) -> Array:
        step -= self.first
        size, slot, width = self.problem.system.size, _slot(step), max(step, DEGREE) + 1
        self._set_sigma(step)
        self._set_weights(step)
        earlier = [_slot(step - 1 - back) for back in range(DEGREE if step > DEGREE else 0)]
        if earlier:
            self.sigmas[earlier, :, step] = -dagger(self.sigmas[slot, :, step - 1 : step - 1 - DEGREE : -1]).swapaxes(
                0, 1
            )
        beyond = np.zeros((len(earlier), 2, size, 2 * size))
        arrays = (self._triangle, self._corner, self._sigmas, self.weights, self._tails, beyond)
        # Each number stands for two rows, or one time in `beyond`.
        count = max(DEGREE, (width + 1) // 2)
        adjoint, *others = in_threads(share_of_rows, count, 16 * width**2 * size**3, step, *arrays)
        for other in others:
            adjoint += other
        if self.mixed:
            lesser, greater = self.sigmas[slot, :, :width]
            gain = self.mixed.collide(
                step, self.weights[slot, :width, None, None] * (greater - lesser), self.frames[slot]
            )
            adjoint[:, :, : 2 * size] += tall(gain)
            beyond += self.mixed.beyond(step, earlier).view(float)[:, None]
        to_rates(adjoint, self.frames[slot].view(float), self._rates[slot])
        if earlier:
            self.rates[earlier, :, step] = -1j * beyond.view(complex) @ self.frames[earlier][:, None]
        return dagger(adjoint[0, step * size : (step + 1) * size, : 2 * size].view(complex))

    def _set_sigma(self, step: int) -> None:
        row = self.row(step)
        couplings = self._all_couplings[self.first : self.first + row.shape[1]]
        self.sigmas[_slot(step), :, : row.shape[1]] = self._sigma_of(row, couplings[step] * couplings)

    def _sigma_of(self, row: Array, factors: Array) -> Array:
        assert self.problem.sigma is not None
        G, Gbar = self._arguments[:, : 2 * row.shape[1]]
        partners(row, factors, G.reshape(row.shape), Gbar.reshape(row.shape))
        return self.problem.sigma(G, Gbar).reshape(row.shape)

    def _set_weights(self, step: int) -> None:
        """Each slot's rule only grows, so what lies past its end is still zero."""
        self.weights[_slot(step), : max(step, DEGREE) + 1] = self.problem.dt * gregory_weights(step)

    def _set_all_weights(self, newest: int) -> None:
        self.weights[:] = 0
        for step in range(newest - DEGREE, newest + 1):
            self._set_weights(step)

    def extras(self, step: int) -> dict[str, Array]:
        cut = {"dropped_steps": np.array(self.first), "sigma_at_cut": np.array(self.loss.at_cut)}
        return self._triangles(step - self.first) | (cut if self.problem.options.get("memory") else {})

    def _triangles(self, step: int) -> dict[str, Array]:
        """G≶(t_m, t_n) for m ≤ n ≤ step, at the index n (n + 1) / 2 + m."""
        lesser, greater = self.triangle[:, : triangle_length(step)]
        return {"lesser": lesser, "greater": greater}

    def state(self, step: int) -> dict[str, Array]:
        step -= self.first
        rows = {"sigmas": self.sigmas[:, :, : step + 1], "rates": self.rates[:, :, : step + 1]}
        if self.first and self.problem.ramp:
            rows["dropped_sigma"] = np.array(self.loss.dropped)
        return {"corner": self.corner, "frames": self.frames, **rows, **(self.mixed.state(step) if self.mixed else {})}

    def restore(self, step: int, saved: Mapping[str, Array]) -> None:
        self.first = self.window.first(step)
        if self.first:
            self.loss.at_cut = float(saved["sigma_at_cut"])
            # Without a ramp, the two are the same.
            self.loss.dropped = float(saved.get("dropped_sigma", self.loss.at_cut))
        self.newest = step = step - self.first
        self.mixed = None if self.first else self.mixed
        self._set_all_weights(step)
        self.corner[:], self.frames[:] = saved["corner"], saved["frames"]
        self.sigmas[:, :, : step + 1], self.rates[:, :, : step + 1] = saved["sigmas"], saved["rates"]
        if self.mixed:
            self.mixed.restore(step, saved)
        for name, triangle in self._triangles(step).items():
            triangle[:] = saved[name]


def _slot(step: int) -> int:
    return step % (DEGREE + 1)
