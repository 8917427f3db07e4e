"""The collision integrals of one time t_n with every earlier t_m, in one pass over the triangle.

With σ≶_s = Σ≶(t_s, t_n) and g≶_sm = G≶(t_s, t_m), the weights w of ∫₀^t_n, and the weights w′ of ∫₀^t_m,

    I≶(t_n, t_m)† = Σ_(s > m) g≶_ms w_s (σ>_s − σ<_s) − A≶†,
    A≶ = Σ_(s ≤ m) w_s (σ>_s† g<_sm − σ<_s† g>_sm) + Σ_(s ≤ m) (w′_s − w_s) σ≶_s† (g<_sm − g>_sm).

The two rules differ only in the last few points. So each stored matrix enters two products, one for its own row and
one for its column, while it is in cache: 16/3 N_t³ N³ flops in a run. Rows are independent, so threads share them.
All arrays are `tall`, lesser before greater.
"""

import numpy as np

from negfbench.toolkit import DEGREE, Array, gregory_weights, jit
from negfbench.toolkit.matmul import multiply, multiply_add, multiply_add_prefetching
from negfbench.toolkit.simd import padded

from .blocks import copy_rows, piece_rows, real_form

# The rules for two lengths of history differ in at most this many points at the end.
TAIL = 2 * DEGREE + 1
# Longer rules end in the same weights as this one.
LONGEST_RULE = 3 * DEGREE + 2


def tails(dt: float) -> Array:
    """The last weights of each rule, backwards."""
    return np.array([np.append(dt * gregory_weights(m)[::-1], np.zeros(TAIL))[:TAIL] for m in range(LONGEST_RULE + 1)])


@jit()
def share_of_rows(
    start: int,
    stop: int,
    n: int,
    triangle: Array,
    corner: Array,
    sigmas: Array,
    weights: Array,
    tails: Array,
    beyond: Array,
) -> Array:
    """This share's part of I≶(t_n, t_m)† for all m. It takes a short and a long row for each of its numbers.

    The first DEGREE numbers also give I≶(t_e, t_n)† for an earlier e, in `beyond`. `sigmas` and `weights` are by step,
    modulo their number.
    """
    size, last, slot = sigmas.shape[3] // 2, max(n, DEGREE), n % (DEGREE + 1)
    width, rows = padded(2 * size), (last + 1) * size
    adjoint, crossed = np.zeros((2, rows, width)), np.empty((2, rows, 2 * size))
    retarded, form = np.empty((size, 2 * size)), np.zeros((2 * size, width))
    sums, difference = np.empty((2, 2 * size, width)), np.zeros((TAIL * size, width))
    for number in range(start, min(stop, len(beyond))):
        e = n - 1 - number
        sigma, outer, g = sigmas[e % (DEGREE + 1)], weights[e % (DEGREE + 1)], _row(triangle, n, size)
        _weigh(sigma, outer, crossed)
        _sweep(g, crossed, 0, form, adjoint, sums[0])
        _close(g, sigma, outer, tails[min(n, LONGEST_RULE)], max(0, e - DEGREE), sums, difference, beyond[number])
    sigma, outer = sigmas[slot], weights[slot]
    _weigh(sigma, outer, crossed)
    for item in range(2 * start, min(2 * stop, last + 1)):
        m = item // 2 if item % 2 else last - item // 2
        g = corner[m] if m <= DEGREE else _row(triangle, m, size)
        if m > DEGREE:
            _difference(sigma[1, m * size :], sigma[0, m * size :], outer[m], retarded, size)
            real_form(retarded, 1.0, form)
        _sweep(g, crossed, m * size if m > DEGREE else 0, form, adjoint, sums[0])
        first = max(0, min(m, n) - DEGREE)
        _close(g, sigma, outer, tails[min(m, LONGEST_RULE)], first, sums, difference, adjoint[:, m * size :])
    return adjoint


@jit(_nrt=False, inline="always")
def _row(triangle: Array, m: int, size: int) -> Array:
    return triangle[:, m * (m + 1) // 2 * size : (m + 1) * (m + 2) // 2 * size]


@jit(_nrt=False)
def _weigh(sigma: Array, weights: Array, crossed: Array) -> None:
    """w σ> and −w σ<, the partners of g< and g>."""
    size = crossed.shape[2] // 2
    for s in range(crossed.shape[1] // size):
        weight = weights[s]
        for row in range(np.uint64(s * size), np.uint64((s + 1) * size)):
            for column in range(2 * size):
                crossed[0, row, column] = weight * sigma[1, row, column]
                crossed[1, row, column] = -weight * sigma[0, row, column]


@jit(_nrt=False, inline="always")
def _difference(first: Array, second: Array, weight: float, out: Array, size: int) -> None:
    for row in range(size):
        for column in range(0, 2 * size, 2):
            out[row, column] = weight * (first[row, column] - second[row, column])
            out[row, column + 1] = weight * (first[row, column + 1] - second[row, column + 1])


@jit(_nrt=False)
def _sweep(g: Array, crossed: Array, off_diagonal: int, form: Array, adjoint: Array, sums: Array) -> None:
    """The two long sums. The first `off_diagonal` rows of g add to `adjoint`, and all of them make up `sums`."""
    rows, piece = g.shape[1], piece_rows(g.shape[2] // 2)
    sums[:] = 0.0
    for first in range(0, rows, piece):
        last, inner = min(rows, first + piece), min(off_diagonal, first + piece)
        for component in range(2):
            if inner > first:
                target = adjoint[component, first:inner]
                multiply_add(target, g[component, first:inner], form, target)
            # A long run's triangle is larger than any cache.
            upcoming = g[1, first:last] if component == 0 else g[0, last : last + piece]
            multiply_add_prefetching(sums, crossed[component, first:last].T, g[component, first:last], upcoming)


@jit(_nrt=False)
def _close(
    g: Array, sigma: Array, outer: Array, tail: Array, first: int, sums: Array, difference: Array, out: Array
) -> None:
    """Complete A≶ from sums[0] with the points from `first` on, and take A≶† off the first matrix of out[≶]."""
    size = g.shape[2] // 2
    points = g.shape[1] // size
    for s in range(first, points):
        weight = tail[points - 1 - s] - outer[s]
        _difference(g[0, s * size :], g[1, s * size :], weight, difference[(s - first) * size :], size)
    for component in range(2):
        multiply_add(sums[1], sigma[component, first * size : points * size].T, difference, sums[0])
        for i in range(size):
            for j in range(size):
                out[component, j, 2 * i] -= sums[1, 2 * i, 2 * j] + sums[1, 2 * i + 1, 2 * j + 1]
                out[component, j, 2 * i + 1] += sums[1, 2 * i, 2 * j + 1] - sums[1, 2 * i + 1, 2 * j]


@jit()
def to_rates(adjoint: Array, frame: Array, rates: Array) -> None:
    """∂(G U)/∂t_n = −i I† U."""
    size = len(frame)
    form, buffer = np.zeros((2 * size, adjoint.shape[2])), np.empty((piece_rows(size), adjoint.shape[2]))
    real_form(frame, -1j, form)
    for component in range(2):
        for first in range(0, adjoint.shape[1], len(buffer)):
            last = min(adjoint.shape[1], first + len(buffer))
            multiply(buffer[: last - first], adjoint[component, first:last, : 2 * size], form)
            copy_rows(buffer, rates[component, first:last])
