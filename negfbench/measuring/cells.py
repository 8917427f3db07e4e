"""A cell is the measurement of one plugin on one workload."""

from dataclasses import dataclass, field
from statistics import median
from typing import Any

from ..propagating.trajectory import solver_name
from ..timing.quiet_core import DISTURBED
from .statistics import median_interval

# A cell is noisy if its interval reaches further than this from its time.
NOISY = 0.1
FEWEST_QUIET = 3

Group = tuple[str, int, int]
"""Interaction, N_b and batch length: the cells that are timed side by side."""


def series_title(interaction: str, batch: int) -> str:
    return f"{interaction}, {'single calls' if batch == 1 else f'batches of {batch}'}"


@dataclass(frozen=True, kw_only=True)
class Timed:
    """Only a measurement whose status is ok has been verified and has timings."""

    status: str
    detail: str = ""
    samples: list[float] = field(default_factory=list)
    """The best sample of each process."""
    yardsticks: list[float] = field(default_factory=list)
    """Seconds that a fixed DGEMM took beside each sample."""
    error: float | None = None
    host: str = ""
    processes: int = 0
    """How many were asked to time it. 0 in files whose samples all come from one process."""
    forecast_seconds: float | None = None
    """Of one call, before it was first made or skipped."""

    @property
    def key(self) -> tuple[str, str]:
        """The plugin and its workload, in words."""
        raise NotImplementedError

    @property
    def series(self) -> tuple[str, str]:
        """Cells of one series differ only in N_b or N_t, and each is forecast from the last."""
        name, workload = self.key
        return name, workload.rpartition(", N_b = ")[0]

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def failed(self) -> bool:
        return self.status not in ("ok", "skipped")

    @property
    def seconds(self) -> float:
        """Other work only ever adds time, so the best process is the one that repeats."""
        return min(self.samples) if self.processes else median(self.samples)

    @property
    def call_seconds(self) -> float:
        return self.seconds

    @property
    def interval(self) -> tuple[float, float]:
        """Up to the time of a typical process on an undisturbed core, at 95 %, and as far down.

        Where processes scatter, even the best of them may have been disturbed by as much.
        """
        samples = self.samples
        if not self.processes:
            return median_interval(samples)
        if len(self.yardsticks) == len(samples):
            # Chosen by the yardstick and never by the time, or the interval would be too narrow.
            bound = DISTURBED * min(self.yardsticks)
            quiet = [each for each, reading in zip(samples, self.yardsticks, strict=True) if reading <= bound]
            samples = quiet if len(quiet) >= FEWEST_QUIET else samples
        high = median_interval(samples)[1]
        return min(self.seconds, self.seconds**2 / high), high

    @property
    def spread(self) -> float:
        """How far the interval reaches from the time, as a fraction."""
        low, high = self.interval
        return max(high / self.seconds - 1, 1 - low / self.seconds)

    def overlaps(self, other: "Timed") -> bool:
        return max(self.interval[0], other.interval[0]) <= min(self.interval[1], other.interval[1])


@dataclass(frozen=True, kw_only=True)
class Cell(Timed):
    """One kernel on one workload. Its samples are seconds per Σ."""

    kernel: str
    interaction: str
    size: int
    batch: int
    setup_seconds: float | None = None
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    flops: float | None = None
    limit_seconds: float | None = None
    approximate: bool = False
    """Whether the kernel promises less than to be exact. Its `error` is then that of the whole Σ."""
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def handed_on(self) -> bool:
        """Whether another kernel did the work, so that the time is not its own."""
        return self.ok and bool(self.detail)

    @property
    def competes(self) -> bool:
        """Whether it may win among the exact kernels."""
        return not (self.approximate or self.handed_on)

    @property
    def call_seconds(self) -> float:
        return self.seconds * self.batch

    @property
    def group(self) -> Group:
        return self.interaction, self.size, self.batch

    @property
    def key(self) -> tuple[str, str]:
        return self.kernel, f"{series_title(self.interaction, self.batch)}, N_b = {self.size}"


@dataclass(frozen=True, kw_only=True)
class RunCell(Timed):
    """One propagator on one run. Its samples are seconds per run, and its error is that of ρ at the end."""

    propagator: str
    case: str
    study: str
    """What the run's series varies: steps, size or precision."""
    size: int
    steps: int
    dt: float
    tolerance: float | None = None
    kernel: str | None = None

    @property
    def key(self) -> tuple[str, str]:
        tolerance = f", tolerance {self.tolerance:g}" if self.tolerance else ""
        return self.propagator, f"{self.case}, {self.study} study, N_b = {self.size}, {self.steps} steps{tolerance}"


@dataclass(frozen=True, kw_only=True)
class SolveCell(Timed):
    """One kernel in the GF2 solution of one system. Its samples are seconds per solution, and its error is Σ's."""

    kernel: str
    system: str
    size: int
    beta: float
    energy: float | None = None
    iterations: int | None = None
    approximate: bool = False

    @property
    def key(self) -> tuple[str, str]:
        return self.kernel, f"GF2 of {self.system} at β = {self.beta:g}, N_b = {self.size}"


@dataclass(frozen=True, kw_only=True)
class DiagramCell(Timed):
    """One approximation on one run. Its samples are seconds per run, and its error is ρ's largest against exact."""

    propagator: str
    diagram: str
    case: str
    size: int
    coupling: float
    """The factor on the case's interaction."""
    duration: float

    @property
    def solver(self) -> str:
        return solver_name({"propagator": self.propagator, "diagram": self.diagram})

    @property
    def key(self) -> tuple[str, str]:
        return f"{self.diagram} by {self.propagator}", f"{self.case} at coupling {self.coupling:g}, N_b = {self.size}"
