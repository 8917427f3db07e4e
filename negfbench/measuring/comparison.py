"""Decide whether a second sweep is slower than a first."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..model.validation import Array
from .cells import Timed
from .results import Results

# Set by tools/compare_trial.py, to pass unchanged code and still catch a slowdown of 30 %.
DEFAULT_THRESHOLD = 0.19


@dataclass(frozen=True)
class Change:
    name: str
    workload: str
    old_seconds: float
    new_seconds: float | None
    verdict: str
    """same, faster, slower, or the status of a cell that no longer has a timing."""

    @property
    def regression(self) -> bool:
        return self.verdict not in ("same", "faster", "skipped")


def compare(old: Results, new: Results, threshold: float = DEFAULT_THRESHOLD) -> list[Change]:
    before = {timed.key: timed for timed in old.timings() if timed.ok}
    changes = [
        Change(*timed.key, earlier.seconds, timed.seconds if timed.ok else None, _verdict(earlier, timed, threshold))
        for timed in new.timings()
        if (earlier := before.get(timed.key))
    ]
    if not changes:
        raise InputError("the two files have no timed cell in common; measure the same kernels and sizes")
    return changes


def _verdict(old: Timed, new: Timed, threshold: float) -> str:
    if not new.ok:
        return new.status
    if _slower(new, old, threshold):
        return "slower"
    return "faster" if _slower(old, new, threshold) else "same"


def _slower(cell: Timed, other: Timed, threshold: float) -> bool:
    """Other work on the machine can inflate a median but hardly the best sample, so both must have moved.

    Both are taken in yardsticks, which cancels a change of the clock speed between the two sweeps.
    """
    with_yardsticks = all(len(each.yardsticks) == len(each.samples) for each in (cell, other))

    def levels(timed: Timed) -> Array:
        samples = np.array(timed.samples)
        readings = np.array(timed.yardsticks) if with_yardsticks else np.ones(1)
        return np.array([np.median(samples / readings), samples.min() / readings.min()])

    return bool((levels(cell) > (1 + threshold) * levels(other)).all())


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
    lost = {timed.key for timed in old.timings() if timed.ok} - {timed.key for timed in new.timings()}
    if lost:
        found.append(f"{len(lost)} cells of {', '.join(sorted({k for k, _ in lost}))} are not in the new file")
    return found
