"""The two-time Green's function of a run, and its spectral function."""

import numpy as np

from ..errors import InputError
from ..model.validation import Array, dagger
from .fourier import fourier, window
from .trajectory import Run, require_run


def _triangle(run: Run, component: str) -> tuple[Array, int]:
    require_run(run)
    if not isinstance(component, str) or component not in ("lesser", "greater"):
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
    signal *= window(delays / max(delays[-1], dt)) * np.where(delays == 0, 0.5, 1)
    omega, transform = fourier(signal, 2 * dt, delays[0])
    return omega, transform.real / np.pi
