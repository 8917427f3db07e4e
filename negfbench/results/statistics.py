"""Intervals and power laws."""

import math
from collections.abc import Sequence

import numpy as np

# A disturbed core runs at about half its speed, so even a single sample is good to this factor.
WIDEST_FACTOR = 2.0
QUIET_SCATTER = 0.15


def ratio_interval(values: Sequence[float], confidence: float) -> tuple[float, float]:
    """The geometric mean of two or more values, and the factor by which Student's interval reaches either way."""
    return product_interval([values], confidence)


def product_interval(factors: Sequence[Sequence[float]], confidence: float) -> tuple[float, float]:
    """The same for a product of independent geometric means, whose values all scatter alike."""
    from scipy.special import stdtrit

    logs = [np.log(values) for values in factors]
    if not logs:
        return 1.0, 1.0
    freedom = sum(len(each) - 1 for each in logs)
    variance = sum(len(each) * each.var() for each in logs) / freedom * sum(1 / len(each) for each in logs)
    reach = stdtrit(freedom, (1 + confidence) / 2) * math.sqrt(variance)
    return math.exp(sum(each.mean() for each in logs)), math.exp(min(reach, 20))


def paired_ratio(old: Sequence[float], new: Sequence[float]) -> float:
    """The median of new / old over turns, in which a turn weighs less the more it was disturbed.

    A turn's weight is 1 / (d + 0.15), where exp(d) is its geometric mean time over that of the fastest turn. That
    treats both sides alike, and lets quiet spells count for more.
    """
    logs = np.log([old, new])
    level = logs.mean(axis=0)
    weights, differences = 1 / (level - level.min() + QUIET_SCATTER), logs[1] - logs[0]
    return math.exp(np.quantile(differences, 0.5, weights=weights, method="inverted_cdf"))


def median_interval(samples: Sequence[float]) -> tuple[float, float]:
    """A 95 % interval for the median from order statistics, which assumes no distribution.

    Below six samples no such interval exists. Student's is used then, widened to hold them all.
    """
    ordered, count = sorted(samples), len(samples)
    if count < 6:
        middle = float(np.median(ordered))
        factor = min(WIDEST_FACTOR, ratio_interval(ordered, 0.95)[1]) if count > 1 else WIDEST_FACTOR
        return min(ordered[0], middle / factor), max(ordered[-1], middle * factor)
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
