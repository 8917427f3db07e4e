"""Pulay's and Anderson's acceleration (DIIS) of the iteration x → f(x)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from negfbench.toolkit import Array

DEPTH = 12
DAMPING = 0.5


class FixedPoint(NamedTuple):
    x: Array
    change: float
    """max |f(x) − x|."""
    iterations: int


def fixed_point(
    f: Callable[[Array], Array], x: Array, tolerance: float, iterations: int, depth: int = DEPTH
) -> FixedPoint:
    """The first x that f changes by no more than `tolerance`, or else the best. f was last called on it.

    A `depth` of 1 is the plain damped iteration.
    """
    points: list[Array] = []
    changes: list[Array] = []
    best = FixedPoint(x, np.inf, 0)
    for count in range(1, iterations + 1):
        change = f(x) - x
        if not np.isfinite(size := float(np.abs(change).max())):
            break
        if size <= tolerance:
            return FixedPoint(x, size, count)
        if size < best.change:
            best = FixedPoint(x, size, iterations)
        # Real weights keep Hermitian matrices Hermitian.
        points = [*points, x.ravel().view(float)][-depth:]
        changes = [*changes, change.ravel().view(float)][-depth:]
        steps, differences = np.diff(points, axis=0), np.diff(changes, axis=0)
        lengths = np.linalg.norm(differences, axis=1) + 1e-300
        weights = np.linalg.lstsq(differences.T / lengths, changes[-1], rcond=1e-10)[0] / lengths
        x = (points[-1] + DAMPING * changes[-1] - weights @ (steps + DAMPING * differences)).view(change.dtype)
        x = x.reshape(change.shape)
    f(best.x)
    return best
