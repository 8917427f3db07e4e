"""Spectra from trajectories."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.validation import Array, dagger, finite_number
from .trajectory import Run

# The Gaussian window falls to exp(−WINDOW) at the end of the data.
WINDOW = 8.0
OVERSAMPLING = 16


def _triangle(run: Run, component: str) -> tuple[Array, int]:
    if component not in ("lesser", "greater"):
        raise InputError(f"the component must be 'lesser' or 'greater', got {component!r}")
    if component not in run.extras:
        raise InputError(f"{run.settings['propagator']} gives no two-time Green's function; kbe does")
    triangle = run.extras[component]
    return triangle, int(np.sqrt(2 * len(triangle)))


def green_function(run: Run, component: str) -> Array:
    """G<(t,t′) or G>(t,t′) of a two-time run, as [t, t′, i, j] on the run's times."""
    triangle, points = _triangle(run, component)
    first, second = np.meshgrid(*[np.arange(0, points, run.settings["stride"])] * 2, indexing="ij")
    later = np.maximum(first, second)
    square = triangle[later * (later + 1) // 2 + np.minimum(first, second)]
    square[first > second] = -dagger(square[first > second])
    return square


def spectral_function(run: Run) -> tuple[Array, Array]:
    """ω and A(ω) = ∫ dτ/2π e^(iωτ) i tr[G> − G<](T + τ/2, T − τ/2) of a two-time run, per spin.

    T is the middle of the run. A Gaussian window sets the line width, which falls as the run gets longer.
    """
    (lesser, points), (greater, _) = _triangle(run, "lesser"), _triangle(run, "greater")
    last, dt = points - 1, run.settings["dt"]
    later = np.arange((last + 1) // 2, last + 1)
    entries = later * (later + 1) // 2 + last - later
    delays = dt * (2 * later - last)
    signal = np.trace(1j * (greater[entries] - lesser[entries]), axis1=1, axis2=2).conj()
    signal *= np.exp(-WINDOW * (delays / max(delays[-1], dt)) ** 2) * np.where(delays == 0, 0.5, 1)
    omega, transform = _fourier(signal, 2 * dt, delays[0])
    return omega, transform.real / np.pi


def absorption_spectrum(
    run: Run, operator: ArrayLike, strength: float, time: float = 0.0, width: float = 0.0
) -> tuple[Array, Array]:
    """ω and the dipole strength S(ω) = (2ω/π) Im α(ω) after the kick exp(−i strength · operator).

    α(ω) = −∫ dt e^(iωt) δ⟨O⟩(time + t) / strength, under a Gaussian window. A kick that was spread over a Gaussian
    of some `width` is divided out. The area of a line is its oscillator strength.
    """
    if not finite_number("strength", strength) or (run.times > finite_number("time", time)).sum() < 3:
        raise InputError("a spectrum needs a kick that is not zero, and at least three points of the run after it")
    first = max(0, int(np.searchsorted(run.times, time - 5 * width, side="right")) - 1)
    delays, response = run.times[first:] - time, run.expectation(operator)[first:]
    signal = (response - response[0]) * np.exp(-WINDOW * (delays / delays[-1]) ** 2)
    omega, transform = _fourier(signal, run.times[1], delays[0])
    # Past this frequency the kick is too weak to divide by.
    kept = (omega >= 0) & (omega * width < 2.5)
    alpha = -transform[kept] / strength * np.exp((omega[kept] * width) ** 2 / 2)
    return omega[kept], 2 * omega[kept] / np.pi * alpha.imag


def _fourier(signal: Array, spacing: float, first_time: float) -> tuple[Array, Array]:
    """Σ_t spacing · e^(iωt) signal(t), on rising frequencies up to the grid's limit."""
    count = OVERSAMPLING * len(signal)
    omega = np.fft.fftshift(2 * np.pi * np.fft.fftfreq(count, spacing))
    transform = np.fft.fftshift(np.fft.ifft(signal, count, norm="forward"))
    return omega, spacing * np.exp(1j * omega * first_time) * transform
