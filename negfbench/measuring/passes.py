"""Time each cell in several fresh processes, spread over the whole sweep.

A *pass* goes once through all contests, with new workers. Each gives a cell one number, the best sample of that
process, so the cell's interval covers what differs between processes and between minutes. In further *rounds*, a
process tries again where it may have been disturbed. What is slow because of the process itself stays slow.
"""

import platform
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..timing.entrant import Entrant, Workload
from ..timing.heat import Outcome, Pace, charged_to, run_heat
from ..timing.quiet_core import QuietCore
from ..timing.stopwatch import Sample
from .cells import Timed

# The range of six numbers is the smallest 95 % interval for their median.
PROCESSES = 6
# A longer call gets half the processes.
LONG_CALL_SECONDS = 0.05
# A short sweep spends most of its time starting processes, so it can afford more rounds.
SHORT_SWEEP = 4
ROUNDS_IF_SHORT, ROUNDS = 4, 2
DOUBTFUL = 1.05
PACE = Pace(seconds=0.006, most_seconds=0.025, fewest_samples=3, patience=0.08)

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


def unfinished(contests: Iterable[Contest], cells: Cells, processes: int = PROCESSES) -> bool:
    blanks = [blank for contest in contests for blank in contest.blanks.values()]
    return any(_wants_process(cells.get(blank.key), processes) for blank in blanks)


def rounds_per_pass(contests: int) -> int:
    return ROUNDS_IF_SHORT if contests <= SHORT_SWEEP else ROUNDS


class Pass:
    """Make one when the workers are fresh."""

    def __init__(self, core: QuietCore, processes: int = PROCESSES) -> None:
        self.core, self.processes = core, processes
        self._visits: Counter[tuple[str, str]] = Counter()

    def visit(self, contest: Contest, cells: Cells) -> list[Timed]:
        """Time the cells that are due, and return them as they then stand."""
        earlier = {entrant: cells.get(blank.key) for entrant, blank in contest.blanks.items()}
        if not (due := [entrant for entrant, cell in earlier.items() if self._is_due(cell)]):
            return []
        # What was affordable once is not skipped later for a noisy forecast.
        limit = contest.limit if any(earlier[entrant] is None for entrant in due) else float("inf")
        outcomes = contest.run(due, PACE, self.core, limit)
        return [self._cell(contest, entrant, outcome, earlier[entrant]) for entrant, outcome in outcomes.items()]

    def _is_due(self, cell: Timed | None) -> bool:
        if cell is None or not self._visits[cell.key]:
            return _wants_process(cell, self.processes)
        if not cell.ok or cell.call_seconds > LONG_CALL_SECONDS:
            return False
        unconfirmed = len(cell.samples) == self._visits[cell.key] == 1
        slow = cell.samples[-1] > DOUBTFUL * min(cell.samples)
        return unconfirmed or slow or not self.core.is_quiet(min(cell.yardsticks))

    def _cell(self, contest: Contest, entrant: Entrant, outcome: Outcome, earlier: Timed | None) -> Timed:
        blank = replace(contest.blanks[entrant], host=platform.node(), forecast_seconds=outcome.forecast or None)
        again = self._visits[blank.key] > 0
        self._visits[blank.key] += 1
        if outcome.failure is None:
            with charged_to(outcome):
                cell = replace(earlier or blank, **contest.fields(entrant, outcome, earlier))
                seconds, reading = outcome.best()
                return _with_sample(cell, Sample(seconds / contest.results_per_call, reading), again)
        assert outcome.failure
        if earlier and outcome.failure.status == "skipped":
            return replace(earlier, processes=earlier.processes + 1)
        return replace(blank, status=outcome.failure.status, detail=outcome.failure.detail)


def _wants_process(cell: Timed | None, processes: int) -> bool:
    if cell is None or not cell.ok:
        return cell is None
    wanted = processes if cell.call_seconds < LONG_CALL_SECONDS else (processes + 1) // 2
    return 0 < cell.processes < wanted


def _with_sample(cell: Timed, sample: Sample, again: bool) -> Timed:
    """A process that has timed the cell before keeps its better sample. No process is ever left out."""
    samples = list(map(Sample, cell.samples, cell.yardsticks))
    samples.append(min(samples.pop(), sample) if again else sample)
    seconds, readings = map(list, zip(*samples, strict=True))
    return replace(cell, samples=seconds, yardsticks=readings, processes=cell.processes + (not again))
