"""G≶(t,t′) on one triangle of the time plane.

    i ∂_t G≶(t,t′) = F(t) G≶(t,t′) + I≶(t,t′),
    I≶(t,t′) = ∫₀^t′ ds [Σ>(t,s) G<(s,t′) − Σ<(t,s) G>(s,t′)] + ∫_t′^t ds [Σ> − Σ<](t,s) G≶(s,t′).

The core advances ρ and the mean-field frame U, with J = I(t,t). Off the diagonal, U†(t) G(t,t′) changes only through
I, and follows the same Adams rule. G≶ is smooth across the diagonal, so near it that rule simply uses I at t < t′.
A thermal state adds to I through the mixed component, in `mixed.py`.

Row n of each array holds functions of (t_m, t_n) for m = 0 .. n, lesser before greater. The other triangle follows
from X(t,t′) = −X(t′,t)†. With a `memory`, m and n count from the oldest time that `window.py` keeps.
The core counts its steps from t = 0, so each method that it calls first takes off `first`.
Every array but the weights has the momentum k of `space.py` as its first axis.
"""

from collections.abc import Mapping

import numpy as np

from negfbench.toolkit import DEGREE, Array, dagger, gregory_weights, in_threads, interval_weights, point_weights

from .blocks import tall, zeros
from .integrals import integrate, tails
from .mixed import CUBIC_PREDICTOR, RULES, Mixed
from .space import Space
from .stepping import arrive, predict
from .window import Loss, window_of

# What the Adams rule costs for each entry of a row, in the flops that would take as long.
STEPPING_FLOPS = 50
# For each slot, those of the DEGREE steps before it, latest first.
EARLIER_SLOTS = (np.arange(DEGREE + 1)[:, None] - np.arange(1, DEGREE + 1)) % (DEGREE + 1)


def triangle_length(step: int) -> int:
    return (step + 1) * (step + 2) // 2


class TwoTime:
    def __init__(self, space: Space) -> None:
        problem = self.problem = space.problem
        self.space, count, size = space, space.count, problem.system.size
        self.window, self.first = window_of(problem), 0
        last = min(max(problem.steps, DEGREE), self.window.longest)
        self.triangle = zeros(count, 2, triangle_length(last), size, size)
        # The first rows reach past the diagonal, as their quadrature rules do.
        self.corner = zeros(count, DEGREE + 1, 2, DEGREE + 1, size, size)
        self._all_couplings = np.array(
            [problem.coupling(n * problem.dt) for n in range(max(problem.steps, DEGREE) + 1)]
        )
        self.loss = Loss(self._all_couplings)
        # Σ, ∂(G U)/∂t_n, the weights of ∫₀^t_n and U of the last few rows, by step modulo their number.
        self.sigmas, self.rates = zeros(2, count, DEGREE + 1, 2, last + 1, size, size)
        self.weights = np.zeros((DEGREE + 1, last + 1))
        self.frames = np.zeros((count, DEGREE + 1, size, size), complex)
        self.newest = DEGREE
        self._known, self._no_gain = tall(zeros(count, 2, last + 1, size, size)), np.zeros((count, 0, 2 * size))
        self._triangle, self._corner, self._sigmas, self._rates = map(
            tall, (self.triangle, self.corner, self.sigmas, self.rates)
        )
        self.mixed = Mixed(space, last) if problem.initial else None
        self._i = 1j * np.eye(size)
        self._tails = tails(problem.dt)
        # The weights on the slots, for each slot that the new step may have.
        predictor = CUBIC_PREDICTOR if self.mixed else point_weights(DEGREE + 1)
        self._extrapolations = [np.roll(predictor, slot) for slot in range(DEGREE + 1)]
        self._rules = [problem.dt * rule for rule in RULES]

    def row(self, step: int) -> Array:
        return self.corner[:, step] if step <= DEGREE else self._in_triangle(step)

    def _in_triangle(self, step: int) -> Array:
        return self.triangle[:, :, triangle_length(step - 1) : triangle_length(step)]

    def _frames(self, step: int) -> Array:
        return np.ascontiguousarray(self.frames[:, _slot(step)]).view(float)

    def store(self, step: int, rho: Array, frame: Array) -> None:
        if self.window.first(step) > self.first:
            self._drop_oldest()
        self.loss.reach(step)
        step -= self.first
        row, slot, frame = self.row(step), _slot(step), self.space.own(frame)
        self.frames[:, slot] = frame
        if self.mixed:
            self.mixed.store(step, frame)
        row[:, 0, step] = lesser = 1j * self.space.own(rho)
        row[:, 1, step] = lesser - self._i
        if step <= DEGREE:
            return self._store_corner(step, frame)
        rule, shares, size = self._rules[slot], (len(row), STEPPING_FLOPS * row.size), row.shape[-1]
        start = triangle_length(step - 1) * size
        if step > self.newest:
            self.newest = step
            before = self._triangle[:, :, start - step * size : start], self._frames(step - 1)
            in_threads(predict, *shares, *before, self._rates, slot, self._extrapolations[slot], rule, self._known)
        inverses, out = np.conjugate(frame.mT, order="C").view(float), self._triangle[:, :, start : start + step * size]
        in_threads(arrive, *shares, self._known, self._rates, slot, rule[slot], inverses, out)

    def _drop_oldest(self) -> None:
        """The thermal branch lies before them, and goes too."""
        count, newest = self.window.dropped, self.newest
        sigma = self.sigmas[:, _slot(newest), :, : newest + 1]
        if self.problem.ramp:
            self.space.set_sigma(self.row(newest), np.ones(newest + 1), sigma := np.empty_like(sigma))
        sizes = np.abs(self.space.in_places(sigma)).max(axis=(0, 1, 3, 4))
        self.loss.drop(slice(self.first, self.first + count), sizes[:count] / (sizes.max() or 1.0))
        self.first, self.newest, self.mixed = self.first + count, newest - count, None
        for n in range(self.newest + 1):
            self._in_triangle(n)[:] = self._in_triangle(n + count)[:, :, count:]
            if n <= DEGREE:
                self.corner[:, n, :, : n + 1] = self._in_triangle(n)
                self.corner[:, :n, :, n] = -dagger(self.corner[:, n, :, :n]).swapaxes(1, 2)
        for rows in (self.sigmas, self.rates):
            rows[:, :, :, :-count] = rows[:, :, :, count:]
            rows[:, :, :, -count:] = 0
        self._set_all_weights(self.newest)

    def _store_corner(self, step: int, frame: Array) -> None:
        row, inverse = self.corner[:, step], dagger(frame)[:, None]
        for m in range(step):
            rates = self.rates[:, :, :, m].reshape(len(row), DEGREE + 1, -1)
            change = self.problem.dt * (interval_weights(m, step) @ rates).reshape(row[:, :, m].shape)
            row[:, :, m] = (self.corner[:, m, :, m] @ self.frames[:, m, None] + change) @ inverse
            self.corner[:, m, :, step] = -dagger(row[:, :, m])
        self._in_triangle(step)[:] = row[:, :, : step + 1]

    def collision(self, step: int) -> Array:
        step -= self.first
        row, slot = self.row(step), _slot(step)
        count, _, width, size, _ = row.shape
        couplings, sigma = self._all_couplings[self.first : self.first + width], self.sigmas[:, slot, :, :width]
        self.space.set_sigma(row, couplings[step] * couplings, sigma)
        self._set_weights(step)
        earlier = EARLIER_SLOTS[slot, : DEGREE * (step > DEGREE)]
        if step > DEGREE:
            mirrored = -sigma[:, :, step - 1 : step - 1 - DEGREE : -1].conj()
            self.sigmas[:, earlier, :, step] = mirrored.transpose(2, 0, 1, 4, 3)
        gain, beyond = self._no_gain, np.zeros((count, len(earlier), 2, size, size), complex)
        if self.mixed:
            retarded = self.weights[slot, :width, None, None] * (sigma[:, 1] - sigma[:, 0])
            gain = tall(self.mixed.collide(step, retarded, self.frames[:, slot]))
            beyond += self.mixed.beyond(step, earlier)[:, :, None]
        arrays = (self._triangle, self._corner, self._sigmas, self.weights, self._tails, beyond.view(float), gain)
        adjoint = integrate(step, *arrays, self._frames(step), self._rates)
        if step > DEGREE:
            self.rates[:, :, :, step][:, earlier] = -1j * beyond @ self.frames.take(earlier, axis=1)[:, :, None]
        return self.space.whole(dagger(adjoint))

    def _set_weights(self, step: int) -> None:
        """Each slot's rule only grows, so what lies past its end is still zero."""
        self.weights[_slot(step), : max(step, DEGREE) + 1] = self.problem.dt * gregory_weights(step)

    def _set_all_weights(self, newest: int) -> None:
        self.weights[:] = 0
        for step in range(newest - DEGREE, newest + 1):
            self._set_weights(step)

    def extras(self, step: int) -> dict[str, Array]:
        """Return G≶(t_m, t_n) for m ≤ n ≤ step at the index n (n + 1) / 2 + m, and after that any axis of k."""
        triangles = {name: self.space.stored(each) for name, each in self._triangles(step - self.first).items()}
        found = {name: self._times_first(each) for name, each in triangles.items() if len(each)}
        cut = {"dropped_steps": np.array(self.first), "sigma_at_cut": np.array(self.loss.at_cut)}
        return found | (cut if self.problem.options.get("memory") else {})

    def _times_first(self, triangle: Array) -> Array:
        return triangle.swapaxes(0, 1) if self.problem.per_momentum else triangle

    def _triangles(self, step: int) -> dict[str, Array]:
        lesser, greater = self.triangle[:, :, : triangle_length(step)].swapaxes(0, 1)
        return {"lesser": lesser, "greater": greater}

    def _latest(self, step: int) -> dict[str, Array]:
        rows = {"sigmas": self.sigmas[:, :, :, : step + 1], "rates": self.rates[:, :, :, : step + 1]}
        return {"corner": self.corner, "frames": self.frames, **rows}

    def state(self, step: int) -> dict[str, Array]:
        step -= self.first
        arrays = self._latest(step) | (self.mixed.state(step) if self.mixed else {})
        lost = {"dropped_sigma": np.array(self.loss.dropped)} if self.first and self.problem.ramp else {}
        return {name: self.space.stored(array) for name, array in arrays.items()} | lost

    def restore(self, step: int, saved: Mapping[str, Array]) -> None:
        self.first = self.window.first(step)
        if self.first:
            self.loss.at_cut = float(saved["sigma_at_cut"])
            # Without a ramp, the two are the same.
            self.loss.dropped = float(saved.get("dropped_sigma", self.loss.at_cut))
        self.newest = step = step - self.first
        self.mixed = None if self.first else self.mixed
        self._set_all_weights(step)
        for name, array in self._latest(step).items():
            array[:] = self.space.own(saved[name])
        if self.mixed:
            self.mixed.restore(step, saved)
        for name, triangle in self._triangles(step).items():
            triangle[:] = self.space.own(self._times_first(saved[name]))


def _slot(step: int) -> int:
    return step % (DEGREE + 1)
