"""Costs that come now and then, such as housekeeping on every twentieth call.

A sample is the best of its loops, which keeps the machine's noise out, and such costs too. They are told from noise by
being far longer than the calls around them, and by coming back for as long as one looks.
"""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

# A busy neighbour slows a call by up to twice.
BURST = 2.5
NEIGHBOURS = 16
# Bursts count if they add this share in each of so many stretches of the calls. Interrupts add a hundredth or two.
LEAST_SHARE = 0.1
STRETCHES = 3


class Turn(NamedTuple):
    seconds: float
    """Its sample."""
    calls: np.ndarray
    """The seconds of each call."""


def burst_factor(turns: Sequence[Turn]) -> float:
    """What a time from the samples of these turns must be multiplied by, to be the mean time of a call."""
    return mean_over_sample(turns) if has_bursts(turns) else 1.0


def has_bursts(turns: Sequence[Turn]) -> bool:
    excess = _excess(turns)
    return len(excess) >= NEIGHBOURS and min(each.mean() for each in np.array_split(excess, STRETCHES)) >= LEAST_SHARE


def mean_over_sample(turns: Sequence[Turn]) -> float:
    if not len(excess := _excess(turns)):
        return 1.0
    # Bursts that come within every loop are in the samples already.
    counted = median(turn.seconds / np.quantile(turn.calls, 0.25) for turn in turns if len(turn.calls))
    return float(max(1.0, (1 + excess.mean()) / max(1.0, counted)))


def _excess(turns: Sequence[Turn]) -> np.ndarray:
    """For each call that is a burst, how many usual calls it takes beyond the one. For the others, 0."""
    calls = np.concatenate([[], *(turn.calls for turn in turns)])
    if len(calls) < NEIGHBOURS:
        return np.zeros(0)
    blocks = np.pad(calls, (0, -len(calls) % NEIGHBOURS), mode="reflect").reshape(-1, NEIGHBOURS)
    is_burst = blocks > BURST * np.quantile(blocks, 0.25, axis=1, keepdims=True)
    usual = blocks.mean(axis=1, keepdims=True, where=~is_burst)
    return np.where(is_burst, blocks / usual - 1, 0.0).ravel()[: len(calls)]
