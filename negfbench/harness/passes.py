"""Time each cell in several fresh processes, spread over the whole sweep.

A *pass* goes once through all workloads, with new workers. Each gives a cell one number, the best sample of that
process, so the cell's interval covers what differs between processes and between minutes. In a short sweep's further
*rounds*, a process tries again where it may have been disturbed.
"""

import math
import platform
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from ..arguments import Progress
from ..results.cells import Cell
from .bursts import burst_factor
from .conditions import Conditions
from .quiet_core import QuietCore
from .runner import Runner
from .stopwatch import Sample
from .turns import LONGEST_TRIED_SECONDS, Sampling, Timing, charged_to
from .workload import Workload

PROCESSES = 7
# Long calls would otherwise take most of a sweep's time.
SHARE_FOR_LONG_CALLS = 0.4
# A short sweep spends most of its time starting processes, so it can afford more rounds.
SHORT_SWEEP = 4
ROUNDS_IF_SHORT, ROUNDS = 4, 1
SAMPLING = Sampling(seconds=0.004, most_seconds=0.01, fewest_samples=2, tries_for_quiet=3, patience=0.12)
# A mean needs more calls than a best does.
ON_DRAWS = Sampling(seconds=0.03, most_seconds=0.03, fewest_samples=2, patience=0.12)

Cells = dict[tuple[str, str], Cell]


def passes(
    workloads: Sequence[Workload], cells: Callable[[], Cells], conditions: Conditions, processes: int
) -> Iterator["Pass"]:
    """Yield a pass with fresh workers, for as long as any of the `cells` wants a further process."""
    blanks = [blank for workload in workloads for blank in workload.blanks.values()]
    while any(_wants_process(known.get(blank.key), processes) for known in [cells()] for blank in blanks):
        conditions.renew_workers()
        yield Pass(conditions.core, processes)


def timed_in_passes(
    workloads: Sequence[Workload], conditions: Conditions, processes: int, progress: Progress | None = None
) -> Cells:
    """Return their cells, for whoever needs nothing done between the passes."""
    cells: Cells = {}
    visits = [*workloads] * (rounds_per_pass(len(workloads)) if processes > 1 else 1)
    for number, this_pass in enumerate(passes(workloads, cells.copy, conditions, processes)):
        for done, workload in enumerate(visits, number * len(visits)):
            if progress:
                progress(done, processes * len(visits))
            cells |= {cell.key: cell for cell in this_pass.visit(workload, cells)}
    return cells


def rounds_per_pass(workloads: int) -> int:
    return ROUNDS_IF_SHORT if workloads <= SHORT_SWEEP else ROUNDS


class Pass:
    """Make one when the workers are fresh."""

    def __init__(self, core: QuietCore, processes: int = PROCESSES) -> None:
        self.core, self.processes = core, processes
        self._visits: Counter[tuple[str, str]] = Counter()

    def visit(self, workload: Workload, cells: Cells) -> list[Cell]:
        """Time the cells that are due, and return them as they then stand."""
        earlier = {runner: cells.get(blank.key) for runner, blank in workload.blanks.items()}
        if not (due := [runner for runner, cell in earlier.items() if self._is_due(cell, workload)]):
            return []
        # What was affordable once is not skipped later for a noisy forecast.
        limit = workload.limit if any(earlier[runner] is None for runner in due) else float("inf")
        timings = workload.time(due, ON_DRAWS if workload.has_draws else SAMPLING, self.core, limit)
        workload.add_facts({runner: timings[runner] for runner in due if earlier[runner] is None})
        return [self._cell(workload, runner, timing, earlier[runner]) for runner, timing in timings.items()]

    def _is_due(self, cell: Cell | None, workload: Workload) -> bool:
        if cell is None or not self._visits[cell.key]:
            return _wants_process(cell, self.processes)
        if not cell.ok or workload.has_draws or cell.call_seconds > LONGEST_TRIED_SECONDS:
            return False
        return not self.core.is_quiet(cell.probes[-1])

    def _cell(self, workload: Workload, runner: Runner, timing: Timing, earlier: Cell | None) -> Cell:
        blank = replace(workload.blanks[runner], host=platform.node(), forecast_seconds=timing.forecast or None)
        again = self._visits[blank.key] > 0
        self._visits[blank.key] += 1
        if timing.failure is None:
            with charged_to(timing):
                cell = replace(earlier or blank, **workload.fields(runner, timing, earlier))
                if workload.has_draws:
                    return _with_sample(cell, timing.mean(), again=False)
                workload.turns[runner] += timing.turns
                resumed = workload.resumed_bursts.setdefault(runner, cell.bursts)
                cell = replace(cell, bursts=max(resumed, burst_factor(workload.turns[runner])))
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
    wanted = processes if cell.call_seconds < cell.long_call_seconds else math.ceil(SHARE_FOR_LONG_CALLS * processes)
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
