"""The one fit behind all spectral lines: a signal as a sum of oscillations, s(t) = Σ_k a_k exp(−i z_k t).

It is the matrix pencil of Hua and Sarkar, IEEE Trans. Acoust. Speech Signal Process. 38, 814. Let H_mn = s(t_m + t_n),
and H′ the same one point later. Where H is above its noise, the eigenvalues of H′ against H are exp(−i z_k spacing).
"""

from typing import NamedTuple

import numpy as np

from ..model.validation import Array

# The t_m and t_n may be any, so a long signal costs no more than a short one.
MOST_ROWS, MOST_COLUMNS = 500, 250
# Weaker components than this share of the strongest are taken for the error of the steps.
FINE_NOISE, COARSE_NOISE = 1e-8, 1e-5
# The fit is repeated on these shares of the signal, with the floor of noise raised by these factors.
REPEATS = ((0.85, 1), (0.7, 10), (1.0, 1000))
# A pole is resolved if its amplitude is known to this share.
RESOLVED = 0.5
FEWEST_POINTS = 6
# The first quarter of a steady signal is about as strong as the last.
MOST_GROWTH = 1.6
# A pole that turns by less than this phase in the whole signal is a drift, which may have this share of its range.
SLOWEST_PHASE, MOST_DRIFT = 1.5, 0.05


class Poles(NamedTuple):
    z: Array
    amplitudes: Array
    """At the first point of the signal."""
    z_errors: Array
    amplitude_errors: Array


def fit_poles(signal: Array, spacing: float) -> Poles:
    """Two lines that a fine fit can only just tell apart may be better known as one, from a coarse fit."""
    fine = _fit(signal, spacing, FINE_NOISE)
    if _resolved_sum(fine) > 0.8 * np.abs(fine.amplitudes).sum():
        return fine
    coarse = _fit(signal, spacing, COARSE_NOISE)
    return coarse if _resolved_sum(coarse) > 1.25 * _resolved_sum(fine) else fine


def _resolved_sum(poles: Poles) -> float:
    sizes = np.abs(poles.amplitudes)
    return float(sizes[poles.amplitude_errors < RESOLVED * sizes].sum())


def _fit(signal: Array, spacing: float, noise: float) -> Poles:
    """The errors add how far each pole moves in the repeats, and what its damping γ = |Im z| betrays.

    A true line has no damping. Lines that are too close to be told apart merge into one pole, and their spread σ about
    it makes it decay as 1 − σ²t²/2. Over the time T, that is a damping with σ = √(2γ / T).
    """
    z, amplitudes = _pencil(signal, spacing, noise)
    duration, own = spacing * (len(signal) - 1), np.arange(len(z))
    z_moves, amplitude_moves = np.zeros((2, len(z)))
    for share, factor in REPEATS:
        other_z, other_amplitudes = _pencil(signal[: int(share * len(signal))], spacing, factor * noise)
        # A pole may have no partner at all, and could then lie anywhere.
        distances = np.column_stack([np.abs(z[:, None] - other_z), np.full(len(z), 2 * np.pi / spacing)])
        changes = np.abs(amplitudes[:, None] - np.append(other_amplitudes, 0))
        partners = (duration * distances + changes / np.abs(amplitudes)[:, None]).argmin(axis=1)
        z_moves = np.maximum(z_moves, distances[own, partners])
        amplitude_moves = np.maximum(amplitude_moves, changes[own, partners])
    damping = np.abs(z.imag)
    return Poles(
        z,
        amplitudes,
        z_moves + np.sqrt(2 * damping / duration),
        amplitude_moves + 2 * damping * duration * np.abs(amplitudes),
    )


def _pencil(signal: Array, spacing: float, noise: float) -> tuple[Array, Array]:
    if len(signal) < FEWEST_POINTS or not signal.any():
        return np.zeros(0, complex), np.zeros(0, complex)
    half = len(signal) // 2
    places = _some_of(len(signal) - half, MOST_ROWS)[:, None] + _some_of(half, MOST_COLUMNS)
    left, values, right = np.linalg.svd(signal[places], full_matrices=False)
    rank = np.count_nonzero(values > noise * values[0])
    left, roots, right = left[:, :rank], np.sqrt(values[:rank]), right[:rank]
    factors, vectors = np.linalg.eig(left.conj().T @ signal[places + 1] @ right.conj().T / np.outer(roots, roots))
    amplitudes = (left[0] * roots) @ vectors * np.linalg.lstsq(vectors, roots * right[:, 0])[0]
    is_pole = (factors != 0) & (amplitudes != 0)
    return 1j * np.log(factors[is_pole].astype(complex)) / spacing, amplitudes[is_pole]


def _some_of(count: int, most: int) -> Array:
    """0 and further numbers below `count`. An even choice would confuse the frequencies that fold onto one another."""
    if count <= most:
        return np.arange(count)
    return np.append(0, np.random.default_rng(most).choice(np.arange(1, count), most - 1, replace=False))


def grows(signal: Array) -> bool:
    quarter = len(signal) // 4
    return quarter > 1 and bool(np.linalg.norm(signal[-quarter:]) > MOST_GROWTH * np.linalg.norm(signal[:quarter]))


def drifts(signal: Array, spacing: float, poles: Poles) -> bool:
    duration = spacing * (len(signal) - 1)
    slow = np.abs(poles.z) * duration < SLOWEST_PHASE
    change = poles.amplitudes[slow] @ (np.exp(-1j * poles.z[slow] * duration) - 1)
    return bool(abs(change) > MOST_DRIFT * np.ptp(signal))
