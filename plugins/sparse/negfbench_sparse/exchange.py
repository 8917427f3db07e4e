"""The exchange term, −Σ (in|rp) (mj|qs) Ḡ_sr G_nq G_pm, in 6 z N⁴ + 16 z² N³ flops.

Each G goes onto its own vertex, where it is summed over partners only. For each q and p:

    a_ri = Σ_n G_nq (in|rp)        n a partner of i, and r of p        4 z² N³
    e_sj = Σ_m G_pm (mj|qs)        m a partner of j, and s of q        4 z² N³
    f_si = Σ_r Ḡ_sr a_ri                                               8 z² N³
    Σ_ij −= Σ_s f_si e_sj                                              6 z N⁴

The last is one dense product over all (q, p, s), with three real products for a complex one. Registers run along i
and j, so each orbital's partners are padded to the same number of slots.
"""

from typing import Any

import numpy as np

from negfbench.toolkit import Array, in_threads, jit
from negfbench.toolkit.matmul import multiply, multiply_add
from negfbench.toolkit.simd import LANES, load, padded, splat, store

# Rows (p, s) that the dense product takes at once.
DEPTH = 64
# Rows whose length is a power of two would compete for the same few cache sets.
ROW_SLACK = 8


class Exchange:
    def __init__(self, kept: Array, number: Array, integrals: Array, eightfold: bool) -> None:
        """`integrals` is a matrix over pairs, and `number[a, b]` the place of the pair (ab| in it."""
        n, self.counts = len(kept), kept.sum(axis=1)
        self.partners = np.ascontiguousarray(np.argsort(~kept, axis=1, kind="stable")[:, : self.counts.max()])
        self.number, own = number, np.arange(n)[:, None]
        filled = kept[own, self.partners]

        def table(columns: Array) -> Array:
            """[pair, real or imaginary, slot, orbital]."""
            values = (integrals[:, columns] * filled).swapaxes(1, 2)
            parts = np.stack([values.real, values.imag] if np.iscomplexobj(values) else [values], axis=1)
            return np.ascontiguousarray(np.pad(parts, [(0, 0)] * 3 + [(0, padded(n) - n)]))

        self.left = table(number[own, self.partners])
        self.right = self.left if eightfold else table(number[self.partners, own])

    def __call__(self, G: Array, Gbar: Array) -> Array:
        n, tables = G.shape[1], (self.counts, self.partners, self.number, self.left, self.right)
        out = np.zeros(G.shape, complex)
        for first, part in in_threads(_share, len(G) * n, 6.0 * len(G) * self.counts.sum() * n**3, *tables, G, Gbar):
            out[first : first + len(part)] += part
        return out


@jit()
def _share(
    start: int,
    stop: int,
    counts: Array,
    partners: Array,
    number: Array,
    left: Array,
    right: Array,
    G: Array,
    Gbar: Array,
) -> tuple[int, Array]:
    """Sum over q from `start` to `stop`, counted through the stack. Returns the first matrix touched, and the sums."""
    (n, slots), width = partners.shape, left.shape[3]
    column, rows = np.zeros((2, slots, width)), np.zeros((n, 2, slots, width))
    a, form = np.empty((2 * slots, width)), np.empty((2, slots, 2 * slots))
    f, e = np.empty((3, DEPTH + slots, width + ROW_SLACK)), np.empty((3, DEPTH + slots, width + ROW_SLACK))
    sums, first = np.empty((3, n, width)), start // n
    out = np.empty(((stop + n - 1) // n - first, n, n), np.complex128)
    for b in range(first, first + len(out)):
        sums[:] = 0.0
        for p in range(n):
            _by_slot(G[b, p], partners, rows[p])
        depth = 0
        for q in range(max(0, start - b * n), min(n, stop - b * n)):
            _by_slot(G[b, :, q], partners, column)
            for p in range(n if counts[q] else 0):
                own, others = partners[q, : counts[q]], partners[p, : counts[p]]
                _left_vertex(left, number[:, p], others, column, a)
                _apply_gbar(Gbar[b], own, others, a, form, f[:, depth : depth + len(own), :width])
                _right_vertex(right, number[q], own, rows[p], e, depth)
                depth += len(own)
                if depth >= DEPTH:
                    _close(f, e, depth, sums)
                    depth = 0
        _close(f, e, depth, sums)
        for i in range(n):
            for j in range(n):
                real, imag = sums[0, i, j], sums[1, i, j]
                out[b - first, i, j] = complex(imag - real, real + imag - sums[2, i, j])
    return first, out


@jit(_nrt=False)
def _by_slot(vector: Array, partners: Array, out: Array) -> None:
    for orbital in range(len(partners)):
        for slot in range(partners.shape[1]):
            entry = vector[partners[orbital, slot]]
            out[0, slot, orbital], out[1, slot, orbital] = entry.real, entry.imag


@jit(_nrt=False, inline="always")
def _over_slots(table: Array, pair: int, g: Array, place: int) -> tuple[Any, Any]:
    real = imag = splat(0.0)
    for slot in range(table.shape[2]):
        integral = load(table, (pair, 0, slot, place))
        real, imag = real + integral * load(g, (0, slot, place)), imag + integral * load(g, (1, slot, place))
    for slot in range(table.shape[2] if table.shape[1] == 2 else 0):
        integral = load(table, (pair, 1, slot, place))
        real, imag = real - integral * load(g, (1, slot, place)), imag + integral * load(g, (0, slot, place))
    return real, imag


@jit(_nrt=False)
def _left_vertex(table: Array, pairs: Array, partners: Array, column: Array, a: Array) -> None:
    """a as [(r, real or imaginary), i]."""
    for r in range(len(partners)):
        pair = pairs[partners[r]]
        for i in range(0, table.shape[3], LANES):
            real, imag = _over_slots(table, pair, column, i)
            store(a, (2 * r, i), real)
            store(a, (2 * r + 1, i), imag)


@jit(_nrt=False)
def _right_vertex(table: Array, pairs: Array, partners: Array, row: Array, e: Array, depth: int) -> None:
    for s in range(len(partners)):
        pair = pairs[partners[s]]
        for j in range(0, table.shape[3], LANES):
            real, imag = _over_slots(table, pair, row, j)
            store(e, (0, depth + s, j), real)
            store(e, (1, depth + s, j), imag)
            store(e, (2, depth + s, j), real + imag)


@jit(_nrt=False)
def _apply_gbar(Gbar: Array, own: Array, others: Array, a: Array, form: Array, f: Array) -> None:
    for s in range(len(own)):
        for r in range(len(others)):
            entry = Gbar[own[s], others[r]]
            form[0, s, 2 * r], form[0, s, 2 * r + 1] = entry.real, -entry.imag
            form[1, s, 2 * r], form[1, s, 2 * r + 1] = entry.imag, entry.real
    for part in range(2):
        multiply(f[part], form[part, :, : 2 * len(others)], a)
    for s in range(len(own)):
        for i in range(0, f.shape[2], LANES):
            store(f, (2, s, i), load(f, (0, s, i)) + load(f, (1, s, i)))


@jit(_nrt=False)
def _close(f: Array, e: Array, depth: int, sums: Array) -> None:
    for part in range(3):
        multiply_add(sums[part], f[part, :depth].T, e[part], sums[part])
