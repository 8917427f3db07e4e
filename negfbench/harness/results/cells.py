"""A cell is the measurement of one candidate on one workload. Here too are its intervals, and power laws."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from statistics import median
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...errors import NoDevice
from ...host.devices import CPU

# A disturbed core runs at about half its speed, so even a single sample is good to this factor.
WIDEST_FACTOR = 2.0
QUIET_SCATTER = 0.15
QUIET_PROCESS_SCATTER = 0.05
BEYOND_THE_BEST = 0.1

# A cell is noisy if its interval reaches further than this from its time.
NOISY = 0.1
# What all processes of a sweep share, such as the clock rate, moves a figure by about this much.
SHARED_NOISE = 0.025
# Reasons that are not the candidate's fault, and that users are told of even where they only cause a skip.
DECLINED = "declined"
UNVERIFIED = "unverified"
UNAVAILABLE = NoDevice.negfbench_reason
THREADS = "threads"
# Clock boost moves a reading of the probe by up to a fifth. A busy neighbour on the same physical core adds a half.
DISTURBED = 1.25


def ratio_interval(values: Sequence[float], confidence: float) -> tuple[float, float]:
    """Return the geometric mean of two or more values, and the factor by which Student's interval reaches each way."""
    return product_interval([values], confidence)


def product_interval(factors: Sequence[Sequence[float]], confidence: float) -> tuple[float, float]:
    """Return a product of independent geometric means, whose values all scatter alike, and its interval's factor."""
    from scipy.special import stdtrit

    logs = [np.log(values) for values in factors]
    if not logs:
        return 1.0, 1.0
    freedom = sum(len(each) - 1 for each in logs)
    variance = sum(len(each) * each.var() for each in logs) / freedom * sum(1 / len(each) for each in logs)
    reach = stdtrit(freedom, (1 + confidence) / 2) * math.sqrt(variance)
    return math.exp(sum(each.mean() for each in logs)), math.exp(min(reach, 20))


def paired_ratio(old: Sequence[float], new: Sequence[float]) -> float:
    """Return the median of new / old over turns, in which a turn weighs less the more it was disturbed.

    A turn's weight is 1 / (d + 0.15), where exp(d) is its geometric mean time over that of the fastest turn. That
    treats both sides alike, and lets quiet spells count for more.
    """
    logs = np.log([old, new])
    level = logs.mean(axis=0)
    weights, differences = 1 / (level - level.min() + QUIET_SCATTER), logs[1] - logs[0]
    return math.exp(np.quantile(differences, 0.5, weights=weights, method="inverted_cdf"))


def undisturbed_mean(values: np.ndarray, log_times: np.ndarray) -> tuple[float, float]:
    """Return the mean of one value from each of two or more processes, and the reach of Student's 95 % interval.

    A process that was slower than the best by d is taken to scatter by d + 0.05, and is weighted accordingly.
    """
    from scipy.special import stdtrit

    weights = 1 / (log_times - log_times.min() + QUIET_PROCESS_SCATTER) ** 2
    mean, freedom = float(np.average(values, weights=weights)), len(values) - 1
    variance = np.average((values - mean) ** 2, weights=weights) / freedom
    return mean, min(float(stdtrit(freedom, 0.975)) * math.sqrt(variance), 20)


def best_interval(samples: Sequence[float]) -> tuple[float, float]:
    """Return where the best of as many further samples would fall. It assumes no distribution.

    That best is above the k-th of these n with the chance C(n, k) / C(2n, k). The interval reaches up to the first for
    which this is a tenth at most, as the third of seven, and as far down.
    """
    ordered, count = sorted(samples), len(samples)
    ranks = (k for k in range(1, count + 1) if math.comb(count, k) <= BEYOND_THE_BEST * math.comb(2 * count, k))
    high = ordered[rank - 1] if (rank := next(ranks, None)) else median_interval(samples)[1]
    return ordered[0] ** 2 / high, high


def median_interval(samples: Sequence[float]) -> tuple[float, float]:
    """Return a 95 % interval for the median from order statistics, which assumes no distribution.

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
    """Return α of t ∝ N^α by least squares on the logarithms, and its standard error (from three points on)."""
    x, y = np.log(sizes), np.log(seconds)
    x, y = x - x.mean(), y - y.mean()
    exponent = float(x @ y / (x @ x))
    if len(x) < 3:
        return exponent, None
    return exponent, math.sqrt(np.sum((y - exponent * x) ** 2) / (len(x) - 2) / (x @ x))


def local_slopes(sizes: Sequence[float], seconds: Sequence[float]) -> list[float]:
    return (np.diff(np.log(seconds)) / np.diff(np.log(sizes))).tolist()


class Quotient(NamedTuple):
    ratio: float
    low: float
    high: float

    @property
    def spread(self) -> float:
        return max(self.high / self.ratio - 1, 1 - self.low / self.ratio)


@dataclass(frozen=True, kw_only=True)
class Cell:
    """One candidate's measurement on one workload. Only one whose status is ok has been verified and has timings."""

    status: str
    detail: str = ""
    samples: list[float] = field(default_factory=list)
    """The best sample of each process."""
    yardsticks: list[float] = field(default_factory=list)
    """Seconds that a fixed DGEMM took beside each sample."""
    probes: list[float] = field(default_factory=list)
    """Seconds of a Python loop beside each sample, or 0 if not read. It shows a busy neighbour far more clearly."""
    error: float | None = None
    host: str = ""
    processes: int = 0
    """The number of processes that were asked to time it, or 0 in files whose samples all come from one process."""
    forecast_seconds: float | None = None
    """The forecast for one call, before it was first made or skipped."""
    bursts: float = 1.0
    """The mean time of a call over the usual one, if some calls take far longer. The samples leave those out."""
    reason: str = ""
    """Why it has no time, if that is not the candidate's fault: declined, unverified, or its device unavailable."""
    device: str = CPU
    library: str = ""
    """The library in whose arrays it works, if that is not NumPy, with its version."""
    threads: int | None = None
    """Its own number of threads, if that is not the sweep's."""
    setting: dict[str, Any] = field(default_factory=dict)
    """Its value of each name that is scanned."""
    scanned: str = ""
    """The candidate of which it is one setting."""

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
        """The title of its series, whose workloads differ only in their `extent`. Each is forecast from the last."""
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
    def place(self) -> str:
        """Its device and array library, in words."""
        return f"{self.device} with {self.library or 'NumPy'}"

    @property
    def stated_error(self) -> float | None:
        """The error that belongs beside its time, as that of an approximate kernel does."""
        return None

    def with_limit_times(self, factor: float) -> Self:
        """Return the cell with its limit scaled by `factor`, once the machine has shown a better rate."""
        return self

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def failed(self) -> bool:
        return self.status not in ("ok", "skipped")

    @property
    def seconds(self) -> float:
        """Its time. Other work only ever adds time, so the best process is the one that repeats."""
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
        """Return its time over that of another cell of the same workload. Their n-th processes took turns side by side.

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
        """Tell whether the turns of the two cells fail to bear out which time is the longer."""
        faster, slower = sorted((self, other), key=lambda cell: cell.seconds)
        return slower.over(faster).low <= 1


def flat_row(cell: Cell) -> dict[str, Any]:
    """Return a cell and its time as a flat record. What was measured comes before how it went, for a spreadsheet."""
    values = {name: value for name, value in asdict(cell).items() if not isinstance(value, list | dict)}
    how_it_went = {each.name for each in fields(Cell)}
    row = dict(sorted(values.items(), key=lambda item: item[0] in how_it_went))
    times = (cell.seconds, *cell.interval) if cell.ok else (None, None, None)
    return row | dict(zip(("seconds", "seconds_low", "seconds_high"), times, strict=True))
