"""Decide whether a second sweep is slower than a first, though the machine may have changed in between."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from statistics import median
from typing import NamedTuple

import numpy as np

from ...arguments import positive_number
from ...display import Block, Shown, Table, counted, duration
from ...errors import InputError
from ...host.devices import CPU
from .cells import DISTURBED, SHARED_NOISE, UNVERIFIED, Cell, undisturbed_mean
from .file import Results, load_results, with_short_paths
from .verdict import CHANGES, Judged, judge, judge_skip

# The chance that any of a sweep's unchanged cells is called slower or faster.
FALSE_ALARM = 0.05
DEFAULT_THRESHOLD = 0.1
LONGEST_FULL_TABLE = 20
SPEED_WORTH_A_WORD = 0.05


class Machine(NamedTuple):
    """The change of the machine, as how many times as long it takes in the new sweep."""

    speed: float = 1.0
    """The factor for the machine as a whole, as far as the yardstick and the typical cell agree."""
    crowding: float = 1.0
    """What busy neighbours may add to the typical cell."""


def machine_change(pairs: Sequence[tuple[Cell, Cell]]) -> Machine:
    if not (read := [(old, new) for old, new in pairs if _have_yardsticks(old, new)]):
        return Machine()
    by_yardstick = median(min(new.yardsticks) / min(old.yardsticks) for old, new in read)
    speed = median([1.0, by_yardstick, median(new.seconds / old.seconds for old, new in read)])
    return Machine(speed, median(_crowding(old, new) for old, new in read))


def judge_times(old: Cell, new: Cell, threshold: float, machine: Machine, cells: int) -> Judged:
    """Judge the ratio in yardsticks. A change must show in an interval that is corrected for the number of `cells`.

    ln r = d_new − d_old,        ln f = t(1 − 0.05 / 2 cells) √(s_old² + s_new² + s_shared²).
    """
    from scipy.special import stdtrit

    has_yardsticks = _have_yardsticks(old, new)
    clock = min(new.yardsticks) / min(old.yardsticks) if has_yardsticks else 1.0
    if min(old.processes, new.processes, len(old.samples), len(new.samples)) < 2:
        (old_low, old_high), (new_low, new_high) = old.interval, new.interval
        return judge(new.seconds / old.seconds, *_widened(new_low / old_high, new_high / old_low, clock), threshold)
    means, lucks, errors = [], [], [SHARED_NOISE / 2]
    for cell in (old, new):
        values = np.log(cell.bursts * np.divide(cell.samples, cell.yardsticks if has_yardsticks else 1))
        mean, reach = undisturbed_mean(values, np.log(cell.samples))
        means.append(mean)
        # Up to the shared noise, a lead over the plain mean is in the interval already.
        lucks.append(math.exp(max(0.0, np.mean(values) - mean - SHARED_NOISE / 2)))
        errors.append(reach / stdtrit(len(values) - 1, 0.975))
    ratio, freedom = math.exp(means[1] - means[0]), len(old.samples) + len(new.samples) - 2
    alone, of_all = np.exp(stdtrit(freedom, 1 - FALSE_ALARM / 2 / np.array([1, cells])) * math.hypot(*errors)).tolist()
    if (judged := judge(ratio, ratio / alone, ratio * alone, threshold)).verdict not in CHANGES:
        return judged
    # The faster sweep may owe its lead to a few lucky processes, so the change must hold against their plain mean too.
    low, high = ratio / of_all / lucks[0], ratio * of_all * lucks[1]
    # Not every cell follows the yardstick, so the change must hold against the machine's and a neighbour's too.
    for factor in (machine.speed / clock, _crowding(old, new)) if has_yardsticks else ():
        low, high = _widened(low, high, factor)
    return judge(ratio, low, high, threshold)


def _have_yardsticks(*cells: Cell) -> bool:
    """An accelerator does not follow the processor's clock, so its times are judged in seconds."""
    return all(cell.ok and cell.device == CPU and len(cell.yardsticks) == len(cell.samples) for cell in cells)


def _widened(low: float, high: float, factor: float) -> tuple[float, float]:
    """Widen the interval by a factor of the ratio that may or may not be the machine's."""
    return low / max(factor, 1), high / min(factor, 1)


def _crowding(old: Cell, new: Cell) -> float:
    """Return how much more of a change a busy neighbour may explain than the yardstick has shown."""
    if not all(len(cell.probes) == len(cell.samples) and all(cell.probes) for cell in (old, new)):
        return 1.0
    before, after = (median(np.divide(cell.probes, cell.yardsticks)) for cell in (old, new))
    # Some code suffers more than the probe does.
    return float(after / before) ** 2


@dataclass(frozen=True, kw_only=True)
class Change(Judged):
    name: str
    workload: str
    old_seconds: float | None
    new_seconds: float | None
    old_error: float | None = None
    new_error: float | None = None
    """The error of a kernel that is approximate."""

    @property
    def _label(self) -> str:
        errors = dict.fromkeys(f"{error:.0e}" if error else "0" for error in (self.old_error, self.new_error))
        return self.name if list(errors) == ["0"] else f"{self.name} (error {', then '.join(errors)})"


class Comparison(Shown, list[Change]):
    """One `Change` per cell. `warnings` are reasons why a difference need not come from the code."""

    def __init__(self, changes: Sequence[Change], warnings: Sequence[str], per: str) -> None:
        super().__init__(changes)
        self.warnings, self._per = list(warnings), per

    @property
    def ok(self) -> bool:
        return not any(change.regression for change in self)

    def _blocks(self, verbose: bool = False) -> list[Block]:
        tally = Counter(change.verdict for change in self if not change.regression)
        answer = (
            f"{sum(change.regression for change in self)} of {counted(len(self), 'cell')} are slower or have failed"
        )
        answer += "".join(f"; {count} {verdict}" for verdict, count in tally.most_common()) + "."
        everything = verbose or len(self) <= LONGEST_FULL_TABLE
        rows = [
            [
                c._label,
                c.workload,
                duration(c.old_seconds),
                duration(c.new_seconds),
                *c._columns(),
            ]
            for c in sorted(self, key=lambda change: not change.regression)
            if everything or c.regression or c.verdict == "faster"
        ]
        headers = ["plugin", "workload", "old", "new", "new / old", "interval", "verdict"]
        return [answer, Table(f"Time per {self._per}", headers, rows)] if rows else [answer]


def compare(
    old: Results | str | PathLike[str], new: Results | str | PathLike[str], threshold: float = DEFAULT_THRESHOLD
) -> Comparison:
    """Judge each cell of the sweep `new` against the same cell of `old`. Either may be the path of a results file.

    `threshold` is the smallest change that counts, as a fraction.

    The result is a list with the `ratio`, `low`, `high` and `verdict` of each cell.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> nb.compare(results, results).ok
    True
    """
    if not all(isinstance(each, Results | str | PathLike) for each in (old, new)):
        raise InputError("compare takes two Results, or the paths of two results files")
    old, new = (with_short_paths(each if isinstance(each, Results) else load_results(each)) for each in (old, new))
    threshold = positive_number("threshold", threshold)
    before = {cell.key: cell for cell in old.timings()}
    budgets = [each.settings.get("budget") or 0 for each in (old, new)]
    pairs = [(before[cell.key], cell) for cell in new.timings() if cell.key in before]
    machine = machine_change(pairs)
    changes = []
    first_skips: dict[tuple[str, str], str] = {}
    for cell in new.timings():
        earlier = before.get(cell.key)
        if judged := _judge_cell(earlier, cell, threshold, budgets[1] < budgets[0], machine, len(pairs)):
            if cell.status == "skipped" and cell.forecast_seconds:
                # Later skips in a series follow from the first, and their forecasts are from further away.
                judged = replace(judged, verdict=first_skips.setdefault(cell.series, judged.verdict))
            name, workload = cell.key
            change = Change(
                name=name,
                workload=workload,
                old_seconds=earlier.seconds if earlier and earlier.ok else None,
                new_seconds=cell.seconds if cell.ok else None,
                old_error=earlier.stated_error if earlier else None,
                new_error=cell.stated_error,
                **asdict(judged),
            )
            changes.append(change)
    changes += _unloadable(old, new)
    if not changes:
        raise InputError("the two files have no timed cell in common; measure the same kernels and sizes")
    return Comparison(
        changes, _caveats(old, new, machine), " or ".join(dict.fromkeys(cell.per for cell in new.timings()))
    )


def _unloadable(old: Results, new: Results) -> list[Change]:
    """A plugin that no longer loads has no cells to fail."""
    if not {cell.candidate for cell in old.timings()} - {cell.candidate for cell in new.timings()}:
        return []
    return [
        Change(name="", workload="loading", old_seconds=None, new_seconds=None, verdict="lost", detail=str(cause))
        for cause in new.software.get("load_errors", [])
        if cause not in old.software.get("load_errors", [])
    ]


def _judge_cell(
    old: Cell | None, new: Cell, threshold: float, less_budget: bool, machine: Machine, cells: int
) -> Judged | None:
    if new.failed:
        known = old is not None and old.status == new.status != "wrong"
        return Judged(verdict=f"{new.status} as before" if known else new.status, detail=new.detail)
    if old is None or not old.ok:
        return None
    if not new.ok:
        if new.reason == UNVERIFIED:
            return Judged(verdict=UNVERIFIED, detail=new.detail)
        if less_budget:
            return Judged(verdict="skipped", detail="the budget is smaller")
        expected = (old.forecast_seconds or old.call_seconds) * max(1.0, machine.speed, machine.crowding)
        return judge_skip(expected, new.forecast_seconds, new.detail)
    return judge_times(old, new, threshold, machine, cells)


def _caveats(old: Results, new: Results, machine: Machine) -> list[str]:
    found = []
    for key in ("cpu", "cores", "system", "blas", "host"):
        if old.machine.get(key) != new.machine.get(key):
            found.append(f"the machines differ: {key} was {old.machine.get(key)}, now {new.machine.get(key)}")
    before = {cell.key: cell for cell in old.timings() if cell.ok}
    moves = [(before[cell.key], cell) for cell in new.timings() if cell.ok and cell.key in before]
    found += dict.fromkeys(
        f"{now.candidate} ran on {was.place}, now on {now.place}" for was, now in moves if was.place != now.place
    )
    policies = [each.machine.get("allocator", "the system's default") for each in (old, new)]
    if policies[0] != policies[1]:
        found.append(f"the allocator policy was {policies[0]!r}, now {policies[1]!r}; measure the old code again")
    if old.machine.get("inputs") != new.machine.get("inputs"):
        found.append("only one sweep gave each call fresh inputs, which adds some 0.3 µs; measure the old code again")
    if old.settings.get("threads") != new.settings.get("threads"):
        found.append(f"threads differ: {old.settings.get('threads')}, now {new.settings.get('threads')}")
    rates = [results.limits.get("gemm_flops_per_second", 0) / 1e9 for results in (old, new)]
    if min(rates) < 0.9 * max(rates):
        found.append(f"the machine's best rate was {rates[0]:.1f} GFLOP/s, now {rates[1]:.1f}")
    if max(machine.crowding, 1 / machine.crowding) > DISTURBED:
        found.append(
            f"the machine was busy all through the {'new' if machine.crowding > 1 else 'old'} sweep; repeat it"
        )
    elif abs(machine.speed - 1) > SPEED_WORTH_A_WORD:
        found.append(f"the machine as a whole took {machine.speed:.2f} times as long, which the verdicts allow for")
    lost = {cell.key for cell in old.timings() if cell.ok} - {cell.key for cell in new.timings()}
    if lost:
        found.append(f"{len(lost)} cells of {', '.join(sorted({k for k, _ in lost}))} are not in the new file")
    return found
