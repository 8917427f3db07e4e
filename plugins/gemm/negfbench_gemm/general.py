"""Σ_ij = Σ v_irpn Ḡ_sr G_pq G_nm w_mqsj, with w_mqsj = 2 v_mqsj − v_qmsj formed once.

One index is summed at a time, in real arithmetic. The pair a = (n, i) is a spectator in the first two steps, and
with eight-fold symmetry v_irpn = v_nrpi, so only i ≤ n is needed. A complex product takes three real ones.

                                      flops / N⁵:  eight-fold   real v   complex v
    1.  T_qra  = Σ_p  G_pq  v_rpa                       2          4         8
    2.  Y_qsa  = Σ_r  Ḡ_sr  T_qra                       3          6         6
    3.  X_qsmi = Σ_n  G_nm  Y_qs(ni)                    6          6         6
    4.  Σ_ij   = Σ_qsm  w_mqsj  X_qsmi                  4          4         8
                                                       15         20        28

Nothing of size N⁴ is formed. q goes through in slabs of a few values, and only Y is kept for a whole slab. Steps 1
and 2 are fused over narrow blocks of pairs, steps 3 and 4 over a few values of s, so T and X stay in cache.
v, w and Y do not, so each is fetched during the product before the one that reads it.

In single precision, registers hold twice as many numbers. v is scaled to one, and the sum over q is kept in double.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit
from negfbench.toolkit.matmul import TILE_WIDTH, multiply, multiply_add, multiply_add_prefetching
from negfbench.toolkit.simd import LANES, lanes_of, load, mirror, store

# Values of q that share one pass over v.
SLAB = 8
# About how many registers of columns (s, i) step 3 takes at once.
COLUMN_REGISTERS = 64 // LANES
# At least one, as whole registers reach past the end of a row. It also keeps rows whose length is a power of two
# from competing for the same few cache sets.
SLACK_REGISTERS = 8 // LANES
# A register of zeros, in either precision.
ZEROS = np.zeros(LANES)
# Smaller entries are lost in single precision, and their products would be slow subnormal numbers.
NEGLIGIBLE = 1e-14


def prepare(interaction: nb.General, flops: float, number: type = np.float64) -> Sigma:
    n = interaction.size
    scale = 1.0 if number is np.float64 else max(float(np.abs(block).max()) for block in interaction.v) or 1.0
    v, w = _pack_v(interaction, number, scale), _pack_w(interaction.v, number, scale)
    triangular = interaction.eightfold

    def sigma(G: Array, Gbar: Array) -> Array:
        shares = in_threads(_share, len(G) * n, len(G) * flops, v, w, scale, triangular, G, Gbar)
        if len(shares) == 1:
            return shares[0][1]
        out = np.zeros(G.shape, complex)
        for first, part in shares:
            out[first : first + len(part)] += part
        return out

    return sigma


def _parts(array: Array, scale: float = 1.0) -> list[Array]:
    if scale != 1:
        array = np.where(np.abs(array) > NEGLIGIBLE * scale, array / scale, 0)
    return [array.real, array.imag] if np.iscomplexobj(array) else [array]


def _pack_v(interaction: nb.General, number: type, scale: float) -> Array:
    """v as [block of pairs, r, (real or imaginary, p), pair in the block]."""
    n, v, lanes = interaction.size, interaction.v, LANES * 8 // np.dtype(number).itemsize
    rows, columns = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    width = -(-len(rows) // lanes) * lanes if len(rows) <= COLUMN_REGISTERS * lanes else TILE_WIDTH // LANES * lanes
    packed: Array = np.zeros((-(-len(rows) // width), n, len(_parts(v)) * n, width), number)
    for block, target in enumerate(packed):
        pairs = slice(block * width, (block + 1) * width)
        values = np.concatenate(_parts(v[columns[pairs], :, :, rows[pairs]], scale), axis=2)
        target[:, :, : len(values)] = values.transpose(1, 2, 0)
    return packed


def _pack_w(v: Array, number: type, scale: float) -> Array:
    """w as [q, s, (real or imaginary, j), m]."""
    n = len(v)
    packed: Array = np.empty((n, n, len(_parts(v)) * n, n), number)
    for q in range(n):
        packed[q] = np.concatenate(_parts((2 * v[:, q] - v[q]).transpose(1, 2, 0), scale), axis=1)
    return packed


@jit(_nrt=False, inline="always")
def _padded(count: int, like: Array) -> int:
    return (count + lanes_of(like) - 1) // lanes_of(like) * lanes_of(like)


@jit()
def _share(
    start: int, stop: int, v: Array, w: Array, scale: float, triangular: bool, G: Array, Gbar: Array
) -> tuple[int, Array]:
    """Sum over q from `start` to `stop`, counted through the whole stack.

    Returns the index of the first matrix that was touched, and the sums from there on.
    """
    n, (blocks, _, depth, width) = len(w), v.shape
    slab, slack, number = min(n, SLAB), SLACK_REGISTERS * lanes_of(v), v.dtype
    group = min(n, max(1, COLUMN_REGISTERS * lanes_of(v) // n))
    Gt_slab, factors = np.empty((2 * slab, depth), number), np.empty((2, 3, n, n), number)
    T, Y = np.empty((2 * slab + 2, n, width), number), np.empty((slab, n, 2, blocks * width + slack), number)
    unpacked = np.zeros((5, _padded(n, v), _padded(group * n, v) + slack), number)
    sums = np.zeros((2, depth, _padded(n, v)), number)
    first = start // n
    out = np.zeros(((stop + n - 1) // n - first, n, n), np.complex128)
    for b in range(first, first + len(out)):
        _gauss_factors(Gbar[b], factors[0])
        _gauss_factors(G[b].T, factors[1])
        last = min(n, stop - b * n)
        for q in range(max(0, start - b * n), last, slab):
            count = min(slab, last - q)
            _real_form(G[b, :, q : q + count], Gt_slab)
            _steps_1_and_2(Gt_slab[: 2 * count], factors[0], v, T, Y)
            for k in range(count):
                _steps_3_and_4(factors[1], Y[k], triangular, w[q + k], group, unpacked, sums)
                if lanes_of(v) > LANES or q + k == last - 1:
                    _add_and_clear(sums, scale**2, out[b - first])
    return first, out


@jit(_nrt=False)
def _steps_1_and_2(Gt_slab: Array, Gbar_factors: Array, v: Array, T: Array, Y: Array) -> None:
    rows, (blocks, n, _, width) = len(Gt_slab), v.shape
    for block in range(blocks):
        for r in range(n):
            upcoming = v[block, r + 1] if r + 1 < n else v[min(block + 1, blocks - 1), 0]
            _clear(T[:rows, r])
            multiply_add_prefetching(T[:rows, r], Gt_slab, v[block, r], upcoming)
        for q in range(rows // 2):
            x, y, total, shared = T[2 * q], T[2 * q + 1], T[-1], T[-2]
            target = Y[q, :, :, block * width : (block + 1) * width]
            _add(total, x, y)
            multiply(shared, Gbar_factors[0], total)
            multiply_add(target[:, 1], Gbar_factors[1], x, shared)
            multiply_add(target[:, 0], Gbar_factors[2], y, shared)


@jit(_nrt=False)
def _steps_3_and_4(
    Gt_factors: Array, Y: Array, triangular: bool, w: Array, group: int, buffers: Array, sums: Array
) -> None:
    n, x, y = len(Y), buffers[0], buffers[1]
    for first in range(0, n, group):
        count = min(group, n - first)
        for k in range(count):
            for part in range(2):
                _unpack(Y[first + k, part], triangular, n, buffers[part, :, k * n :])
        width = _padded(count * n, Y)
        total, real, imag = buffers[2, :n, :width], buffers[3, :n, :width], buffers[4, :n, :width]
        _add(total, x, y)
        multiply(real, Gt_factors[0], total)
        multiply_add(imag, Gt_factors[1], x, real)
        multiply_add_prefetching(real, Gt_factors[2], y, w[first : first + count])
        for k in range(count):
            for part in range(2):
                # The columns past i = N belong to the next s, and land in the padding of `sums`.
                X, upcoming = buffers[3 + part, :, k * n :], Y[min(first + count + k, n - 1), part]
                multiply_add_prefetching(sums[part], w[first + k], X, upcoming)


@jit(_nrt=False, inline="always")
def _unpack(pairs: Array, triangular: bool, size: int, out: Array) -> None:
    """out[n, i] = pairs[a(n, i)], in whole registers."""
    lanes = lanes_of(out)
    for n in range(size):
        start, length = (n * (n + 1) // 2, n + 1) if triangular else (n * size, size)
        for i in range(0, length, lanes):
            store(out, (n, i), load(pairs, (start + i,)))
    if triangular:
        for n in range(0, size, lanes):
            for i in range(0, n + 1, lanes):
                mirror(out, n, i)


@jit(_nrt=False, inline="always")
def _add(total: Array, x: Array, y: Array) -> None:
    for row in range(len(total)):
        for column in range(0, total.shape[1], lanes_of(total)):
            store(total, (row, column), load(x, (row, column)) + load(y, (row, column)))


@jit(_nrt=False, inline="always")
def _clear(matrix: Array) -> None:
    for row in range(len(matrix)):
        for column in range(0, matrix.shape[1], lanes_of(matrix)):
            store(matrix, (row, column), load(ZEROS, (0,)))


@jit(_nrt=False)
def _gauss_factors(M: Array, factors: Array) -> None:
    """A, B − A and −B − A, as (A + iB)(x + iy) = [A (x + y) − (B + A) y] + i [A (x + y) + (B − A) x]."""
    for i in range(len(M)):
        for j in range(len(M)):
            real, imag = M[i, j].real, M[i, j].imag
            factors[0, i, j], factors[1, i, j], factors[2, i, j] = real, imag - real, -imag - real


@jit(_nrt=False)
def _real_form(columns: Array, out: Array) -> None:
    """The real matrix that applies columnsᵀ to the parts of v, with rows (q, real or imaginary)."""
    n, count = columns.shape
    for q in range(count):
        for p in range(n):
            entry = columns[p, q]
            out[2 * q, p], out[2 * q + 1, p] = entry.real, entry.imag
            if out.shape[1] > n:
                out[2 * q, n + p], out[2 * q + 1, n + p] = -entry.imag, entry.real


@jit(_nrt=False)
def _add_and_clear(sums: Array, factor: float, out: Array) -> None:
    """Σ from sums[part of X, (part of w, j), i]."""
    n = len(out)
    for i in range(n):
        for j in range(n):
            out[i, j] += complex(factor * sums[0, j, i], factor * sums[1, j, i])
            if sums.shape[1] > n:
                out[i, j] += complex(-factor * sums[1, n + j, i], factor * sums[0, n + j, i])
    sums[:] = 0
