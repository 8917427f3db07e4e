"""Intervals and power laws."""

import math
from collections.abc import Sequence

import numpy as np

# A disturbed core runs at about half its speed, so even a single sample is good to this factor.
WIDEST_FACTOR = 2.0
QUIET_SCATTER = 0.15
QUIET_PROCESS_SCATTER = 0.05
BEYOND_THE_BEST = 0.1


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


def undisturbed_mean(values: np.ndarray, log_times: np.ndarray) -> tuple[float, float]:
    """The mean of a value from each of two or more processes, and how far Student's 95 % interval reaches from it.

    A process that was slower than the best by d is taken to scatter by d + 0.05, and is weighted accordingly.
    """
    from scipy.special import stdtrit

    weights = 1 / (log_times - log_times.min() + QUIET_PROCESS_SCATTER) ** 2
    mean, freedom = float(np.average(values, weights=weights)), len(values) - 1
    variance = np.average((values - mean) ** 2, weights=weights) / freedom
    return mean, min(float(stdtrit(freedom, 0.975)) * math.sqrt(variance), 20)


def best_interval(samples: Sequence[float]) -> tuple[float, float]:
    """Where the best of as many further samples would fall. It assumes no distribution.

    That best is above the k-th of these n with the chance C(n, k) / C(2n, k). The interval reaches up to the first for
    which this is a tenth at most, as the third of seven, and as far down.
    """
    ordered, count = sorted(samples), len(samples)
    ranks = (k for k in range(1, count + 1) if math.comb(count, k) <= BEYOND_THE_BEST * math.comb(2 * count, k))
    high = ordered[rank - 1] if (rank := next(ranks, None)) else median_interval(samples)[1]
    return ordered[0] ** 2 / high, high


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
