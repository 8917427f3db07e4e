"""Foresee the time of a call from those already made, so that a hopeless one is never started."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

# Two noisy times at nearly one size could give any power.
STEEPEST_POWER = 8


class Cost(NamedTuple):
    series: Hashable
    """Only calls of one series say anything about one another."""
    extent: int
    """What grows along the series: a size, or a count of steps."""
    measures: tuple[float, ...]
    """Time is taken to grow like the one of these that grows fastest. With none, it goes on growing as it has."""


class Forecast:
    """Small calls run at a lower flop rate, so it errs on the long side."""

    def __init__(self) -> None:
        self._known: dict[Hashable, dict[Cost, float]] = defaultdict(dict)
        self._seen_once: set[Cost] = set()

    def note(self, cost: Cost, seconds: float, is_one_call: bool = False) -> None:
        known = self._known[cost.series]
        if is_one_call and cost not in known:
            self._seen_once.add(cost)
        else:
            self._seen_once.discard(cost)
        known[cost] = min(seconds, known.get(cost, seconds))

    def knows(self, cost: Cost, beyond: int) -> bool:
        """Whether a time is known for an extent from `beyond` to that of `cost`."""
        return any(beyond <= other.extent <= cost.extent for other in self._known[cost.series])

    def seconds(self, cost: Cost) -> float:
        """From the largest extent that is not beyond this one; 0 if there is none."""
        known = self._known[cost.series]
        nearest = max((other.extent for other in known if other.extent <= cost.extent), default=None)
        if nearest is not None and not cost.measures:
            return _extrapolated({other.extent: seconds for other, seconds in known.items()}, nearest, cost.extent)
        extents = [nearest]
        if any(other.extent == nearest and other in self._seen_once for other in known):
            # One call may have been held up, so the extent before it has a say too.
            extents.append(max((other.extent for other in known if other.extent < (nearest or 0)), default=None))
        guesses = [
            seconds * max(ours / theirs for ours, theirs in zip(cost.measures, other.measures, strict=True))
            for other, seconds in known.items()
            if other.extent in extents
        ]
        return min(guesses, default=0.0)


def _extrapolated(seconds: Mapping[int, float], nearest: int, extent: int) -> float:
    """By the power law through the nearest time and the one before it."""
    before = max((other for other in seconds if other < nearest), default=None)
    if before is None:
        return seconds[nearest]
    power = math.log(seconds[nearest] / seconds[before]) / math.log(nearest / before)
    return float(seconds[nearest] * (extent / nearest) ** min(max(power, 0.0), STEEPEST_POWER))
