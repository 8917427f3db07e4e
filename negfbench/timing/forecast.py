"""Foresee the time of a call from those already made, so that a hopeless one is never started."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple


class Cost(NamedTuple):
    series: Hashable
    """Only workloads of one series say anything about one another."""
    extent: int
    """What grows along the series: N_b or N_t."""
    measures: tuple[float, ...]
    """Time is taken to grow like the one of these that grows fastest."""


class Forecast:
    """Small workloads run at a lower flop rate, so it errs on the long side."""

    def __init__(self) -> None:
        self._known: dict[Hashable, dict[Cost, float]] = defaultdict(dict)

    def note(self, cost: Cost, seconds: float) -> None:
        known = self._known[cost.series]
        known[cost] = min(seconds, known.get(cost, seconds))

    def knows(self, cost: Cost, beyond: int) -> bool:
        """Whether a time is known for an extent from `beyond` to that of `cost`."""
        return any(beyond <= other.extent <= cost.extent for other in self._known[cost.series])

    def seconds(self, cost: Cost) -> float:
        """From the largest extent that is not beyond this one; 0 if there is none."""
        known = self._known[cost.series]
        nearest = max((other.extent for other in known if other.extent <= cost.extent), default=None)
        guesses = [
            seconds * max(ours / theirs for ours, theirs in zip(cost.measures, other.measures, strict=True))
            for other, seconds in known.items()
            if other.extent == nearest
        ]
        return min(guesses, default=0.0)
