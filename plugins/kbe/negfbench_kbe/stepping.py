"""Advance G≶(t_m, t_n) in t_n by the Adams rule: G U changes only through the rates.

All arrays are `tall`, and have k as their first axis, of which a call takes those from `start` to `stop`.
"""

import numpy as np

from negfbench.toolkit import Array, jit
from negfbench.toolkit.simd import padded

from .blocks import piece_rows, real_form, times_form


@jit()
def predict(
    start: int,
    stop: int,
    previous: Array,
    frames: Array,
    rates: Array,
    new: int,
    extrapolation: Array,
    rule: Array,
    known: Array,
) -> None:
    """Extrapolate the `new` rate, and set `known` to the last G U plus the terms of the `rule` from all other rates."""
    size, rows = frames.shape[1], previous.shape[2]
    form, buffer = np.zeros((2 * size, padded(2 * size))), np.empty((piece_rows(size), padded(2 * size)))
    for k in range(start, stop):
        real_form(frames[k], 1.0, form)
        for component in range(2):
            for first in range(0, rows, len(buffer)):
                last = min(rows, first + len(buffer))
                times_form(previous[k, component, first:last], form, buffer, known[k, component, first:last])
                total, guess = known[k, component, first:last].ravel(), rates[k, new, component, first:last].ravel()
                # The slot of the new rate still holds the oldest.
                for x in range(len(guess)):
                    guess[x] *= extrapolation[new]
                for slot in range(rates.shape[1]):
                    if slot != new:
                        rate = rates[k, slot, component, first:last].ravel()
                        _add_to_both(rate, rule[slot], total, extrapolation[slot], guess)


@jit(_nrt=False)
def _add_to_both(source: Array, weight: float, target: Array, other_weight: float, other: Array) -> None:
    for x in range(len(source)):
        target[x] += weight * source[x]
        other[x] += other_weight * source[x]


@jit()
def arrive(
    start: int, stop: int, known: Array, rates: Array, slot: int, weight: float, inverses: Array, out: Array
) -> None:
    """G = (known + weight · rate) U†, where `inverses` holds U†."""
    size, rows = inverses.shape[1], out.shape[2]
    form, buffer = np.zeros((2 * size, padded(2 * size))), np.empty((piece_rows(size), padded(2 * size)))
    rotated = np.empty((len(buffer), 2 * size))
    for k in range(start, stop):
        real_form(inverses[k], 1.0, form)
        for component in range(2):
            for first in range(0, rows, len(buffer)):
                last = min(rows, first + len(buffer))
                base, slope = known[k, component, first:last].ravel(), rates[k, slot, component, first:last].ravel()
                total = rotated.ravel()
                for x in range(len(base)):
                    total[x] = base[x] + weight * slope[x]
                times_form(rotated[: last - first], form, buffer, out[k, component, first:last])


@jit()
def partners(row: Array, couplings: Array, G: Array, Gbar: Array) -> None:
    """The kernel's arguments: G≶(s,t), and G≷(t,s) times λ(s) λ(t), since Σ is linear in that. These are complex."""
    for component in range(2):
        for s in range(G.shape[1]):
            for i in range(G.shape[2]):
                for j in range(G.shape[2]):
                    entry = G[component, s, i, j] = row[component, s, i, j]
                    Gbar[1 - component, s, j, i] = complex(-couplings[s] * entry.real, couplings[s] * entry.imag)
