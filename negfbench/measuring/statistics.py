"""Intervals and power laws."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np


def median_interval(samples: Sequence[float]) -> tuple[float, float]:
    """A 95 % interval for the median from order statistics, which assumes no distribution.

    Below six samples no such interval exists, and the whole range is given.
    """
    ordered, count = sorted(samples), len(samples)
    rank = 0
    while sum(math.comb(count, below) for below in range(rank + 2)) / 2**count <= 0.025:
        rank += 1
    return ordered[rank], ordered[-1 - rank]


def power_law(sizes: Sequence[float], seconds: Sequence[float]) -> tuple[float, float | None]:
    """The α of t ∝ N^α by least squares on the logarithms, and its standard error (from three points on)."""
    x, y = np.log(sizes), np.log(seconds)
    x, y = x - x.mean(), y - y.mean()
    exponent = float(x @ y / (x @ x))
    if len(x) < 3:
        return exponent, None
    return exponent, math.sqrt(np.sum((y - exponent * x) ** 2) / (len(x) - 2) / (x @ x))


def local_slopes(sizes: Sequence[float], seconds: Sequence[float]) -> list[float]:
    return (np.diff(np.log(seconds)) / np.diff(np.log(sizes))).tolist()


def crossings(first: dict[int, float], second: dict[int, float]) -> list[tuple[float, bool]]:
    """Where two curves of time against size cross on log axes, and whether the first is the faster after it."""
    gaps = [(size, math.log(first[size] / second[size])) for size in sorted(first.keys() & second.keys())]
    return [
        (small * (large / small) ** (before / (before - after)), after < 0)
        for (small, before), (large, after) in pairwise(gaps)
        if (before < 0) != (after < 0)
    ]
