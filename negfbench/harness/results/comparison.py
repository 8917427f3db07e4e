"""Decide whether a second sweep is slower than a first, though the machine may have changed in between."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from statistics import NormalDist, median
from typing import NamedTuple

import numpy as np

from ...arguments import positive_number
from ...display import Block, Shown, Table, counted, duration
from ...errors import InputError
from .cells import DISTURBED, UNVERIFIED, Cell, undisturbed_mean
from .file import Results, load_results, with_short_paths
from .verdict import CHANGES, Judged, judge, judge_skip

# A sweep has some two hundred cells, so an interval that only just clears 1 is no evidence.
MARGIN_PER_THRESHOLD = 0.3
# The clock rate moves the probe and the yardstick alike. A neighbour moves them apart.
PROBE_APART = 0.05
# So few may all have been disturbed, so their ranges must lie the whole threshold apart.
FEW_PROCESSES = 4
# One of some hundred unchanged cells may stray by this many standard deviations of them all.
STRAY_DEVIATIONS = 4
CELLS_FOR_SCATTER = 30
MOST_STRAY = 0.15
MOST_BY_FULLER_HOST = 1.35
# If a larger share of the cells has changed, they are no strays, and the scatter is partly their doing.
STRAY_SHARE = 0.02

DEFAULT_THRESHOLD = 0.1
LONGEST_FULL_TABLE = 20
SPEED_WORTH_A_WORD = 0.05


class Machine(NamedTuple):
    """The change of the machine, as how many times as long it takes in the new sweep."""

    speed: float = 1.0
    """The factor for the machine as a whole, as far as the yardstick and the typical cell agree."""
    crowding: float = 1.0
    """What busy neighbours may add to a cell, if one of the sweeps seldom found a quiet core."""
    stray: float = 0.0
    """The fraction by which one cell may move by itself. A neighbour in the shared cache shows in no reading."""


def machine_change(pairs: Sequence[tuple[Cell, Cell]], threshold: float) -> Machine:
    if not (read := [(old, new) for old, new in pairs if _have_yardsticks(old, new)]):
        return Machine()
    by_yardstick = median(min(new.yardsticks) / min(old.yardsticks) for old, new in read)
    speed = median([1.0, by_yardstick, median(new.seconds / old.seconds for old, new in read)])
    by_probe = median(
        [min(new.probes) / min(old.probes) for old, new in read if _have_probes(old, new)] or [by_yardstick]
    )
    crowding = by_probe**2 if abs(math.log(by_probe / by_yardstick)) > PROBE_APART else 1.0
    machine = Machine(speed, crowding)
    changed = sum(judge_times(old, new, threshold, machine).verdict in CHANGES for old, new in read)
    if len(read) < CELLS_FOR_SCATTER or changed > math.ceil(STRAY_SHARE * len(read)):
        return machine
    return machine._replace(stray=_stray(read))


def _stray(pairs: Sequence[tuple[Cell, Cell]]) -> float:
    """Return the fraction by which a cell may stray, from the median deviation, which a few strays do not move."""
    logs = np.log([new.seconds / old.seconds for old, new in pairs])
    deviation = np.median(np.abs(logs - np.median(logs))) / NormalDist().inv_cdf(0.75)
    return min(STRAY_DEVIATIONS * float(deviation), MOST_STRAY)


def judge_times(old: Cell, new: Cell, threshold: float, machine: Machine) -> Judged:
    """Judge two cells in yardsticks. "Same" needs a 95 % interval, and a change must show in the processes' ranges."""
    margin, has_yardsticks = MARGIN_PER_THRESHOLD * threshold, _have_yardsticks(old, new)
    clock = min(new.yardsticks) / min(old.yardsticks) if has_yardsticks else 1.0
    if min(old.processes, new.processes, len(old.samples), len(new.samples)) < 2:
        (old_low, old_high), (new_low, new_high) = old.interval, new.interval
        low, high = _widened(new_low / old_high, new_high / old_low, clock)
        return judge(new.seconds / old.seconds, low, high, threshold, margin)
    before, after = (
        np.log(cell.bursts * np.divide(cell.samples, cell.yardsticks if has_yardsticks else 1)) for cell in (old, new)
    )
    old_mean, old_reach = undisturbed_mean(before, np.log(old.samples))
    new_mean, new_reach = undisturbed_mean(after, np.log(new.samples))
    ratio, factor = math.exp(new_mean - old_mean), math.exp(math.hypot(old_reach, new_reach))
    judged = judge(ratio, ratio / factor, ratio * factor, threshold, margin)
    if judged.verdict not in CHANGES:
        return judged
    low = min(ratio / factor, math.exp(after.min() - _nearly_highest(before)))
    high = max(ratio * factor, math.exp(_nearly_highest(after) - before.min()))
    if has_yardsticks:
        # Not every cell follows the yardstick, so the change must hold by the factor of the whole machine too.
        for factor in (machine.speed / clock, machine.crowding, _crowding(old, new)):
            low, high = _widened(low, high, factor)
    stray = machine.stray
    if min(len(before), len(after)) <= FEW_PROCESSES:
        margin = threshold
        stray = stray and (1 + stray) * _by_fuller_host(machine.speed if ratio > 1 else 1 / machine.speed) - 1
    return judge(ratio, low, high, threshold, max(margin, stray))


def _by_fuller_host(slowdown: float) -> float:
    """Return what a fuller host may cost. A lower clock rate shows one, and code in the shared cache loses far more."""
    return min(max(slowdown, 1.0) ** 2, MOST_BY_FULLER_HOST)


def _have_yardsticks(*cells: Cell) -> bool:
    return all(cell.ok and len(cell.yardsticks) == len(cell.samples) for cell in cells)


def _have_probes(*cells: Cell) -> bool:
    return all(len(cell.probes) == len(cell.samples) and all(cell.probes) for cell in cells)


def _widened(low: float, high: float, factor: float) -> tuple[float, float]:
    """Widen an interval by a factor of the ratio that may or may not be the machine's."""
    return low / max(factor, 1), high / min(factor, 1)


def _nearly_highest(values: np.ndarray) -> float:
    """Return the highest but one, if there are enough to spare it."""
    return float(np.sort(values)[-2 if len(values) > FEW_PROCESSES else -1])


def _crowding(old: Cell, new: Cell) -> float:
    """Return how much more of a change a busy neighbour may explain than the yardstick has shown."""
    if _have_probes(old, new):
        before, after = (median(np.divide(cell.probes, cell.yardsticks)) for cell in (old, new))
        # Some code suffers more than the probe does.
        return float(after / before) ** 2
    # Code that leans on Python or the caches loses about the square of what DGEMM does.
    typical = median(new.yardsticks) / median(old.yardsticks)
    return typical if max(typical, 1 / typical) > DISTURBED else 1.0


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
    machine = machine_change([(before[cell.key], cell) for cell in new.timings() if cell.key in before], threshold)
    changes = []
    first_skips: dict[tuple[str, str], str] = {}
    for cell in new.timings():
        earlier = before.get(cell.key)
        if judged := _judge_cell(earlier, cell, threshold, budgets[1] < budgets[0], machine):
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


def _judge_cell(old: Cell | None, new: Cell, threshold: float, less_budget: bool, machine: Machine) -> Judged | None:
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
    return judge_times(old, new, threshold, machine)


def _caveats(old: Results, new: Results, machine: Machine) -> list[str]:
    found = []
    for key in ("cpu", "cores", "system", "blas", "host"):
        if old.machine.get(key) != new.machine.get(key):
            found.append(f"the machines differ: {key} was {old.machine.get(key)}, now {new.machine.get(key)}")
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
    if machine.crowding != 1:
        found.append(
            f"the machine was busy all through the {'new' if machine.crowding > 1 else 'old'} sweep; repeat it"
        )
    elif abs(machine.speed - 1) > SPEED_WORTH_A_WORD:
        found.append(f"the machine as a whole took {machine.speed:.2f} times as long, which the verdicts allow for")
    lost = {cell.key for cell in old.timings() if cell.ok} - {cell.key for cell in new.timings()}
    if lost:
        found.append(f"{len(lost)} cells of {', '.join(sorted({k for k, _ in lost}))} are not in the new file")
    return found
