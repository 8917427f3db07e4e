"""The one fit behind all spectral lines: a signal as a sum of oscillations, s(t) = Σ_k a_k exp(−i z_k t).

It is the matrix pencil of Hua and Sarkar, IEEE Trans. Acoust. Speech Signal Process. 38, 814. Let H_mn = s(t_m + t_n),
and H′ the same one point later. Where H is above its noise, the eigenvalues of H′ against H are exp(−i z_k spacing).
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.validation import Array

# A longer signal is split into bands of frequencies, each with this many points.
MOST_POINTS = 400
# The filter of a band: its length in the band's points, the share of the band that is used, and Kaiser's β.
FILTER_LENGTH, USED_SHARE, KAISER = 28, 0.6, 17.0
# Every strong band is fitted, and so many of those that have at least the weak share of the strongest.
STRONG_BAND, WEAK_BAND, MOST_WEAK_BANDS = 1e-3, 1e-5, 20
# Bands overlap by this share, and two poles there are one if their phases part by less than this in the whole signal.
OVERLAP, SAME_PHASE = 0.01, 0.3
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
    """The poles of a real signal come in pairs z and −z*, of which those below zero may be left out.

    A filter h about the frequency φ keeps each pole, and multiplies its amplitude by Σ_t h(t) exp(−i (z − φ) t).
    """
    if len(signal) <= MOST_POINTS:
        return _fine_or_coarse(signal, spacing, 1.0)
    stride = math.ceil(len(signal) / MOST_POINTS)
    taps = np.arange(FILTER_LENGTH * stride)
    lowpass = np.sinc((taps - taps.mean()) / stride) * np.kaiser(len(taps), KAISER) / stride
    count = math.ceil(stride / USED_SHARE) | 1
    width = 2 * np.pi / (spacing * count)
    centres = width * np.arange(-(count // 2) if np.iscomplexobj(signal) else 0, count // 2 + 1)
    # What is damped shows only at the start.
    shares = np.maximum(_shares_of_bands(signal, count), _shares_of_bands(signal[: len(signal) // 6], count))
    shares = shares[np.rint(centres / width).astype(int)]
    strong, weak = (np.sum(shares > least * shares.max()) for least in (STRONG_BAND, WEAK_BAND))
    found = [Poles(*np.zeros((2, 0), complex), *np.zeros((2, 0)))]
    for index in np.argsort(-shares)[: min(weak, strong + MOST_WEAK_BANDS)]:
        band = _filtered(signal * np.exp(1j * centres[index] * spacing * np.arange(len(signal))), lowpass, stride)
        poles = _fine_or_coarse(band, spacing * stride, shares[index])
        known = np.concatenate([each.z for each in found]) - centres[index]
        is_new = np.abs(poles.z[:, None] - known).min(axis=1, initial=np.inf) * spacing * len(signal) > SAME_PHASE
        inside = is_new & (np.abs(poles.z.real) <= (0.5 + OVERLAP) * width) & (np.abs(poles.z.imag) < width)
        z, amplitudes, z_errors, amplitude_errors = (each[inside] for each in poles)
        gains = np.exp(-1j * spacing * np.outer(z, taps)) @ lowpass
        found.append(Poles(z + centres[index], amplitudes / gains, z_errors, amplitude_errors / np.abs(gains)))
    return Poles(*map(np.concatenate, zip(*found, strict=True)))


def _shares_of_bands(signal: Array, count: int) -> Array:
    """Of its norm. The band about zero comes first, and those below zero last."""
    powers = np.abs(np.fft.ifft(signal * np.kaiser(len(signal), KAISER))) ** 2
    bands = np.rint(count * np.fft.fftfreq(len(signal))).astype(int) % count
    return np.sqrt(np.bincount(bands, powers, count) / (powers.sum() or 1.0))


def _filtered(signal: Array, lowpass: Array, stride: int) -> Array:
    """Σ_k lowpass[k] signal[m · stride + k], for each m at which the filter fits."""
    blocks = signal[: len(signal) // stride * stride].reshape(-1, stride)
    parts, count = blocks @ lowpass.reshape(-1, stride).T, len(blocks) - FILTER_LENGTH + 1
    return np.sum([parts[block : block + count, block] for block in range(FILTER_LENGTH)], axis=0)


def _fine_or_coarse(signal: Array, spacing: float, share: float) -> Poles:
    """Two lines that a fine fit can only just tell apart may be better known as one, from a coarse fit.

    The noise is that of the whole signal, of which this band has a `share`.
    """
    fine = _fit(signal, spacing, FINE_NOISE / share)
    if _resolved_sum(fine) > 0.8 * np.abs(fine.amplitudes).sum():
        return fine
    coarse = _fit(signal, spacing, COARSE_NOISE / share)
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
    places = np.arange(len(signal) - half)[:, None] + np.arange(half)
    left, values, right = np.linalg.svd(signal[places], full_matrices=False)
    rank = max(1, np.count_nonzero(values > noise * values[0]))
    left, roots, right = left[:, :rank], np.sqrt(values[:rank]), right[:rank]
    factors, vectors = np.linalg.eig(left.conj().T @ signal[places + 1] @ right.conj().T / np.outer(roots, roots))
    amplitudes = (left[0] * roots) @ vectors * np.linalg.lstsq(vectors, roots * right[:, 0])[0]
    is_pole = (factors != 0) & (amplitudes != 0)
    return 1j * np.log(factors[is_pole].astype(complex)) / spacing, amplitudes[is_pole]


def grows(signal: Array) -> bool:
    quarter = len(signal) // 4
    return quarter > 1 and bool(np.linalg.norm(signal[-quarter:]) > MOST_GROWTH * np.linalg.norm(signal[:quarter]))


def drifts(signal: Array, spacing: float, poles: Poles) -> bool:
    duration = spacing * (len(signal) - 1)
    slow = np.abs(poles.z) * duration < SLOWEST_PHASE
    change = poles.amplitudes[slow] @ (np.exp(-1j * poles.z[slow] * duration) - 1)
    return bool(abs(change) > MOST_DRIFT * np.ptp(signal))
