"""The collision integral J(t) = λ(t) ∫ ds λ(s) [Σ>(t,s) G<(s,t) − Σ<(t,s) G>(s,t)].

Under the GKBA, G≶(s,t) = A≶(s) U†(t) with A≶(s) = G≶(s,s) U(s). A never changes once stored, so one wide matrix
product brings a batch of the history to the present. The kernel is asked for Σ≶(s,t) = −Σ≶(t,s)†, whose rows line
up with those of G(s,t), so one more wide product closes the integral. That makes 32 N³ flops per pair of times.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numba.extending import register_jitable

import negfbench as nb
from negfbench.toolkit import DEGREE, Array, dagger, jit
from negfbench.toolkit.matmul import multiply, multiply_add
from negfbench.toolkit.simd import LANES, load, load_column, padded, splat, store

from .initial import InitialCorrelations

# Short enough to stay in cache, long enough to hide the cost of the calls.
BATCH_ENTRIES = 2**13
# Above this, BLAS repays the copies that it makes.
LARGEST_IN_PLACE = 48
CONJUGATE = np.tile([1.0, -1.0], LANES // 2)


class History:
    def __init__(self, problem: nb.Problem, weights: Callable[[int], Array]) -> None:
        assert problem.sigma is not None
        self.problem, self.sigma, self.weights = problem, problem.sigma, weights
        size, length = problem.system.size, max(problem.steps, DEGREE) + 1
        # Steps are dealt to the ranks in turn, so their loads stay even as the history grows.
        self.mine = slice(problem.team.rank, None, problem.team.size)
        self.factors = np.zeros((2, len(range(length)[self.mine]), size, size), complex)
        self.couplings = np.zeros(length)
        self.initial = InitialCorrelations(problem) if problem.initial else None
        self.frames: dict[int, Array] = {}
        # A dearer kernel gets longer batches, which it can share among threads.
        entries = BATCH_ENTRIES if problem.system.interaction.kind == "diagonal" else 4 * BATCH_ENTRIES
        self.batch = max(1, entries // size**2)
        self.buffers = np.empty((2, 2 * self.batch, size, size), complex)
        in_place = size <= LARGEST_IN_PLACE and padded(2 * size) == 2 * size
        self.advance: Callable[..., None] = _advance if in_place else _advance_by_blas
        self.close: Callable[..., None] = _close if in_place else _close_by_blas

    def store(self, step: int, rho: Array, frame: Array) -> None:
        place, owner = divmod(step, self.problem.team.size)
        if owner == self.problem.team.rank:
            self.factors[0, place] = 1j * rho @ frame
            self.factors[1, place] = self.factors[0, place] - 1j * frame
        self.couplings[step] = self.problem.coupling(step * self.problem.dt)
        self.frames[step] = frame.copy()
        self.frames.pop(step - DEGREE - 1, None)

    def collision(self, step: int) -> Array:
        size = self.problem.system.size
        if not self.couplings[step]:
            return np.zeros((size, size), complex)
        weights = self.weights(step)
        weights = np.ascontiguousarray((weights * self.couplings[: len(weights)])[self.mine])
        # Complex numbers as pairs of real ones: a row (x, y) times these two rows is (x + iy) U†.
        to_present = np.stack([dagger(self.frames[step]), 1j * dagger(self.frames[step])], axis=1)
        to_present = np.ascontiguousarray(to_present).view(float).reshape(2 * size, 2 * size)
        sums = np.zeros((2 * size, 2 * size))
        for start in range(0, len(weights), self.batch):
            batch_weights = weights[start : start + self.batch]
            past, present = self.buffers[0, : 2 * len(batch_weights)], self.buffers[1, : 2 * len(batch_weights)]
            self.advance(self.factors, start, to_present, batch_weights, past, present)
            self.close(np.ascontiguousarray(self.sigma(past, present)), past, sums)
        total = sums[::2, ::2] + sums[1::2, 1::2] + 1j * (sums[::2, 1::2] - sums[1::2, ::2])
        if self.initial:
            total += self.initial.share(self.frames[step]) / self.problem.dt
        return self.problem.dt * self.couplings[step] * self.problem.team.sum(total)

    def state(self, step: int) -> dict[str, Array]:
        team, steps = self.problem.team, np.arange(step + 1)
        factors = team.concatenate(self.factors[:, : len(steps[self.mine])].swapaxes(0, 1))
        if team.rank == 0 and team.size > 1:
            factors[np.argsort(steps % team.size, kind="stable")] = factors.copy()
        return {"factors": factors, "couplings": self.couplings[: step + 1]}

    def restore(self, step: int, saved: Mapping[str, Array]) -> None:
        factors = saved["factors"][self.mine]
        self.factors[:, : len(factors)] = factors.swapaxes(0, 1)
        self.couplings[: step + 1] = saved["couplings"]


@register_jitable
def _real_rows(stack: Array) -> Array:
    """A stack of complex matrices as one tall real matrix."""
    return stack.view(np.float64).reshape(-1, 2 * stack.shape[2])


@jit()
def _partners(past: Array, weights: Array, present: Array) -> None:
    """The Ḡ for each G≶(s,t): ±G≷(t,s), times the weight of s, since Σ is linear in Ḡ."""
    count, n, step = len(weights), past.shape[1], LANES // 2
    whole = n - n % step
    for target in range(2 * count):
        source = (target + count) % (2 * count)
        weight = -weights[target] if target < count else weights[source]
        conjugating = splat(weight) * load(CONJUGATE, (0,))
        for i in range(n):
            for j in range(0, whole, step):
                store(present, (target, i, j), conjugating * load_column(past, (source, j, i)))
            for j in range(whole, n):
                present[target, i, j] = weight * np.conj(past[source, j, i])


@jit()
def _advance(factors: Array, start: int, to_present: Array, weights: Array, past: Array, present: Array) -> None:
    """Fill `past` with G<(s,t) and then G>(s,t), and `present` with their partners."""
    count = len(weights)
    for component in range(2):
        target = past[component * count : (component + 1) * count]
        multiply(_real_rows(target), _real_rows(factors[component, start : start + count]), to_present)
    _partners(past, weights, present)


def _advance_by_blas(
    factors: Array, start: int, to_present: Array, weights: Array, past: Array, present: Array
) -> None:
    batch = factors[:, start : start + len(weights)].view(float).reshape(2, -1, len(to_present))
    np.matmul(batch, to_present, out=past.view(float).reshape(batch.shape))
    _partners(past, weights, present)


@jit()
def _close(sigma: Array, past: Array, sums: Array) -> None:
    """Add the real products that make up Σ_s Σ≶(s,t)† G≷(s,t)."""
    left, right = _real_rows(sigma), _real_rows(past)
    half = len(left) // 2
    multiply_add(sums, left[:half].T, right[half:], sums)
    multiply_add(sums, left[half:].T, right[:half], sums)


def _close_by_blas(sigma: Array, past: Array, sums: Array) -> None:
    left, right = (_real_rows(stack).reshape(2, -1, len(sums)) for stack in (sigma, past))
    sums += (left.mT @ right[::-1]).sum(axis=0)
