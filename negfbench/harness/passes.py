"""Time each cell in several fresh processes, spread over the whole sweep.

A *pass* goes once through all workloads, with new workers. Each gives a cell one number, the best sample of that
process, so the cell's interval covers what differs between processes and between minutes. In further *rounds*, a
process tries again where it may have been disturbed. What is slow because of the process itself stays slow.
"""

import platform
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import permutations
from statistics import median

from ..results.cells import Cell
from .bursts import burst_factor
from .quiet_core import QuietCore
from .runner import Runner
from .stopwatch import Sample
from .turns import Sampling, Timing, charged_to
from .workload import Workload

# The range of six numbers is the smallest 95 % interval for their median.
PROCESSES = 6
# A longer call gets half the processes.
LONG_CALL_SECONDS = 0.05
# A short sweep spends most of its time starting processes, so it can afford more rounds.
SHORT_SWEEP = 4
ROUNDS_IF_SHORT, ROUNDS = 4, 2
SAMPLING = Sampling(seconds=0.003, most_seconds=0.02, fewest_samples=2, patience=0.1)

Cells = dict[tuple[str, str], Cell]


def unfinished(workloads: Iterable[Workload], cells: Cells, processes: int = PROCESSES) -> bool:
    blanks = [blank for workload in workloads for blank in workload.blanks.values()]
    return any(_wants_process(cells.get(blank.key), processes) for blank in blanks)


def rounds_per_pass(workloads: int) -> int:
    return ROUNDS_IF_SHORT if workloads <= SHORT_SWEEP else ROUNDS


class Pass:
    """Make one when the workers are fresh."""

    def __init__(self, core: QuietCore, processes: int = PROCESSES) -> None:
        self.core, self.processes = core, processes
        self._visits: Counter[tuple[str, str]] = Counter()
        self._ratios: defaultdict[tuple[tuple[str, str], str], list[float]] = defaultdict(list)

    def visit(self, workload: Workload, cells: Cells) -> list[Cell]:
        """Time the cells that are due, and return them as they then stand."""
        earlier = {runner: cells.get(blank.key) for runner, blank in workload.blanks.items()}
        if not (due := [runner for runner, cell in earlier.items() if self._is_due(cell)]):
            return []
        # What was affordable once is not skipped later for a noisy forecast.
        limit = workload.limit if any(earlier[runner] is None for runner in due) else float("inf")
        timings = workload.time(due, SAMPLING, self.core, limit)
        found = {runner: self._cell(workload, runner, timing, earlier[runner]) for runner, timing in timings.items()}
        timed = [runner for runner, cell in found.items() if cell.ok and timings[runner].failure is None]
        for runner, other in permutations(timed, 2):
            # Their turns followed one another, for as long as both had any left.
            turns = zip(timings[runner].samples, timings[other].samples, strict=False)
            ratios = [ours.seconds / theirs.seconds for ours, theirs in turns]
            found[runner] = self._beside(found[runner], found[other].candidate, ratios)
        return list(found.values())

    def _beside(self, cell: Cell, other: str, ratios: Sequence[float]) -> Cell:
        """All the turns of one pair of processes give one ratio."""
        so_far, before = self._ratios[cell.key, other], cell.beside.get(other, [])
        if so_far:
            before = before[:-1]
        so_far += ratios
        return replace(cell, beside=cell.beside | {other: [*before, median(so_far)]})

    def _is_due(self, cell: Cell | None) -> bool:
        if cell is None or not self._visits[cell.key]:
            return _wants_process(cell, self.processes)
        if not cell.ok or cell.call_seconds > LONG_CALL_SECONDS:
            return False
        return not self.core.is_quiet(cell.probes[-1])

    def _cell(self, workload: Workload, runner: Runner, timing: Timing, earlier: Cell | None) -> Cell:
        blank = replace(workload.blanks[runner], host=platform.node(), forecast_seconds=timing.forecast or None)
        again = self._visits[blank.key] > 0
        self._visits[blank.key] += 1
        if timing.failure is None:
            with charged_to(timing):
                cell = replace(earlier or blank, **workload.fields(runner, timing, earlier))
                workload.turns[runner] += timing.turns
                cell = replace(cell, bursts=burst_factor(workload.turns[runner]))
                best = timing.best()
                return _with_sample(cell, best._replace(seconds=best.seconds / workload.results_per_call), again)
        assert timing.failure
        if earlier and timing.failure.status == "skipped":
            return replace(earlier, processes=earlier.processes + 1)
        failure = timing.failure
        return replace(blank, status=failure.status, detail=failure.detail, reason=failure.reason)


def _wants_process(cell: Cell | None, processes: int) -> bool:
    if cell is None or not cell.ok:
        return cell is None
    wanted = processes if cell.call_seconds < LONG_CALL_SECONDS else (processes + 1) // 2
    return 0 < cell.processes < wanted


def _with_sample(cell: Cell, sample: Sample, again: bool) -> Cell:
    """A process that has timed the cell before keeps its better sample. No process is ever left out."""
    # An earlier release read no probes.
    probes = [0.0] * (len(cell.samples) - len(cell.probes)) + cell.probes
    samples = list(map(Sample, cell.samples, cell.yardsticks, probes))
    if again:
        sample = min(samples.pop(), sample)
    samples.append(sample)
    seconds, readings, probes = map(list, zip(*samples, strict=True))
    return replace(
        cell,
        samples=seconds,
        yardsticks=readings,
        probes=probes,
        processes=cell.processes if again else cell.processes + 1,
    )
