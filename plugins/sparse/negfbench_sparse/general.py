"""Σ_ij = Σ (in|rp) (mj|qs) Ḡ_sr (2 G_nm G_pq − G_nq G_pm), with each of the four pairs among those that are kept.

The bubble is two products of matrices over pairs: 8 z³ N³ flops, or an eighth of that with eight-fold symmetry.
`exchange.py` has the other term.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma, jit

from .exchange import Exchange

# Of the flop rate of the dense kernel.
EFFICIENCY = 0.7


def kept_pairs(interaction: nb.General, threshold: float) -> Array:
    """Those whose √(ij|ji) is above this share of the largest.

    That bounds every integral of the pair if the interaction is repulsive. If not, the largest of them counts.
    """
    v = interaction.v
    largest = np.array([np.abs(block).max(axis=(0, 1)) for block in v])
    top = largest.max() or 1.0
    size = np.maximum(np.sqrt(np.abs(np.einsum("ijij->ij", v)) / top), largest / top)
    return np.maximum(size, size.T) > threshold


def pays(interaction: nb.General, kept: Array) -> bool:
    n, z = interaction.size, kept.sum() / interaction.size
    widest, parts = kept.sum(axis=1).max(), 1 + np.iscomplexobj(interaction.v)
    bubble = 8 * ((z + 1) / 2 if interaction.eightfold else z) ** 3 * parts
    flops = (6 * z * n + 8 * z**2 + 8 * z * widest * parts + bubble) * n**3
    return bool(0 < flops < EFFICIENCY * (15 if interaction.eightfold else 12 + 8 * parts) * n**5)


def prepare(interaction: nb.General, kept: Array) -> Sigma:
    n = interaction.size
    first, second = np.nonzero(np.tril(kept) if interaction.eightfold else kept)
    number = np.zeros((n, n), np.intp)
    number[second, first] = number[first, second] = np.arange(len(first))
    # (ab|cd) = v[a, c, d, b].
    integrals = interaction.v[first[:, None], first, second, second[:, None]]
    pairs = np.stack([*kept.nonzero(), number[kept]], axis=1).astype(np.uint64)
    exchange = Exchange(kept, number, integrals, interaction.eightfold)

    def sigma(G: Array, Gbar: Array) -> Array:
        out = exchange(G, Gbar)
        for g, gbar, result in zip(G, Gbar, out, strict=True):
            screened = integrals @ _polarisation(pairs, len(integrals), g, gbar) @ integrals
            _add_bubble(pairs, screened, g, result)
        return out

    sigma(*np.zeros((2, 1, n, n), complex))
    return sigma


@jit()
def _polarisation(pairs: Array, count: int, G: Array, Gbar: Array) -> Array:
    """Π_(rp),(qs) = G_pq Ḡ_sr, as its real and its imaginary part."""
    parts, Gbar_T = np.zeros((2, count, count)), Gbar.T.copy()
    for left in range(len(pairs)):
        r, p, row = pairs[left, 0], pairs[left, 1], pairs[left, 2]
        for right in range(len(pairs)):
            entry = G[p, pairs[right, 0]] * Gbar_T[r, pairs[right, 1]]
            parts[0, row, pairs[right, 2]] += entry.real
            parts[1, row, pairs[right, 2]] += entry.imag
    return parts


@jit()
def _add_bubble(pairs: Array, screened: Array, G: Array, out: Array) -> None:
    """Σ_ij += 2 G_nm W_(in),(mj), where W is what became of the real part of Π, plus i times that of the other."""
    for left in range(len(pairs)):
        i, n, row = pairs[left, 0], pairs[left, 1], pairs[left, 2]
        for right in range(len(pairs)):
            x, y = screened[0, row, pairs[right, 2]], screened[1, row, pairs[right, 2]]
            out[i, pairs[right, 1]] += G[n, pairs[right, 0]] * complex(2 * (x.real - y.imag), 2 * (x.imag + y.real))
