"""A cell is the measurement of one candidate on one workload."""

import math
from dataclasses import asdict, dataclass, field, fields
from statistics import median
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .statistics import best_interval, median_interval, undisturbed_mean

# A cell is noisy if its interval reaches further than this from its time.
NOISY = 0.1
# What all processes of a sweep share, such as the clock rate, moves a figure by about this much.
SHARED_NOISE = 0.025
# Reasons that are not the candidate's fault, and that users are told of even where they only cause a skip.
DECLINED = "declined"
UNVERIFIED = "unverified"
# Clock boost moves a reading of the probe by up to a fifth. A busy neighbour on the same physical core adds a half.
DISTURBED = 1.25


class Quotient(NamedTuple):
    ratio: float
    low: float
    high: float

    @property
    def spread(self) -> float:
        return max(self.high / self.ratio - 1, 1 - self.low / self.ratio)


@dataclass(frozen=True, kw_only=True)
class Cell:
    """Only a measurement whose status is ok has been verified and has timings."""

    status: str
    detail: str = ""
    samples: list[float] = field(default_factory=list)
    """The best sample of each process."""
    yardsticks: list[float] = field(default_factory=list)
    """Seconds that a fixed DGEMM took beside each sample."""
    probes: list[float] = field(default_factory=list)
    """The same of a loop in Python, which shows a busy neighbour far more clearly. 0 where none was read."""
    error: float | None = None
    host: str = ""
    processes: int = 0
    """How many were asked to time it. 0 in files whose samples all come from one process."""
    forecast_seconds: float | None = None
    """Of one call, before it was first made or skipped."""
    bursts: float = 1.0
    """The mean time of a call over the usual one, if some calls take far longer. The samples leave those out."""
    reason: str = ""
    """Why it has no time, if that is not the candidate's fault: declined, or unverified."""

    per: ClassVar[str] = "call"
    """What one sample is the time of."""
    long_call_seconds: ClassVar[float] = 0.02
    """A longer call gets fewer processes."""
    size_name: ClassVar[str] = "N_b"

    @property
    def candidate(self) -> str:
        raise NotImplementedError

    @property
    def series_title(self) -> str:
        """The workloads of one series differ only in their `extent`, and each is forecast from the last."""
        raise NotImplementedError

    @property
    def extent(self) -> int:
        raise NotImplementedError

    @property
    def key(self) -> tuple[str, str]:
        """The candidate and its workload, in words."""
        return self.candidate, f"{self.series_title}, {self.size_name} = {self.extent}"

    @property
    def series(self) -> tuple[str, str]:
        return self.candidate, self.series_title

    @property
    def stated_error(self) -> float | None:
        """The error that belongs beside its time, as that of an approximate kernel does."""
        return None

    def with_limit_times(self, factor: float) -> Self:
        """Once the machine has shown a better rate."""
        return self

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def failed(self) -> bool:
        return self.status not in ("ok", "skipped")

    @property
    def seconds(self) -> float:
        """Other work only ever adds time, so the best process is the one that repeats."""
        return self.bursts * min(self.samples) if self.processes else median(self.samples)

    @property
    def call_seconds(self) -> float:
        return self.seconds

    @property
    def interval(self) -> tuple[float, float]:
        """Where another sweep would put its time."""
        if not self.processes:
            return median_interval(self.samples)
        low, high = best_interval(self.samples)
        return self.bursts * low / (1 + SHARED_NOISE), self.bursts * high * (1 + SHARED_NOISE)

    @property
    def spread(self) -> float:
        """How far the interval reaches from the time, as a fraction."""
        low, high = self.interval
        return max(high / self.seconds - 1, 1 - low / self.seconds)

    def over(self, other: "Cell") -> Quotient:
        """Its time over that of another cell of the same workload. Their n-th processes took turns side by side.

        As that of a time, the interval says where another sweep would put it, which has as much noise again.
        """
        if (pairs := min(self.processes, other.processes, len(self.samples), len(other.samples))) < 2:
            (low, high), (their_low, their_high) = self.interval, other.interval
            return Quotient(self.seconds / other.seconds, low / their_high, high / their_low)
        ours, theirs = np.log(self.samples[:pairs]), np.log(other.samples[:pairs])
        mean, reach = undisturbed_mean(ours - theirs, (ours + theirs) / 2)
        ratio = math.exp(mean) * self.bursts / other.bursts
        factor = math.exp(math.hypot(reach, reach, SHARED_NOISE))
        return Quotient(ratio, ratio / factor, ratio * factor)

    def is_within_noise_of(self, other: "Cell") -> bool:
        """Unless their turns bear out which of the two times is the longer."""
        faster, slower = sorted((self, other), key=lambda cell: cell.seconds)
        return slower.over(faster).low <= 1


def flat_row(cell: Cell) -> dict[str, Any]:
    """With its time. What was measured comes before how it went, which reads better in a spreadsheet."""
    values = {name: value for name, value in asdict(cell).items() if not isinstance(value, list | dict)}
    how_it_went = {each.name for each in fields(Cell)}
    row = dict(sorted(values.items(), key=lambda item: item[0] in how_it_went))
    times = (cell.seconds, *cell.interval) if cell.ok else (None, None, None)
    return row | dict(zip(("seconds", "seconds_low", "seconds_high"), times, strict=True))
