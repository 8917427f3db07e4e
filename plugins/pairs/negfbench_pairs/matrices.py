"""Compiled algebra on contiguous complex matrices.

numba compiles each array expression anew, so these few functions serve instead. Most products here are small or thin,
and BLAS would spend as long on copying their factors as on multiplying them.
"""

import numba
import numpy as np

from negfbench.toolkit import Array, in_threads, jit
from negfbench.toolkit.matmul import multiply
from negfbench.toolkit.simd import LANES

# From this many real terms on, a product is shared among threads.
LARGE = 2**23
# Such a product goes to BLAS, whose blocks fit the cache, unless it is no wider than this.
NARROW = 32

# For what only compiled code calls. Leaving out the way in from Python shortens the compiling.
INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = jit(**INNER)
OUT_LEFT_RIGHT = "void(float64[:, :], float64[:, :], float64[:, :])"


@inner
def real_product(left: Array, right: Array) -> Array:
    if right.shape[1] < LANES:
        return np.dot(left, right)
    out = np.empty((len(left), right.shape[1]))
    if left.size * right.shape[1] < LARGE:
        _multiply(out, left, right)
    else:
        _through_python(out, left, right)
    return out


@jit(OUT_LEFT_RIGHT, _nrt=False)
def _multiply(out: Array, left: Array, right: Array) -> None:
    width = out.shape[1]
    multiply(out[:, : width - width % LANES], left, right)
    if width % LANES:
        multiply(out[:, width - LANES :], left, right[:, width - LANES :])


@jit(OUT_LEFT_RIGHT, nogil=False, **INNER)
def _through_python(out: Array, left: Array, right: Array) -> None:
    with numba.objmode():
        _multiply_in_threads(out, left, right)


def _multiply_in_threads(out: Array, left: Array, right: Array) -> None:
    is_narrow = out.shape[1] <= NARROW
    by_rows = is_narrow or len(out) >= out.shape[1]

    def share(start: int, stop: int) -> None:
        rows, columns = (slice(start, stop), slice(None)) if by_rows else (slice(None), slice(start, stop))
        if is_narrow:
            _multiply(out[rows], left[rows], right)
        else:
            np.matmul(left[rows], right[:, columns], out=out[rows, columns])

    in_threads(share, out.shape[0 if by_rows else 1], 2 * left.size * out.shape[1])


@inner
def product(left: Array, right: Array) -> Array:
    """The smaller factor is rearranged, so that one real product does the work."""
    (rows, depth), columns = left.shape, right.shape[1]
    if 2 * depth * columns <= rows * (depth + 3 * columns):
        form = np.empty((2 * depth, columns), np.complex128)
        for k in range(depth):
            for column in range(columns):
                entry = right[k, column]
                form[2 * k, column], form[2 * k + 1, column] = entry, complex(-entry.imag, entry.real)
        return real_product(left.view(np.float64), form.view(np.float64)).view(np.complex128)
    parts = np.empty((2 * rows, depth))
    for row in range(rows):
        for k in range(depth):
            parts[2 * row, k], parts[2 * row + 1, k] = left[row, k].real, left[row, k].imag
    return _joined(real_product(parts, right.view(np.float64)), 1.0)


@inner
def adjoint_product(left: Array, right: Array) -> Array:
    """left† right."""
    return _joined(real_product(left.view(np.float64).T, right.view(np.float64)), -1.0)


@inner
def _joined(parts: Array, sign: float) -> Array:
    """x + i sign y, from rows x and y in turn."""
    rows = parts.view(np.complex128)
    out = np.empty((len(rows) // 2, rows.shape[1]), np.complex128)
    for row in range(len(out)):
        first, second, target = rows[2 * row], rows[2 * row + 1], out[row]
        for column in range(len(target)):
            x, y = first[column], second[column]
            target[column] = complex(x.real - sign * y.imag, x.imag + sign * y.real)
    return out


@inner
def transposed(matrix: Array, conjugates: bool) -> Array:
    out, sign = np.empty((matrix.shape[1], len(matrix)), np.complex128), -1.0 if conjugates else 1.0
    for row in range(len(out)):
        for column in range(len(matrix)):
            out[row, column] = complex(matrix[column, row].real, sign * matrix[column, row].imag)
    return out


@inner
def adjoint(matrix: Array) -> Array:
    return transposed(matrix, np.bool_(True))


@inner
def add(total: Array, factor: complex, term: Array) -> None:
    """Add factor · term to `total`. These two may have any number of axes."""
    _add(total.reshape(total.size), complex(factor), term.reshape(term.size))


@inner
def _add(total: Array, factor: complex, term: Array) -> None:
    for entry in range(len(total)):
        total[entry] += factor * term[entry]


@jit(fastmath={"reassoc", "contract"}, **INNER)
def overlap(left: Array, right: Array) -> float:
    """Re tr(left† right), for any number of axes."""
    total, first, second = 0.0, left.reshape(left.size).view(np.float64), right.reshape(right.size).view(np.float64)
    for entry in range(len(first)):
        total += first[entry] * second[entry]
    return total
