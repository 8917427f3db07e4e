"""Single measurements."""

from dataclasses import dataclass, field
from statistics import median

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
    yardsticks: list[float] = field(default_factory=list)
    """Seconds that a fixed DGEMM took beside each sample."""
    error: float | None = None
    host: str = ""

    @property
    def key(self) -> tuple[str, str]:
        """The plugin and its workload, in words."""
        raise NotImplementedError

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def failed(self) -> bool:
        return self.status not in ("ok", "skipped")

    @property
    def seconds(self) -> float:
        return median(self.samples)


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
