"""Time each cell in several fresh processes, spread over the whole sweep.

A *pass* goes once through all contests, with new workers. Each gives a cell one number, the best sample of that
process, so the cell's interval covers what differs between processes and between minutes.
"""

import platform
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..timing.entrant import Entrant, Workload
from ..timing.heat import Outcome, Pace, charged_to, run_heat
from ..timing.quiet_core import DISTURBED, QuietCore
from .cells import Timed

# The range of six numbers is the smallest 95 % interval for their median.
PROCESSES = 6
PROCESSES_FOR_LONG_CALLS = 3
LONG_CALL_SECONDS = 0.25
# A process that met a disturbed core is replaced, up to this often, where that is cheap.
SPARE_PROCESSES = 3
CHEAP_CALL_SECONDS = 0.05
PACE = Pace(seconds=0.012, most_seconds=0.04, patience=0.4)

Cells = dict[tuple[str, str], Timed]


class Contest(ABC):
    """Entrants that are timed side by side."""

    blanks: Mapping[Entrant, Timed]
    """Each entrant's cell, still without measurements."""
    limit: float
    """Seconds per call beyond which an entrant is skipped."""
    results_per_call = 1

    @abstractmethod
    def workload(self, entrant: Entrant) -> Workload:
        """Raises Failure if the entrant may not take part."""

    @abstractmethod
    def verify(self, entrant: Entrant, outcome: Outcome) -> None:
        """Check what the entrant's own process could not. Raises Failure."""

    @abstractmethod
    def fields(self, entrant: Entrant, outcome: Outcome, earlier: Any) -> dict[str, Any]:
        """The cell's fields besides its times."""

    def run(self, entrants: Sequence[Entrant], pace: Pace, core: QuietCore, limit: float) -> dict[Entrant, Outcome]:
        """One heat, verified."""
        outcomes, workloads = {entrant: Outcome() for entrant in entrants}, {}
        for entrant in entrants:
            with charged_to(outcomes[entrant]):
                workloads[entrant] = self.workload(entrant)
                entrant.worker.start()
        outcomes |= run_heat(workloads, pace, core, limit)
        for entrant, outcome in outcomes.items():
            if outcome.failure is None:
                with charged_to(outcome):
                    self.verify(entrant, outcome)
        return outcomes


def unfinished(contests: Iterable[Contest], cells: Cells) -> bool:
    return any(_due(contest, cells) for contest in contests)


def visit(contest: Contest, cells: Cells, core: QuietCore) -> list[Timed]:
    """Time the cells that need another process, and return them as they then stand."""
    if not (due := _due(contest, cells)):
        return []
    earlier = {entrant: cells.get(contest.blanks[entrant].key) for entrant in due}
    found = []
    # What was affordable once is not skipped later for a noisy forecast.
    limit = contest.limit if None in earlier.values() else float("inf")
    for entrant, outcome in contest.run(due, PACE, core, limit).items():
        before, blank = earlier[entrant], replace(contest.blanks[entrant], host=platform.node())
        if outcome.failure is None:
            with charged_to(outcome):
                cell = replace(before or blank, **contest.fields(entrant, outcome, before))
                seconds, reading = outcome.best(core)
                cell = _with_sample(cell, seconds / contest.results_per_call, reading)
        if failure := outcome.failure:
            cell = replace(blank, status=failure.status, detail=failure.detail)
            if before and failure.status == "skipped":
                cell = replace(before, processes=before.processes + 1)
        found.append(cell if before else replace(cell, forecast_seconds=outcome.forecast or None))
    return found


def _due(contest: Contest, cells: Cells) -> list[Entrant]:
    best: dict[str, float] = {}
    for cell in cells.values():
        if cell.processes and cell.yardsticks:
            best[cell.host] = min(best.get(cell.host, cell.yardsticks[0]), *cell.yardsticks)

    def is_due(cell: Timed | None) -> bool:
        if cell is None or not (cell.ok and cell.processes):
            return cell is None
        if cell.processes < _processes(cell):
            return True
        spare = cell.call_seconds < CHEAP_CALL_SECONDS and cell.processes < PROCESSES + SPARE_PROCESSES
        return spare and max(cell.yardsticks) > DISTURBED * best[cell.host]

    return [entrant for entrant, blank in contest.blanks.items() if is_due(cells.get(blank.key))]


def _processes(cell: Timed) -> int:
    return PROCESSES if cell.call_seconds < LONG_CALL_SECONDS else min(PROCESSES, PROCESSES_FOR_LONG_CALLS)


def _with_sample(cell: Timed, seconds: float, reading: float) -> Timed:
    """What is dropped is chosen by the yardstick, never by the time, or the interval would be too narrow."""
    samples, readings = [*cell.samples, seconds], [*cell.yardsticks, reading]
    if len(samples) > PROCESSES:
        worst = readings.index(max(readings))
        del samples[worst], readings[worst]
    return replace(cell, samples=samples, yardsticks=readings, processes=cell.processes + 1)
