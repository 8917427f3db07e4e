"""The ratio of two times that were taken in different sweeps, between which the machine may have changed."""

import math
from collections.abc import Sequence
from statistics import NormalDist, median
from typing import NamedTuple

import numpy as np

from .cells import DISTURBED, Cell
from .statistics import undisturbed_mean
from .verdict import CHANGES, Judged, judge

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


class Machine(NamedTuple):
    """How many times as long it takes in the new sweep."""

    speed: float = 1.0
    """As a whole, as far as the yardstick and the typical cell agree."""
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
    """From the median deviation, which the few cells in question do not move."""
    logs = np.log([new.seconds / old.seconds for old, new in pairs])
    deviation = np.median(np.abs(logs - np.median(logs))) / NormalDist().inv_cdf(0.75)
    return min(STRAY_DEVIATIONS * float(deviation), MOST_STRAY)


def judge_times(old: Cell, new: Cell, threshold: float, machine: Machine) -> Judged:
    """In yardsticks. "Same" is drawn from a 95 % interval, while a change must show in the ranges of the processes."""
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
    """A lower clock rate is the sign of one, and there code that leans on the shared cache loses far more."""
    return min(max(slowdown, 1.0) ** 2, MOST_BY_FULLER_HOST)


def _have_yardsticks(*cells: Cell) -> bool:
    return all(cell.ok and len(cell.yardsticks) == len(cell.samples) for cell in cells)


def _have_probes(*cells: Cell) -> bool:
    return all(len(cell.probes) == len(cell.samples) and all(cell.probes) for cell in cells)


def _widened(low: float, high: float, factor: float) -> tuple[float, float]:
    """By a factor of the ratio that may or may not be the machine's."""
    return low / max(factor, 1), high / min(factor, 1)


def _nearly_highest(values: np.ndarray) -> float:
    """The highest but one, if there are enough to spare it."""
    return float(np.sort(values)[-2 if len(values) > FEW_PROCESSES else -1])


def _crowding(old: Cell, new: Cell) -> float:
    """How much more of a change a busy neighbour may explain than the yardstick has shown."""
    if _have_probes(old, new):
        before, after = (median(np.divide(cell.probes, cell.yardsticks)) for cell in (old, new))
        # Some code suffers more than the probe does.
        return float(after / before) ** 2
    # Code that leans on Python or the caches loses about the square of what DGEMM does.
    typical = median(new.yardsticks) / median(old.yardsticks)
    return typical if max(typical, 1 / typical) > DISTURBED else 1.0
