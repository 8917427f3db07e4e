"""The window and the transform that all spectra share."""

import numpy as np

from ..model.validation import Array

# The Gaussian window falls to exp(−WINDOW) at the end of the data.
WINDOW = 8.0
OVERSAMPLING = 32


def window(fractions: Array) -> Array:
    return np.exp(-WINDOW * fractions**2)


def window_width(duration: float) -> float:
    """The σ of the Gaussian that each line becomes."""
    return float(np.sqrt(2 * WINDOW) / duration)


def fourier(signal: Array, spacing: float, first_time: float) -> tuple[Array, Array]:
    """Σ_t spacing · e^(iωt) signal(t), on rising frequencies up to the grid's limit."""
    count = OVERSAMPLING * len(signal)
    omega = np.fft.fftshift(2 * np.pi * np.fft.fftfreq(count, spacing))
    transform = np.fft.fftshift(np.fft.ifft(signal, count, norm="forward"))
    return omega, spacing * np.exp(1j * omega * first_time) * transform
