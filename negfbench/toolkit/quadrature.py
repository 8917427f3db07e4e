"""Interpolation and integration on an even grid with unit spacing."""

from functools import cache

import numpy as np

from ..model.validation import Array, read_only

DEGREE = 5
"""Every rule here is exact for polynomials of this degree, and so uses DEGREE + 1 neighbouring points."""

_POWERS = np.arange(DEGREE + 1)


def _weights(moments: Array) -> Array:
    """The w with Σ_j w_j j^p = moments[p]."""
    return read_only(np.linalg.solve(_POWERS[None, :] ** _POWERS[:, None], moments))


@cache
def point_weights(x: float) -> Array:
    """The weights that interpolate to the point `x`: f(x) ≈ Σ_j w_j f(j), for j = 0 .. DEGREE.

    >>> from negfbench.toolkit import point_weights
    >>> print((point_weights(2.5) @ np.arange(6) ** 2).round(6))
    6.25
    """
    return _weights(float(x) ** _POWERS)


@cache
def interval_weights(start: int, stop: int) -> Array:
    """∫ f from `start` to `stop` ≈ Σ_j w_j f(j), for j = 0 .. DEGREE. The last interval gives Adams-Moulton.

    >>> from negfbench.toolkit import interval_weights
    >>> print((interval_weights(0, 3) @ np.arange(6) ** 2).round(6))
    9.0
    """
    return _weights((float(stop) ** (_POWERS + 1) - float(start) ** (_POWERS + 1)) / (_POWERS + 1))


@cache
def _end_correction() -> Array:
    """What Euler-Maclaurin adds to a plain sum at one end: B_(p+1) / (p + 1) for x^p."""
    from scipy.special import bernoulli

    return _weights(bernoulli(DEGREE + 1)[1:] / (_POWERS + 1))


def gregory_weights(step: int) -> Array:
    """∫ f from 0 to `step` ≈ Σ_j w_j f(j), for j = 0 .. max(step, DEGREE).

    A short interval borrows points beyond its end, so f must continue smoothly there.

    >>> from negfbench.toolkit import gregory_weights
    >>> dt = 0.1
    >>> print((dt * gregory_weights(10) @ np.exp(dt * np.arange(11))).round(6))
    1.718282
    """
    if step <= DEGREE:
        return interval_weights(0, step)
    weights = np.ones(step + 1)
    weights[: DEGREE + 1] += _end_correction()
    weights[-DEGREE - 1 :] += _end_correction()[::-1]
    return weights
