"""Adams formulas on an uneven grid. Times are in units of the step, which runs from 0 to 1."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebint, chebpts1, chebvander

from ..model.validation import Array

POINTS = 8
# The past points and the new one.
SLOTS = POINTS + 1
"""This is also the corrector's order."""

_SAMPLES = chebpts1(POINTS + 1)
_FIT = np.linalg.inv(chebvander(_SAMPLES, POINTS))
_INTEGRATE = chebint(_FIT, lbnd=-1, scl=0.5)


def _lagrange(nodes: Array, x: Array) -> Array:
    """Return L_j(x) as [x, j], from the product form, which stays accurate for very uneven nodes."""
    own = np.eye(len(nodes), dtype=bool)
    gaps = np.where(own, 1, nodes[:, None] - nodes)
    return np.where(own, 1, (x[:, None, None] - nodes) / gaps).prod(axis=2)


class Formula:
    """Weights on the rates at the past points, oldest first, and then at the new one."""

    def __init__(self, past: tuple[float, ...]) -> None:
        self.nodes, x = np.array([*past, 1.0]), (_SAMPLES + 1) / 2
        self._series = _INTEGRATE @ _lagrange(self.nodes, x)
        self.corrector = self._series.sum(axis=0)
        self.predictor = np.append((_INTEGRATE @ _lagrange(self.nodes[:-1], x)).sum(axis=0), 0)

    def interpolation(self, x: Array) -> Array:
        return _lagrange(self.nodes, x)

    def integration(self, x: Array) -> Array:
        """Return the weights for the integral from 0 to each x."""
        angles = np.arccos(np.minimum(np.maximum(2 * x - 1, -1), 1))
        return np.cos(angles[:, None] * np.arange(POINTS + 2)) @ self._series


@lru_cache(maxsize=8)
def formula(past_steps: tuple[float, ...], step: float) -> Formula:
    """Return the formula that follows steps of the given lengths, oldest first."""
    return Formula(tuple(-sum(past_steps[k:]) / step for k in range(len(past_steps) + 1)))
