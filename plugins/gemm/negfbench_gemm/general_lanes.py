"""Σ_ij = Σ_kqs L_ik,qs W_kj,qs for a stack of small matrices, one to a lane.

Each vertex is worked on by itself. With eight-fold symmetry, (i, k) and (q, s) run over unordered pairs, and the
exchange term only reads A in another order.

                                      flops / N⁵:  eight-fold   real v   complex v
    1.  A_kj,qs = Σ_m G_km v_mqsj                       2          4         8
        W_kj,qs = 2 A_kj,qs − A_ks,qj
    2.  T_ik,qr = Σ_p G_pq v_irpk                       2          4         8
    3.  L_ik,qs = Σ_r Ḡ_sr T_ik,qr                      4          8         8
    4.  Σ_ij    = Σ_kqs L_ik,qs W_kj,qs                 6          6         6
                                                       14         22        30

Step 4 takes three real products for a complex one: of the real parts, of the imaginary parts, and of their sums.
A is formed whole, L for a few q at a time, and W for those q and one k.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, jit
from negfbench.toolkit.matmul import multiply, multiply_add_lanes, multiply_lanes
from negfbench.toolkit.simd import LANES, load, splat, store

from .lanes import COMPLEX, aligned, entry, flat, gather, over_groups, scatter, set_entry

# Pairs whose T stays in the first-level cache between steps 2 and 3.
PAIRS_AT_ONCE = 12
# Step 4 sums over about this many (q, s) at once.
DEPTH = 24


def prepare(interaction: nb.General, flops: float) -> Sigma:
    n, v = interaction.size, interaction.v
    first, second = np.tril_indices(n) if interaction.eightfold else np.indices((n, n)).reshape(2, -1)
    pair = np.empty((n, n), np.intp)
    pair[second, first] = pair[first, second] = np.arange(len(first))
    v_pair_r_p = _rows(v[first, :, :, second])
    v_pair_j_m = v_pair_r_p if interaction.eightfold else _rows(v.transpose(1, 2, 3, 0)[first, second])
    direct = pair[:, :, None] * n + np.arange(n)
    places_in_A = np.stack([direct, direct.swapaxes(1, 2)], axis=-1).reshape(-1, 2)
    return over_groups(_groups, flops, v_pair_j_m, v_pair_r_p, places_in_A, np.ascontiguousarray(pair.T))


def _rows(tensor: Array) -> Array:
    """[(first two indices), (real or imaginary, last index)]."""
    parts = [tensor.real, tensor.imag] if np.iscomplexobj(tensor) else [tensor]
    return np.ascontiguousarray(np.concatenate(parts, axis=2)).reshape(-1, len(parts) * tensor.shape[2])


@jit()
def _groups(
    start: int,
    stop: int,
    v_right: Array,
    v_left: Array,
    places: Array,
    pair_T: Array,
    G: Array,
    Gbar: Array,
    out: Array,
) -> None:
    n, (rows, parts) = len(pair_T), v_left.shape
    slab = min(n, max(1, DEPTH // n))
    in_order = np.arange(PAIRS_AT_ONCE)
    # One matrix to a lane, as it is gathered; Ḡ in real form; and the columns and rows of G.
    group, gbar_T = aligned(n, n * COMPLEX), aligned(2 * n, n * COMPLEX)
    g = aligned(n, parts * COMPLEX).reshape(n, parts, -1)
    g_T = aligned(n, parts * COMPLEX).reshape(n, parts, -1)
    A = aligned(n * rows, COMPLEX).reshape(n, rows, COMPLEX)
    T = aligned(PAIRS_AT_ONCE * n, COMPLEX)
    T_by_pair = T.reshape(PAIRS_AT_ONCE, n * COMPLEX)
    # The first axis of these three holds the real part, the imaginary part and their sum.
    L = aligned(3 * rows // n, slab * n * LANES).reshape(3, rows // n, -1)
    W = aligned(3 * slab * n, n * LANES).reshape(3, slab * n, -1)
    sums = aligned(3 * n, n * LANES).reshape(3, n, -1)
    W_by_entry = W.reshape(3, -1, LANES)
    for index in range(start, stop):
        gather(flat(G), index, group)
        _columns_and_rows(group, g, g_T)
        gather(flat(Gbar), index, group)
        _real_form(group, gbar_T)
        for k in range(n):
            multiply(A[k], v_right, g_T[k])
        sums[:] = 0.0
        for first in range(0, n, slab):
            count = min(slab, n - first)
            for q in range(count):
                _steps_2_and_3(v_left, g[first + q], gbar_T, T, T_by_pair, in_order, L[:, :, q * n * LANES :])
            _step_4(L, A, places[first * n * n : (first + count) * n * n], pair_T, W[:, : count * n], W_by_entry, sums)
        _recombine(sums, group)
        scatter(group, index, flat(out))


@jit(_nrt=False)
def _columns_and_rows(group: Array, columns: Array, rows: Array) -> None:
    """Each column and each row of G, as the factor of the real and of any imaginary parts of v."""
    n = len(group)
    for p in range(n):
        for q in range(n):
            x, y = entry(group, p, q)
            for target, outer, inner in ((columns, q, p), (rows, p, q)):
                store(target, (outer, inner, 0), x)
                store(target, (outer, inner, LANES), y)
                if target.shape[1] > n:
                    store(target, (outer, n + inner, 0), splat(0.0) - y)
                    store(target, (outer, n + inner, LANES), x)


@jit(_nrt=False)
def _real_form(group: Array, out: Array) -> None:
    """The real matrix [(r, part), (part, s)] that applies Ḡ_sr."""
    n = len(group)
    for s in range(n):
        for r in range(n):
            x, y = entry(group, s, r)
            store(out, (2 * r, s * LANES), x)
            store(out, (2 * r, (n + s) * LANES), y)
            store(out, (2 * r + 1, s * LANES), splat(0.0) - y)
            store(out, (2 * r + 1, (n + s) * LANES), x)


@jit(_nrt=False)
def _steps_2_and_3(v: Array, g_q: Array, gbar_T: Array, T: Array, T_by_pair: Array, in_order: Array, L: Array) -> None:
    """L as [real, imaginary or their sum, pair, s]."""
    n, pairs = len(gbar_T) // 2, L.shape[1]
    for first in range(0, pairs, PAIRS_AT_ONCE):
        last = min(pairs, first + PAIRS_AT_ONCE)
        multiply(T[: (last - first) * n], v[first * n : last * n], g_q)
        for part in range(2):
            multiply_lanes(L[part, first:last, : n * LANES], T_by_pair, in_order, gbar_T[:, part * n * LANES :])
        for s in range(0, n * LANES, LANES):
            for pair in range(first, last):
                store(L, (2, pair, s), load(L, (0, pair, s)) + load(L, (1, pair, s)))


@jit(_nrt=False)
def _step_4(L: Array, A: Array, places: Array, pair_T: Array, W: Array, W_by_entry: Array, sums: Array) -> None:
    """`places` says where in A each entry of W has its direct and its exchange term."""
    for k in range(len(A)):
        for x in range(len(places)):
            direct, exchange = places[x, 0], places[x, 1]
            real = splat(2.0) * load(A, (k, direct, 0)) - load(A, (k, exchange, 0))
            imag = splat(2.0) * load(A, (k, direct, LANES)) - load(A, (k, exchange, LANES))
            store(W_by_entry, (0, x, 0), real)
            store(W_by_entry, (1, x, 0), imag)
            store(W_by_entry, (2, x, 0), real + imag)
        for part in range(3):
            multiply_add_lanes(sums[part], L[part], pair_T[k], W[part])


@jit(_nrt=False)
def _recombine(sums: Array, group: Array) -> None:
    for i in range(len(group)):
        for j in range(len(group)):
            real, imag = load(sums, (0, i, j * LANES)), load(sums, (1, i, j * LANES))
            set_entry(group, i, j, real - imag, load(sums, (2, i, j * LANES)) - real - imag)
