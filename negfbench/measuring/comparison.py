"""Decide whether a second sweep is slower than a first."""

from dataclasses import dataclass

from ..errors import InputError
from .results import Cell, Results

# Halfway, on a log scale, between no change and the 30 % slowdown that must be caught.
DEFAULT_THRESHOLD = 0.14


@dataclass(frozen=True)
class Change:
    kernel: str
    interaction: str
    size: int
    batch: int
    old_seconds: float
    new_seconds: float | None
    verdict: str
    """same, faster, slower, or the status of a cell that no longer has a timing."""

    @property
    def regression(self) -> bool:
        return self.verdict not in ("same", "faster", "skipped")


def compare(old: Results, new: Results, threshold: float = DEFAULT_THRESHOLD) -> list[Change]:
    before = {(cell.kernel, cell.group): cell for cell in old.cells if cell.ok}
    changes = [
        Change(
            cell.kernel,
            *cell.group,
            earlier.seconds,
            cell.seconds if cell.ok else None,
            _verdict(earlier, cell, threshold),
        )
        for cell in new.cells
        if (earlier := before.get((cell.kernel, cell.group)))
    ]
    if not changes:
        raise InputError("the two files have no timed cell in common; measure the same kernels and sizes")
    return changes


def _verdict(old: Cell, new: Cell, threshold: float) -> str:
    if not new.ok:
        return new.status
    if _slower(new, old, threshold):
        return "slower"
    return "faster" if _slower(old, new, threshold) else "same"


def _slower(cell: Cell, other: Cell, threshold: float) -> bool:
    """Other work on the machine can inflate a median but hardly the best sample, so both must have moved."""
    factor = 1 + threshold
    return cell.seconds > factor * other.seconds and min(cell.samples) > factor * min(other.samples)


def caveats(old: Results, new: Results) -> list[str]:
    """Reasons why a difference need not come from the code."""
    found = []
    for key in ("cpu", "cores", "system", "blas", "host"):
        if old.machine.get(key) != new.machine.get(key):
            found.append(f"the machines differ: {key} was {old.machine.get(key)}, now {new.machine.get(key)}")
    if old.settings.get("threads") != new.settings.get("threads"):
        found.append(f"threads differ: {old.settings.get('threads')}, now {new.settings.get('threads')}")
    rates = [results.limits.get("gemm_flops_per_second", 0) / 1e9 for results in (old, new)]
    if min(rates) < 0.9 * max(rates):
        found.append(f"the machine's DGEMM rate was {rates[0]:.1f} GFLOP/s, now {rates[1]:.1f}")
    lost = {(c.kernel, c.group) for c in old.cells if c.ok} - {(c.kernel, c.group) for c in new.cells}
    if lost:
        found.append(f"{len(lost)} cells of {', '.join(sorted({k for k, _ in lost}))} are not in the new file")
    return found
