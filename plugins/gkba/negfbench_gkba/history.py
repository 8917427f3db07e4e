"""The collision integral J(t) = λ(t) ∫ ds λ(s) [Σ>(t,s) G<(s,t) − Σ<(t,s) G>(s,t)].

Under the GKBA, G≶(s,t) = A≶(s) U†(t) with A≶(s) = G≶(s,s) U(s). A never changes once stored, so bringing a batch
of the history to the present is one matrix product.
"""

from collections.abc import Callable

import numpy as np

import negfbench as nb
from negfbench.toolkit import DEGREE, Array, dagger

BATCH_ENTRIES = 2**13


class History:
    def __init__(self, problem: nb.Problem, weights: Callable[[int], Array]) -> None:
        assert problem.sigma is not None
        self.problem, self.sigma, self.weights = problem, problem.sigma, weights
        size, length = problem.system.size, max(problem.steps, DEGREE) + 1
        self.factors = np.zeros((2, length, size, size), complex)
        self.couplings = np.zeros(length)
        self.batch = max(1, BATCH_ENTRIES // size**2)

    def store(self, step: int, rho: Array, frame: Array) -> None:
        self.factors[0, step] = 1j * rho @ frame
        self.factors[1, step] = self.factors[0, step] - 1j * frame
        self.couplings[step] = self.problem.coupling(step * self.problem.dt)

    def collision(self, step: int) -> Array:
        weights = self.weights(step)
        weights = weights * self.couplings[: len(weights)]
        to_present = dagger(1j * (self.factors[1, step] - self.factors[0, step]))
        total = np.zeros_like(to_present)
        for start in range(0, len(weights), self.batch):
            batch = slice(start, min(start + self.batch, len(weights)))
            lesser, greater = self.factors[:, batch] @ to_present
            integrand = self.sigma(-dagger(greater), lesser) @ lesser
            integrand -= self.sigma(-dagger(lesser), greater) @ greater
            total += np.tensordot(weights[batch], integrand, 1)
        return self.problem.dt * self.couplings[step] * total
