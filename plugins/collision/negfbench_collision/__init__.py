"""The benchmark `collision`: the memory integral of the equation of motion, over N_t earlier times s.

    I(t) = Σ_s w_s [Σ>(t,s) G<(s,t) − Σ<(t,s) G>(s,t) + G<(t,s) Σ>(s,t) − G>(t,s) Σ<(s,t)]

Since X(s,t) = −X(t,s)†, the last two terms are the adjoint of the first two. The size is N_b. The time is linear in
N_t, which stays at 256. The weights w are fixed, and each call gets Σ>(t,s), Σ<(t,s), G<(s,t) and G>(s,t) as stacks.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, dagger, gregory_weights

TIMES = 256
DT = 0.05
# The weighted Σ of this many bytes is still in the cache when the product reads it.
PIECE_BYTES = 2**17


def fixed(size: int, rng: np.random.Generator) -> tuple[Array]:
    return (DT * np.array(gregory_weights(TIMES - 1)),)


def inputs(size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    return tuple(rng.normal(size=(TIMES, size, 2 * size)).view(complex) / np.sqrt(size) for _ in range(4))


def reference(w: Array, sigma_greater: Array, sigma_lesser: Array, G_lesser: Array, G_greater: Array) -> Array:
    def integral(first: Array, second: Array) -> Array:
        return np.einsum("s,sik,skj->ij", w, first, second)

    def swapped(X: Array) -> Array:
        return -dagger(X)

    return (
        integral(sigma_greater, G_lesser)
        - integral(sigma_lesser, G_greater)
        + integral(swapped(G_lesser), swapped(sigma_greater))
        - integral(swapped(G_greater), swapped(sigma_lesser))
    )


def plain(w: Array, sigma_greater: Array, sigma_lesser: Array, G_lesser: Array, G_greater: Array) -> Array:
    """One time after another."""
    J = np.zeros_like(G_lesser[0])
    for s, weight in enumerate(w):
        J += weight * (sigma_greater[s] @ G_lesser[s] - sigma_lesser[s] @ G_greater[s])
    return J + dagger(J)


def einsum(w: Array, sigma_greater: Array, sigma_lesser: Array, G_lesser: Array, G_greater: Array) -> Array:
    integral = partial(np.einsum, "s,sik,skj->ij", w, optimize=["einsum_path", (0, 1), (0, 1)])
    J = integral(sigma_greater, G_lesser) - integral(sigma_lesser, G_greater)
    return J + dagger(J)


def stacked(w: Array) -> Callable[..., Array]:
    """The sums over s and k are one long inner index, so a piece of the history takes a single matrix product."""

    def integral(sigma: Array, G: Array) -> Array:
        size = G.shape[1]
        length = max(1, PIECE_BYTES // sigma[0].nbytes)
        J = np.zeros((size, size), complex)
        for start in range(0, len(w), length):
            piece = slice(start, start + length)
            # As reals, which halves the work of weighting.
            weighted = np.multiply(sigma[piece].view(float).swapaxes(0, 1), w[piece, None], order="C")
            J += weighted.view(complex).reshape(size, -1) @ G[piece].reshape(-1, size)
        return J

    def collision(sigma_greater: Array, sigma_lesser: Array, G_lesser: Array, G_greater: Array) -> Array:
        J = integral(sigma_greater, G_lesser) - integral(sigma_lesser, G_greater)
        return J + dagger(J)

    return collision


def flops(size: int) -> float:
    """Two complex products for each time, at four real ones each."""
    return 16 * TIMES * size**3


@nb.hookimpl
def negfbench_benchmarks() -> list[nb.Benchmark | nb.Kernel]:
    kernel = partial(nb.Kernel, benchmark="collision", flops=flops)
    return [
        nb.Benchmark(
            name="collision",
            summary=f"the memory integral over {TIMES} earlier times, against N_b",
            fixed=fixed,
            inputs=inputs,
            reference=reference,
            sizes=(4, 8, 16, 32),
            # Three real products are enough for a complex one.
            flops=lambda size: 0.75 * flops(size),
        ),
        kernel(name="plain", factory=lambda w: partial(plain, w)),
        kernel(name="einsum", factory=lambda w: partial(einsum, w)),
        kernel(name="stacked", factory=stacked),
    ]
