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
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit
from negfbench.toolkit.matmul import TILE_WIDTH, multiply, multiply_add
from negfbench.toolkit.simd import LANES, load, padded, store

# Values of q that share one pass over v.
SLAB = 6
# About how many columns (s, i) step 3 takes at once.
COLUMNS = 64
# Rows whose length is a power of two would compete for the same few cache sets.
ROW_SLACK = 8


def prepare(interaction: nb.General, flops: float) -> Sigma:
    n = interaction.size
    v, w = _pack_v(interaction), _pack_w(interaction.v)
    triangular = interaction.eightfold

    def sigma(G: Array, Gbar: Array) -> Array:
        if len(G) == 1 and n < SLAB:
            # At these sizes, even asking about threads is a tenth of the call.
            return _share(0, n, v, w, triangular, G, Gbar)[1]
        shares = in_threads(_share, len(G) * n, len(G) * flops, v, w, triangular, G, Gbar)
        if len(shares) == 1:
            return shares[0][1]
        out = np.zeros(G.shape, complex)
        for first, part in shares:
            out[first : first + len(part)] += part
        return out

    return sigma


def _parts(array: Array) -> list[Array]:
    return [array.real, array.imag] if np.iscomplexobj(array) else [array]


def _pack_v(interaction: nb.General) -> Array:
    """v as [block of pairs, r, (real or imaginary, p), pair in the block]."""
    n, parts = interaction.size, _parts(interaction.v)
    rows, columns = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    width = padded(len(rows)) if len(rows) <= COLUMNS else TILE_WIDTH
    packed = np.zeros((-(-len(rows) // width), n, len(parts) * n, width))
    for block, target in enumerate(packed):
        pairs = slice(block * width, (block + 1) * width)
        values = np.concatenate([part[columns[pairs], :, :, rows[pairs]] for part in parts], axis=2)
        target[:, :, : len(values)] = values.transpose(1, 2, 0)
    return packed


def _pack_w(v: Array) -> Array:
    """w as [q, s, (real or imaginary, j), m]."""
    n = len(v)
    packed = np.empty((n, n, len(_parts(v)) * n, n))
    for q in range(n):
        packed[q] = np.concatenate(_parts((2 * v[:, q] - v[q]).transpose(1, 2, 0)), axis=1)
    return packed


@jit()
def _share(start: int, stop: int, v: Array, w: Array, triangular: bool, G: Array, Gbar: Array) -> tuple[int, Array]:
    """Sum over q from `start` to `stop`, counted through the whole stack.

    Returns the index of the first matrix that was touched, and the sums from there on.
    """
    n, (blocks, _, depth, width) = len(w), v.shape
    slab, row_length = min(n, SLAB), padded(min(n, max(1, COLUMNS // n)) * n) + ROW_SLACK
    Gt_slab, factors = np.empty((2 * slab, depth)), np.empty((2, 3, n, n))
    T, Y = np.empty((2 * slab + 2, n, width)), np.empty((slab, n, 2, blocks * width + ROW_SLACK))
    unpacked, sums = np.zeros((5, n, row_length)), np.empty((2, depth, padded(n)))
    first = start // n
    out = np.empty(((stop + n - 1) // n - first, n, n), np.complex128)
    for b in range(first, first + len(out)):
        _gauss_factors(Gbar[b], factors[0])
        _gauss_factors(G[b].T, factors[1])
        sums[:] = 0.0
        last = min(n, stop - b * n)
        for q in range(max(0, start - b * n), last, slab):
            count = min(slab, last - q)
            _real_form(G[b, :, q : q + count], Gt_slab)
            _steps_1_and_2(Gt_slab[: 2 * count], factors[0], v, T, Y)
            for k in range(count):
                _steps_3_and_4(factors[1], Y[k], triangular, w[q + k], unpacked, sums)
        _assemble(sums, out[b - first])
    return first, out


@jit(_nrt=False)
def _steps_1_and_2(Gt_slab: Array, Gbar_factors: Array, v: Array, T: Array, Y: Array) -> None:
    rows, (blocks, n, _, width) = len(Gt_slab), v.shape
    for block in range(blocks):
        for r in range(n):
            multiply(T[:rows, r], Gt_slab, v[block, r])
        for q in range(rows // 2):
            target = Y[q, :, :, block * width : (block + 1) * width]
            _complex_multiply(target[:, 0], target[:, 1], Gbar_factors, T[2 * q], T[2 * q + 1], T[-1], T[-2])


@jit(_nrt=False)
def _steps_3_and_4(Gt_factors: Array, Y: Array, triangular: bool, w: Array, buffers: Array, sums: Array) -> None:
    n = len(Y)
    group = (buffers.shape[2] - ROW_SLACK) // n
    for first in range(0, n, group):
        count = min(group, n - first)
        for k in range(count):
            for part in range(2):
                _unpack(Y[first + k, part], triangular, buffers[part], k * n)
        X = buffers[3:, :, : padded(count * n)]
        _complex_multiply(X[0], X[1], Gt_factors, buffers[0], buffers[1], buffers[2], X[0])
        for k in range(count):
            for part in range(2):
                # The columns past i = N belong to the next s, and land in the padding of `sums`.
                multiply_add(sums[part], w[first + k], buffers[3 + part, :, k * n :], sums[part])


@jit(_nrt=False, inline="always")
def _unpack(pairs: Array, triangular: bool, out: Array, offset: int) -> None:
    """out[n, offset + i] = pairs[a(n, i)]. Unsigned indices spare numba its test for negative ones."""
    size, index = len(out), np.uint64
    for n in range(size):
        if triangular:
            row = n * (n + 1) // 2
            for i in range(n + 1):
                out[n, index(offset + i)] = out[i, index(offset + n)] = pairs[index(row + i)]
        else:
            for i in range(0, size, LANES):
                store(out, (n, offset + i), load(pairs, (n * size + i,)))


@jit(_nrt=False)
def _gauss_factors(M: Array, factors: Array) -> None:
    for i in range(len(M)):
        for j in range(len(M)):
            real, imag = M[i, j].real, M[i, j].imag
            factors[0, i, j], factors[1, i, j], factors[2, i, j] = real, imag - real, -imag - real


@jit(_nrt=False, inline="always")
def _complex_multiply(
    real: Array, imag: Array, factors: Array, x: Array, y: Array, total: Array, shared: Array
) -> None:
    """(A + iB)(x + iy) = [A (x + y) − (B + A) y] + i [A (x + y) + (B − A) x]. The last two are scratch."""
    for row in range(len(x)):
        for column in range(0, real.shape[1], LANES):
            store(total, (row, column), load(x, (row, column)) + load(y, (row, column)))
    multiply(shared, factors[0], total)
    multiply_add(imag, factors[1], x, shared)
    multiply_add(real, factors[2], y, shared)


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
def _assemble(sums: Array, out: Array) -> None:
    """Σ from sums[part of X, (part of w, j), i]."""
    n = len(out)
    for i in range(n):
        for j in range(n):
            out[i, j] = complex(sums[0, j, i], sums[1, j, i])
            if sums.shape[1] > n:
                out[i, j] += complex(-sums[1, n + j, i], sums[0, n + j, i])
