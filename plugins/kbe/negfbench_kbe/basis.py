"""Functions of imaginary time, held at the few points of the intermediate representation.

Their number grows only as the logarithm of β times the bandwidth (Shinaoka et al., Phys. Rev. B 96, 035147).
The package sparse-ir would give them, but has no wheels for ARM Linux, older clusters or most Macs.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from negfbench.toolkit import Array

ACCURACY = 1e-11
# Of β times the highest frequency. Past the largest, rounding costs the basis its accuracy.
SMALLEST_CUTOFF, LARGEST_CUTOFF = 16, 2**20
POINTS_PER_PANEL = 16
FREQUENCIES_TRIED = 1000


class Basis(NamedTuple):
    tau: Array
    """Symmetric about β / 2, so reversing a stack gives its values at β − τ."""
    frequencies: Array
    to_frequencies: Array
    to_times: Array
    overlap: Array
    """∫₀^β dτ A(τ) B(τ) = Σ_kl A_k overlap_kl B_l."""
    at_beta: Array
    """A(β⁻) = Σ_k at_beta_k A_k."""


def basis_for(beta: float, highest_frequency: float) -> Basis:
    unit = _unit_basis(max(SMALLEST_CUTOFF, 2 ** math.ceil(math.log2(max(1.0, beta * highest_frequency)))))
    return unit._replace(
        tau=beta * unit.tau,
        frequencies=unit.frequencies / beta,
        to_frequencies=beta * unit.to_frequencies,
        to_times=unit.to_times / beta,
        overlap=beta * unit.overlap,
    )


@lru_cache(maxsize=8)
def _unit_basis(cutoff: int) -> Basis:
    """For β = 1. Every function that matters is a sum of poles at |ε| ≤ cutoff, each of which is

        g(τ) = −exp(−τ ε) / (1 + exp(−ε)),        g(iω) = 1 / (iω − ε),        g(1 − τ) = g(τ) at −ε.

    The basis functions u are the leading singular vectors of g(τ) over τ and ε. Each is a sum of poles again, and so is
    known at any time and frequency.
    """
    octaves = cutoff.bit_length()
    early, time_weights = _halving_panels(0.5, octaves)
    poles, pole_weights = _halving_panels(cutoff, octaves)
    poles, pole_weights = np.concatenate([poles, -poles]), np.tile(pole_weights, 2)
    at_early, at_late = _poles_in_time(early, poles), _poles_in_time(early, -poles)
    weighted = np.sqrt(np.outer(np.tile(time_weights, 2), pole_weights)) * np.concatenate([at_early, at_late])
    _, singular, rows = np.linalg.svd(weighted, full_matrices=False)
    half = math.ceil(np.count_nonzero(singular > ACCURACY * singular[0]) / 2)
    residues = (np.sqrt(pole_weights) * rows[: 2 * half]).T / singular[: 2 * half]

    u_early, u_late = at_early @ residues, at_late @ residues
    times = _best_pairs(u_early, u_late, half)
    at_times = np.concatenate([u_early[times], u_late[times[::-1]]])

    positive = np.pi * (2 * np.unique(np.geomspace(1, 2 * cutoff, FREQUENCIES_TRIED).astype(int)) - 1)
    u_positive = 1 / (1j * positive[:, None] - poles) @ residues
    positive = positive[_best_pairs(u_positive, u_positive.conj(), half)]
    frequencies = np.concatenate([-positive[::-1], positive])
    at_frequencies = 1 / (1j * frequencies[:, None] - poles) @ residues

    fit = np.linalg.inv(at_times)
    return Basis(
        tau=np.concatenate([early[times], 1 - early[times[::-1]]]),
        frequencies=frequencies,
        to_frequencies=at_frequencies @ fit,
        to_times=at_times @ np.linalg.inv(at_frequencies),
        overlap=fit.T @ fit,
        at_beta=_poles_in_time(np.zeros(1), -poles)[0] @ residues @ fit,
    )


def _poles_in_time(tau: Array, poles: Array) -> Array:
    return -np.exp(-np.outer(tau, poles) - np.logaddexp(0, -poles))


def _halving_panels(end: float, count: int) -> tuple[Array, Array]:
    """Gauss's points and weights from 0 to `end`, on panels that halve towards 0."""
    edges = np.concatenate([[0], end / 2.0 ** np.arange(count)[::-1]])
    points, weights = np.polynomial.legendre.leggauss(POINTS_PER_PANEL)
    widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + widths * (points + 1)).ravel(), (widths * weights).ravel()


def _best_pairs(rows: Array, mirrored: Array, count: int) -> Array:
    """Indices of rows, in order. Each, with its mirror image, adds the most to the span of those chosen before it."""
    left = np.array([rows, mirrored]) / np.linalg.norm(rows, axis=1, keepdims=True)
    chosen = []
    for _ in range(count):
        lengths = np.linalg.norm(left, axis=2)
        overlaps = np.abs(np.sum(left[0] * left[1].conj(), axis=1))
        chosen.append(np.argmax(lengths.prod(axis=0) ** 2 - overlaps**2))
        span = np.linalg.qr(left[:, chosen[-1]].T)[0]
        left = left - left @ span.conj() @ span.T
    return np.sort(chosen)


def transform(matrix: Array, stack: Array) -> Array:
    """Apply one of the matrices of a basis to a stack of values."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(*matrix.shape[:-1], *stack.shape[1:])
