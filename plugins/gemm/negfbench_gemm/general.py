"""Σ_ij = Σ v_irpn Ḡ_sr G_pq G_nm w_mqsj, with w_mqsj = 2 v_mqsj − v_qmsj, one index at a time and in real arithmetic.

The pair a = (n, i) is a spectator in the first two steps. A complex product takes three real ones.

                                      flops / N⁵:  complex v   real v   eight-fold   eight-fold, real G and Ḡ
    1.  T_spa  = Σ_r  Ḡ_sr  v_irpn                      8          4         2           1
    2.  Y_sqa  = Σ_p  G_pq  T_spa                       6          6         3           1
    3.  X_sqmi = Σ_n  G_nm  Y_sq(ni)                    6          6         6           2
    4.  Σ_ij   = Σ_sqm  w_mqsj  X_sqmi                  8          4         2           1
                                                       28         20        13           5

With eight-fold symmetry, v_irpn = v_nrpi, so only i ≤ n is needed. Also v_mqsj = v_jsqm = v_jqsm, so step 4 is

    Σ_ij = Σ_sqm v_jsqm Z_sqmi,      Z_sqmi = 2 X_sqmi − X_smqi,

in which Z_sq and Z_qs are added first, and no w is formed. The earlier of the two has to wait. It does so only if q
and s lie in one span, which bounds the memory at large N. Forming Z can take longer than the flops that it saves, so a
small v has a w all the same if that fits in memory, and its step 4 then takes twice the flops of the table.

s goes through in slabs of a few values, and only Y is kept for a whole slab. Steps 1 and 2 are fused over narrow blocks
of pairs, so T stays in cache. What lies in no cache is fetched during a product before the one that reads it.

In single precision, registers hold twice as many numbers. v is scaled to one, and the sum over s is kept in double.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, in_threads, jit, require_memory
from negfbench.toolkit.matmul import (
    TILE_WIDTH,
    multiply,
    multiply_add,
    multiply_add_prefetching,
    multiply_onto_prefetching,
)
from negfbench.toolkit.simd import LANES, aligned_zeros, lanes_of, load, mirror, store

from . import needs_no_w

# Real and imaginary parts of rows of Ḡ that share one pass over v.
SLAB = 16
# About how many registers of columns (q, i) step 3 takes at once.
COLUMN_REGISTERS = 64 // LANES
# Step 4 sums over about this many (q, m) at once.
DEPTH = 192
# At least one, as whole registers reach past the end of a row. It also keeps rows whose length is a power of two
# from competing for the same few cache sets.
SLACK_REGISTERS = 8 // LANES
# The most real numbers of Z that wait in one thread.
MOST_WAITING = 2**23
# Smaller entries are lost in single precision, and their products would be slow subnormal numbers.
NEGLIGIBLE = 1e-14


def prepare(interaction: nb.General, flops: float, number: type = np.float64) -> Sigma:
    n, v, scale, triangular, no_w = interaction.size, interaction.v, 1.0, interaction.eightfold, needs_no_w(interaction)
    try:
        _require_memory(interaction, flops, number, no_w)
    except nb.InputError:
        if no_w or not triangular:
            raise
        no_w = True
        _require_memory(interaction, flops, number, no_w)
    if number is not np.float64:
        scale = max(float(np.abs(block).max()) for block in v) or 1.0
        v = _in_single(v, scale)
    left, right = _by_pairs(v, triangular), v if no_w else _conjugate_w(v)
    span = min(n, 2 * max(1, int((MOST_WAITING / 2) ** 0.5 / n))) if no_w else 0
    room_size = sum(_room_sizes(left, span))
    # Fresh memory for each call would have to be paged in again.
    rooms: list[Array] = []

    def share(start: int, stop: int, G: Array, Gbar: Array) -> tuple[int, Array]:
        try:
            room = rooms.pop()
        except IndexError:
            room = aligned_zeros((room_size,), number)
        found: tuple[int, Array] = _share(start, stop, left, right, scale, triangular, span, room, G, Gbar)
        rooms.append(room)
        return found

    def sigma(G: Array, Gbar: Array) -> Array:
        shares = in_threads(share, len(G) * n, len(G) * flops, G, Gbar)
        if len(shares) == 1:
            return shares[0][1]
        out = np.zeros(G.shape, complex)
        for first, part in shares:
            out[first : first + len(part)] += part
        return out

    return sigma


def _require_memory(interaction: nb.General, flops: float, number: type, no_w: bool) -> None:
    n, pairs, precision = interaction.size, 0.5 if interaction.eightfold else 1, np.dtype(number).itemsize / 8
    # Each thread has Y, and without w also X and the Z that wait. A fifth is added for T and for padding.
    room = min(2 * n, SLAB) * pairs * n**3 + (2 * n**3 + min(n**4 // 2, MOST_WAITING) if no_w else 0)
    rooms, copy = 1.2 * 8 * room * len(in_threads(lambda *_: None, n, flops)), interaction.v.nbytes
    # Beside v by pairs, there is w or a v in single precision. One that only serves to form w goes before rooms come.
    rest = rooms + (0 if no_w else copy) if precision == 1 else copy + (rooms if no_w else max(rooms, copy))
    require_memory(precision * (pairs * copy + rest), f"gemm with N_b = {n}", "use fewer threads, or a smaller basis")


def _in_single(v: Array, scale: float) -> Array:
    single = np.empty(v.shape, np.complex64 if np.iscomplexobj(v) else np.float32)
    for target, block in zip(single, v, strict=True):
        target[...] = np.where(np.abs(block) > NEGLIGIBLE * scale, block / scale, 0)
    single.flags.writeable = False
    return single


def _by_pairs(v: Array, eightfold: bool) -> Array:
    """v as [block of pairs, p, (real or imaginary, r), pair in the block]."""
    n, lanes = len(v), LANES * 8 // v.real.itemsize
    rows, columns = np.tril_indices(n) if eightfold else np.indices((n, n)).reshape(2, -1)
    width = -(-len(rows) // lanes) * lanes if len(rows) <= COLUMN_REGISTERS * lanes else TILE_WIDTH // LANES * lanes
    packed: Array = aligned_zeros((-(-len(rows) // width), n, len(_parts(v)) * n, width), v.real.dtype)
    for block, target in enumerate(packed):
        pairs = slice(block * width, (block + 1) * width)
        # v_irpn = v_rinp, which is contiguous in p.
        values = np.concatenate(_parts(v[:, columns[pairs], rows[pairs]]))
        target[:, :, : values.shape[1]] = values.transpose(2, 0, 1)
    return packed


def _conjugate_w(v: Array) -> Array:
    """w*_mqsj = 2 v_jsqm − v_jsmq, as [s, q, (real or imaginary, j), m]."""
    n = len(v)
    packed: Array = np.empty((n, n, len(_parts(v)) * n, n), v.real.dtype)
    for s in range(n):
        packed[s] = np.concatenate(_parts((2 * v[:, s] - v[:, s].swapaxes(1, 2)).swapaxes(0, 1)), axis=1)
    # As v is, so that the same compiled code takes both.
    packed.flags.writeable = False
    return packed


def _parts(array: Array) -> list[Array]:
    return [array.real, array.imag] if np.iscomplexobj(array) else [array]


@jit(_nrt=False, inline="always")
def _padded(count: int, like: Array) -> int:
    return (count + lanes_of(like) - 1) // lanes_of(like) * lanes_of(like)


@jit(_nrt=False, inline="always")
def _group(size: int, like: Array) -> int:
    """How many q step 3 takes at once."""
    return min(size, max(1, COLUMN_REGISTERS * lanes_of(like) // size))


@jit(_nrt=False)
def _room_sizes(v: Array, span: int) -> tuple[int, int, int, int]:
    """The entries of Y, of X, of T, and of the Z that wait."""
    (blocks, n, _, width), slack = v.shape, SLACK_REGISTERS * lanes_of(v)
    of_Y = min(2 * n, SLAB) * n * (blocks * width + slack)
    of_X = 2 * n * (_padded((n if span else _group(n, v)) * n, v) + slack)
    # Step 1 writes to many rows of T at once, which an odd length spreads over the cache sets.
    of_T = (min(2 * n, SLAB) + 2) * (n | 1) * width
    return of_Y, of_X, of_T, ((span + 1) // 2) ** 2 * n * 2 * _padded(n, v)


@jit()
def _share(
    start: int,
    stop: int,
    v: Array,
    right: Array,
    scale: float,
    triangular: bool,
    span: int,
    room: Array,
    G: Array,
    Gbar: Array,
) -> tuple[int, Array]:
    """Sum over s from `start` to `stop`, counted through the whole stack. With a `span`, `right` is v, or else w*.

    Returns the index of the first matrix that was touched, and the sums from there on.
    """
    (_, n, depth, width), number, (of_Y, of_X, of_T, of_waiting) = v.shape, v.dtype, _room_sizes(v, span)
    slack = SLACK_REGISTERS * lanes_of(v)
    rows, row, terms = min(2 * n, SLAB), _padded(n, v), n * min(n, max(1, DEPTH // n)) if span else 0
    Gbar_slab, factors = np.empty((rows, depth), number), np.empty((3, n, n), number)
    T = room[of_Y + of_X :][:of_T].reshape(rows + 2, -1, width)[:, :n]
    X = room[of_Y : of_Y + of_X].reshape(2, n, -1)
    U = aligned_zeros((3, row, _padded(_group(n, v) * n, v) + slack), number)
    Z, v_rows = aligned_zeros((terms, 2 * row + slack), number), np.empty((n, terms + slack), number)
    sums, v_js = aligned_zeros((depth, 2 * row + slack), number), right.reshape(n, n, -1)
    widest = max(width, U.shape[2])
    zeros = np.broadcast_to(aligned_zeros((widest,), number), (2 * n, widest))
    first = start // n
    out = np.zeros(((stop + n - 1) // n - first, n, n), np.complex128)
    for b in range(first, first + len(out)):
        parts = 1 if depth == n and _is_real(G[b]) and _is_real(Gbar[b]) else 2
        Y = room[:of_Y].reshape(rows // parts, n, parts, -1)
        waiting = room[of_Y + of_X + of_T :][: of_waiting // 2 * parts].reshape(((span + 1) // 2) ** 2, n, parts * row)
        _gauss_factors(G[b].T, factors)
        lowest, last = max(0, start - b * n), min(n, stop - b * n)
        for slab in range(lowest, last, len(Y)):
            count = min(len(Y), last - slab)
            _real_form(Gbar[b, slab : slab + count], parts, Gbar_slab)
            _steps_1_and_2(Gbar_slab[: parts * count], factors, v, T, zeros, Y)
            for s in range(slab, slab + count):
                if span:
                    low = s - (s - lowest) % span
                    place = (s, low, min(last, low + span))
                    _whole_X(factors, Y[s - slab], U, zeros, X, v_js, waiting, place)
                    _step_4_with_v(X[:parts], v_js, waiting, place, Z, v_rows, sums)
                else:
                    _steps_3_and_4_with_w(factors, Y[s - slab], triangular, U, zeros, X, right[s], sums)
                if lanes_of(v) > LANES or s == last - 1:
                    _add_and_clear(sums, parts, scale**2, out[b - first])
    return first, out


@jit(_nrt=False)
def _is_real(array: Array) -> bool:
    for entry in array.flat:  # noqa: SIM110 (numba has no generator expressions)
        if entry.imag != 0:
            return False
    return True


@jit(_nrt=False)
def _steps_1_and_2(Gbar_slab: Array, factors: Array, v: Array, T: Array, zeros: Array, Y: Array) -> None:
    rows, (blocks, n, _, width), parts = len(Gbar_slab), v.shape, Y.shape[2]
    for block in range(blocks):
        for p in range(n):
            upcoming = v[block, p + 1] if p + 1 < n else v[min(block + 1, blocks - 1), 0]
            multiply_onto_prefetching(T[:rows, p], Gbar_slab, v[block, p], zeros, upcoming)
        for s in range(rows // parts):
            target = Y[s, :, :, block * width : (block + 1) * width]
            if parts == 1:
                multiply(target[:, 0], factors[0], T[s])
                continue
            x, y, total, shared = T[2 * s], T[2 * s + 1], T[-1], T[-2]
            _add(total, x, y)
            multiply(shared, factors[0], total)
            multiply_add(target[:, 1], factors[1], x, shared)
            multiply_add(target[:, 0], factors[2], y, shared)


@jit(_nrt=False)
def _steps_3_and_4_with_w(
    factors: Array, Y: Array, triangular: bool, U: Array, zeros: Array, X: Array, w: Array, sums: Array
) -> None:
    """For a few q at a time, with X as [real or imaginary, m, (q, i)]."""
    n, row, group, parts = len(Y), _padded(len(Y), Y), _group(len(Y), Y), Y.shape[1]
    for first in range(0, n, group):
        own, width = w[first : first + group], _unpack(Y[first : first + group], triangular, n, U)
        real, imag = X[0, :, :width], X[1, :, :width]
        if parts == 1:
            multiply_onto_prefetching(real, factors[0], U[0], zeros, own)
        else:
            multiply(real, factors[0], U[2])
            multiply_add(imag, factors[1], U[0], real)
            multiply_add_prefetching(real, factors[2], U[1], own)
        for k in range(len(own)):
            for part in range(parts):
                # The columns past i = N belong to the next q, and land in the padding of `sums`.
                target, upcoming = sums[:, part * row : (part + 1) * row], Y[min(first + group + k, n - 1), part]
                multiply_add_prefetching(target, own[k], X[part, :, k * n :], upcoming)


@jit(_nrt=False)
def _whole_X(
    factors: Array, Y: Array, U: Array, zeros: Array, X: Array, v_js: Array, waiting: Array, place: tuple[int, int, int]
) -> None:
    """Step 3 for all q. `place` is s, and the start and the end of its span."""
    n, group, parts, (s, low, high) = len(Y), _group(len(Y), Y), Y.shape[1], place
    for q in range(0, n, group):
        width = _unpack(Y[q : q + group], True, n, U)
        real, imag = X[0, :, q * n : q * n + width], X[1, :, q * n : q * n + width]
        multiply_onto_prefetching(real, factors[0], U[2 * parts - 2], zeros, Y[q + group : q + 2 * group])
        if parts == 2:
            slot = _slot(q, place) if low <= q < high and q != s else 0
            multiply_onto_prefetching(imag, factors[1], U[0], real, waiting[slot])
            multiply_add_prefetching(real, factors[2], U[1], v_js[q, s, : n * (s + 1 if high == n else n)])


@jit(_nrt=False, inline="always")
def _slot(q: int, place: tuple[int, int, int]) -> int:
    """Where Z waits for the pair of q and s. A quarter of all pairs wait at the most, so slots are used again.

    The pairs across the middle of the span fill a square. Those before it are gone when their row of the square is
    needed, and those after it come when their column is free.
    """
    s, low, high = place
    early, late, half = min(q, s) - low, max(q, s) - low, (high - low + 1) // 2
    return early * half + late - half if early < half <= late else late % half * half + early % half


@jit(_nrt=False)
def _step_4_with_v(
    X: Array, v_js: Array, waiting: Array, place: tuple[int, int, int], Z: Array, v_rows: Array, sums: Array
) -> None:
    (s, low, high), n, own = place, X.shape[1], sums[:, : waiting.shape[2]]
    for start, stop in ((0, s + 1), (high, n)):
        for first in range(start, stop, len(Z) // n):
            count = min(len(Z) // n, stop - first)
            for q in range(first, first + count):
                if low <= q < s:
                    _exchange(X, q, Z[(q - first) * n :], waiting[_slot(q, place)])
                else:
                    _exchange(X, q, Z[(q - first) * n :], None)
            # In v, these rows lie so far apart that they may all compete for the same cache sets.
            for j in range(n):
                source, target = v_js[j, s, first * n :], v_rows[j]
                for k in range(np.uint64(count * n)):
                    target[k] = source[k]
            multiply_add(own, v_rows[:, : count * n], Z, own)
    for q in range(s + 1, high):
        _exchange(X, q, waiting[_slot(q, place)], None)


@jit(_nrt=False)
def _exchange(X: Array, q: int, out: Array, earlier: Array | None) -> None:
    """Z_sq as [m, (real or imaginary, i)], plus any Z_qs. The columns past i = N land in the padding of the sums."""
    n = X.shape[1]
    width = _padded(n, X)
    for part in range(len(X)):
        for m in range(n):
            for i in range(0, width, lanes_of(X)):
                direct = load(X, (part, m, q * n + i))
                total = direct + direct - load(X, (part, q, m * n + i))
                if earlier is not None:
                    total = total + load(earlier, (m, part * width + i))
                store(out, (m, part * width + i), total)


@jit(_nrt=False)
def _unpack(Y: Array, triangular: bool, size: int, U: Array) -> int:
    """U[part, n, (q, i)] = Y[q, part, a(n, i)], and then the sum of the two parts. Returns the width that is filled."""
    lanes, width = lanes_of(U), _padded(len(Y) * size, U)
    for q in range(len(Y)):
        for part in range(Y.shape[1]):
            own, pairs = U[part, :, q * size :], Y[q, part]
            for i in range(0, size, lanes):
                start = i * (i + 3) // 2 if triangular else i
                for n in range(i if triangular else 0, size):
                    store(own, (n, i), load(pairs, (start,)))
                    start += n + 1 if triangular else size
            for n in range(0, size if triangular else 0, lanes):
                for i in range(0, n + 1, lanes):
                    mirror(own, n, i)
    if Y.shape[1] == 2:
        _add(U[2, :size, :width], U[0], U[1])
    return width


@jit(_nrt=False, inline="always")
def _add(total: Array, x: Array, y: Array) -> None:
    for row in range(len(total)):
        for column in range(0, total.shape[1], lanes_of(total)):
            store(total, (row, column), load(x, (row, column)) + load(y, (row, column)))


@jit(_nrt=False)
def _gauss_factors(M: Array, factors: Array) -> None:
    """A, B − A and −B − A, as (A + iB)(x + iy) = [A (x + y) − (B + A) y] + i [A (x + y) + (B − A) x]."""
    for i in range(len(M)):
        for j in range(len(M)):
            real, imag = M[i, j].real, M[i, j].imag
            factors[0, i, j], factors[1, i, j], factors[2, i, j] = real, imag - real, -imag - real


@jit(_nrt=False)
def _real_form(rows: Array, parts: int, out: Array) -> None:
    """The real matrix that applies these rows of Ḡ to the parts of v, with rows (s, real or imaginary)."""
    count, n = rows.shape
    for s in range(count):
        for r in range(n):
            entry = rows[s, r]
            out[parts * s, r] = entry.real
            if parts == 2:
                out[2 * s + 1, r] = entry.imag
            if out.shape[1] > n:
                out[2 * s, n + r], out[2 * s + 1, n + r] = -entry.imag, entry.real


@jit(_nrt=False)
def _add_and_clear(sums: Array, parts: int, factor: float, out: Array) -> None:
    """Σ from sums[(part of w*, j), (part of X, i)]."""
    n = len(out)
    row = _padded(n, sums)
    for i in range(n):
        for j in range(n):
            out[i, j] += complex(factor * sums[j, i], factor * sums[j, row + i] if parts == 2 else 0.0)
            if len(sums) > n:
                out[i, j] += complex(factor * sums[n + j, row + i], -factor * sums[n + j, i])
    sums[:] = 0
