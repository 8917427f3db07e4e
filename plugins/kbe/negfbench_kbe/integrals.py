"""The collision integrals of one time t_n with every earlier t_m, in one pass over the triangle.

With σ≶_s = Σ≶(t_s, t_n) and g≶_sm = G≶(t_s, t_m), the weights w of ∫₀^t_n, and the weights w′ of ∫₀^t_m,

    I≶(t_n, t_m)† = Σ_(s > m) g≶_ms w_s (σ>_s − σ<_s) − A≶†,
    A≶ = Σ_(s ≤ m) w_s (σ>_s† g<_sm − σ<_s† g>_sm) + Σ_(s ≤ m) (w′_s − w_s) σ≶_s† (g<_sm − g>_sm).

The two rules differ only in the last few points. So each stored matrix enters two products, one for its own row and
one for its column, while it is in cache: 16/3 N_t³ N³ flops in a run. Rows are independent, and so are the k.
All arrays are `tall`, lesser before greater.
"""

import numpy as np

from negfbench.toolkit import DEGREE, Array, gregory_weights, in_threads, jit
from negfbench.toolkit.matmul import multiply_add, multiply_add_prefetching
from negfbench.toolkit.simd import padded

from .blocks import piece_rows, real_form, times_form

# The rules for two lengths of history differ in at most this many points at the end.
TAIL = 2 * DEGREE + 1
# Longer rules end in the same weights as this one.
LONGEST_RULE = 3 * DEGREE + 2


def tails(dt: float) -> Array:
    """The last weights of each rule, backwards."""
    return np.array([np.append(dt * gregory_weights(m)[::-1], np.zeros(TAIL))[:TAIL] for m in range(LONGEST_RULE + 1)])


@jit()
def _share_of_rows(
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
def _rows_of_numbers(
    n: int, triangle: Array, corner: Array, sigmas: Array, weights: Array, tails: Array, beyond: Array
) -> Array:
    """Return all shares of `_share_of_rows` for blocks of 1 × 1. They fill no register, so the lanes run along a row.

    With the real and imaginary parts side by side, Σ p* g is two real sums, of g with p and with i p. The terms
    g (x + i y) are gathered as Σ x g and Σ y g. So no lane ever needs its neighbour.
    """
    last, slot = max(n, DEGREE), n % (DEGREE + 1)
    adjoint, work = np.zeros((2, last + 1, 2)), np.empty((4, 2 * last + 2))
    for component in range(2):
        numbers = triangle[component].ravel()
        newest = numbers[n * (n + 1) : (n + 1) * (n + 2)]
        for number in range(len(beyond)):
            e = n - 1 - number
            sigma, outer = sigmas[e % (DEGREE + 1)], weights[e % (DEGREE + 1)]
            _set_partners(sigma, outer, component, work)
            tail, first = tails[min(n, LONGEST_RULE)], max(0, e - DEGREE)
            _row_of_numbers(newest, component, 0j, work, sigma, outer, tail, first, beyond[number], np.intp(0))
        sigma, outer = sigmas[slot], weights[slot]
        _set_partners(sigma, outer, component, work)
        for m in range(DEGREE + 1):
            _row_of_numbers(
                corner[m, component].ravel(), component, 0j, work, sigma, outer, tails[m], np.intp(0), adjoint, m
            )
        _later_rows(n, numbers, component, work, sigma, outer, tails, adjoint)
        for s in range(last + 1):
            adjoint[component, s, 0] += work[2, 2 * s] - work[3, 2 * s + 1]
            adjoint[component, s, 1] += work[2, 2 * s + 1] + work[3, 2 * s]
    return adjoint


@jit(_nrt=False, fastmath=True)
def _later_rows(
    n: int, numbers: Array, component: int, work: Array, sigma: Array, outer: Array, tails: Array, adjoint: Array
) -> None:
    for m in range(DEGREE + 1, n + 1):
        g, tail = numbers[m * (m + 1) : (m + 1) * (m + 2)], tails[min(m, LONGEST_RULE)]
        retarded = outer[m] * (_number(sigma, 1, m) - _number(sigma, 0, m))
        _row_of_numbers(g, component, retarded, work, sigma, outer, tail, m - DEGREE, adjoint, m)


@jit(_nrt=False, inline="always")
def _number(sigma: Array, component: int, s: int) -> complex:
    return complex(sigma[component, s, 0], sigma[component, s, 1])


@jit(_nrt=False)
def _set_partners(sigma: Array, weights: Array, component: int, work: Array) -> None:
    """Set the rows of `work` to p and i p, for the partner p of this component of g, and the two sums to zero."""
    for s in range(work.shape[1] // 2):
        weight = (1 - 2 * component) * weights[s]
        real, imaginary = weight * sigma[1 - component, s, 0], weight * sigma[1 - component, s, 1]
        work[0, 2 * s], work[0, 2 * s + 1], work[1, 2 * s], work[1, 2 * s + 1] = real, imaginary, -imaginary, real
    for x in range(work.shape[1]):
        work[2, x] = work[3, x] = 0.0


@jit(_nrt=False, fastmath=True, forceinline=True)
def _row_of_numbers(
    g: Array,
    component: int,
    retarded: complex,
    work: Array,
    sigma: Array,
    outer: Array,
    tail: Array,
    first: int,
    out: Array,
    m: int,
) -> None:
    """Do what `_sweep` and `_close` do, for one component of a row. Its part of A≶† is taken off out[≶, m]."""
    points, real, imaginary = len(g) // 2, 0.0, 0.0
    partner, turned, by_real, by_imaginary = work[0], work[1], work[2], work[3]
    for x in range(len(g)):
        value = g[x]
        real += partner[x] * value
        imaginary += turned[x] * value
        by_real[x] += retarded.real * value
        by_imaginary[x] += retarded.imag * value
    lesser = greater = complex(real, imaginary)
    # Unsigned indices spare each access its test for a negative one.
    end, one, two = np.uint64(points - 1), np.uint64(1), np.uint64(2)
    for s in range(np.uint64(first), np.uint64(points)):
        weight = (1 - 2 * component) * (tail[end - s] - outer[s])
        weighted = complex(weight * g[two * s], weight * g[two * s + one])
        lesser += _number(sigma, 0, s).conjugate() * weighted
        greater += _number(sigma, 1, s).conjugate() * weighted
    out[0, m, 0], out[0, m, 1] = out[0, m, 0] - lesser.real, out[0, m, 1] + lesser.imag
    out[1, m, 0], out[1, m, 1] = out[1, m, 0] - greater.real, out[1, m, 1] + greater.imag
    # The long loop has taken the diagonal too.
    diagonal = retarded * complex(g[2 * points - 2], g[2 * points - 1])
    out[component, m, 0] -= diagonal.real
    out[component, m, 1] -= diagonal.imag


@jit()
def _to_rates(adjoint: Array, gain: Array, n: int, frame: Array, rates: Array, diagonal: Array) -> None:
    """Add the `gain`, set ∂(G U)/∂t_n = −i I† U, and keep I<(t_n, t_n)† in `diagonal`."""
    size = len(frame)
    form, buffer = np.zeros((2 * size, padded(2 * size))), np.empty((piece_rows(size), padded(2 * size)))
    real_form(frame, -1j, form)
    for component in range(2):
        for row in range(len(gain)):
            for column in range(2 * size):
                adjoint[component, row, column] += gain[row, column]
        for first in range(0, adjoint.shape[1], len(buffer)):
            last = min(adjoint.shape[1], first + len(buffer))
            times_form(adjoint[component, first:last, : 2 * size], form, buffer, rates[component, first:last])
    for row in range(size):
        for column in range(2 * size):
            diagonal[row, column] = adjoint[0, n * size + row, column]


@jit()
def _share_of_momenta(
    start: int,
    stop: int,
    n: int,
    triangle: Array,
    corner: Array,
    sigmas: Array,
    weights: Array,
    tails: Array,
    beyond: Array,
    gain: Array,
    frames: Array,
    rates: Array,
    diagonal: Array,
) -> None:
    for k in range(start, stop):
        if frames.shape[1] == 1:
            adjoint = _rows_of_numbers(n, triangle[k], corner[k], sigmas[k], weights, tails, beyond[k])
        else:
            every = np.intp(0), max(DEGREE, n // 2 + 1)
            adjoint = _share_of_rows(*every, n, triangle[k], corner[k], sigmas[k], weights, tails, beyond[k])
        _to_rates(adjoint, gain[k], n, frames[k], rates[k, n % (DEGREE + 1)], diagonal[k])


def integrate(
    n: int,
    triangle: Array,
    corner: Array,
    sigmas: Array,
    weights: Array,
    tails: Array,
    beyond: Array,
    gain: Array,
    frames: Array,
    rates: Array,
) -> Array:
    """Set the rates of row n and add to `beyond`, for each k. Return I<(t_n, t_n)†.

    The `gain` is what a thermal state adds to I≶†, and is empty without one. Threads share the k, or the rows of one.
    """
    (momenta, size, _), diagonal = frames.shape, np.empty(frames.shape)
    flops = 16 * momenta * (max(n, DEGREE) + 1) ** 2 * size**3
    if momenta > 1:
        arrays = triangle, corner, sigmas, weights, tails, beyond, gain, frames, rates, diagonal
        in_threads(_share_of_momenta, momenta, flops, n, *arrays)
    else:
        # Each number stands for two rows, or one time in `beyond`.
        of_one = triangle[0], corner[0], sigmas[0], weights, tails, beyond[0]
        adjoint, *others = in_threads(_share_of_rows, max(DEGREE, n // 2 + 1), flops, n, *of_one)
        for other in others:
            adjoint += other
        _to_rates(adjoint, gain[0], n, frames[0], rates[0, n % (DEGREE + 1)], diagonal[0])
    return diagonal.view(complex)
