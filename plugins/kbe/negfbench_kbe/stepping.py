"""Advance G≶(t_m, t_n) in t_n by the Adams rule: G U changes only through the rates. All arrays are `tall`."""

import numpy as np

from negfbench.toolkit import Array, jit
from negfbench.toolkit.matmul import multiply
from negfbench.toolkit.simd import padded

from .blocks import copy_rows, piece_rows, real_form


@jit()
def predict(
    previous: Array, frame: Array, rates: Array, new: int, extrapolation: Array, rule: Array, known: Array
) -> None:
    """Extrapolate rates[new], and set `known` to the last G U plus the terms of the `rule` from all other rates."""
    size, rows = len(frame), previous.shape[1]
    form, buffer = np.zeros((2 * size, padded(2 * size))), np.empty((piece_rows(size), padded(2 * size)))
    real_form(frame, 1.0, form)
    for component in range(2):
        for first in range(0, rows, len(buffer)):
            last = min(rows, first + len(buffer))
            multiply(buffer[: last - first], previous[component, first:last], form)
            copy_rows(buffer, known[component, first:last])
            total, guess = known[component, first:last].ravel(), rates[new, component, first:last].ravel()
            # The slot of the new rate still holds the oldest.
            for x in range(len(guess)):
                guess[x] *= extrapolation[new]
            for slot in range(len(rates)):
                if slot != new:
                    _add_to_both(
                        rates[slot, component, first:last].ravel(), rule[slot], total, extrapolation[slot], guess
                    )


@jit(_nrt=False)
def _add_to_both(source: Array, weight: float, target: Array, other_weight: float, other: Array) -> None:
    for x in range(len(source)):
        target[x] += weight * source[x]
        other[x] += other_weight * source[x]


@jit()
def arrive(known: Array, rate: Array, weight: float, inverse_frame: Array, rows: int, out: Array) -> None:
    """G = (known + weight · rate) U†."""
    size = len(inverse_frame)
    form, buffer = np.zeros((2 * size, padded(2 * size))), np.empty((piece_rows(size), padded(2 * size)))
    rotated = np.empty((len(buffer), 2 * size))
    real_form(inverse_frame, 1.0, form)
    for component in range(2):
        for first in range(0, rows, len(buffer)):
            last = min(rows, first + len(buffer))
            start, slope, total = (
                known[component, first:last].ravel(),
                rate[component, first:last].ravel(),
                rotated.ravel(),
            )
            for x in range(len(start)):
                total[x] = start[x] + weight * slope[x]
            multiply(buffer[: last - first], rotated, form)
            copy_rows(buffer, out[component, first:last])


@jit()
def partners(row: Array, couplings: Array, G: Array, Gbar: Array) -> None:
    """The kernel's arguments: G≶(s,t), and G≷(t,s) times λ(s) λ(t), since Σ is linear in that. These are complex."""
    for component in range(2):
        for s in range(G.shape[1]):
            for i in range(G.shape[2]):
                for j in range(G.shape[2]):
                    entry = G[component, s, i, j] = row[component, s, i, j]
                    Gbar[1 - component, s, j, i] = complex(-couplings[s] * entry.real, couplings[s] * entry.imag)
