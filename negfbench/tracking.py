"""What asv suites are built from: the workloads, verification and allocator policy of `negfbench bench`.

The names in `__all__` are public. They are meant for asv's processes, whose allocator they change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .measuring.cells import Cell, Timed
from .measuring.conditions import Conditions
from .measuring.kernel_contest import KernelContest
from .measuring.passes import Cells, Contest, Pass, rounds_per_pass, unfinished
from .measuring.plan import Task, of_case
from .model.samples import FAMILIES, kind_of
from .timing.allocator import keep_freed_memory
from .timing.entrant import Entrant
from .timing.heat import Outcome, enter
from .timing.kernel_workload import KernelWorkload
from .timing.plugin import Plugin, timed_package
from .timing.worker import ThisProcess

__all__ = ["KernelBenchmark", "steady_times"]

# Single calls of a few microseconds are too noisy to compare across commits. A general one is the cell of `bench`.
BATCH = {"diagonal": 1024, "symmetric": 32, "general": 1}
LONGEST_CALL_SECONDS = 1.0


class KernelBenchmark:
    """A kernel, set up and verified on a seeded batch. Call it to compute that batch once.

    Make it in asv's `setup`. A kernel that is absent or too slow raises NotImplementedError, which asv takes as a
    skip, and one that is wrong raises AssertionError.
    """

    def __init__(self, kernel: str, interaction: str, size: int) -> None:
        keep_freed_memory()
        if not (plugin := _plugin(kernel)) or not (task := _task(interaction, size)):
            raise NotImplementedError(f"there is no kernel {kernel}, or no interaction {interaction}")
        process, outcome = ThisProcess(), Outcome()
        workload = KernelWorkload(task.interaction(0), task.batch, motion=task.motion)
        enter(Entrant(kernel, plugin, process), workload, outcome, LONGEST_CALL_SECONDS)
        if failure := outcome.failure:
            raise (NotImplementedError if failure.status == "skipped" else AssertionError)(f"{kernel}: {failure}")
        self._stopwatch = process.held

    def __call__(self) -> Any:
        return self._stopwatch.call()

    def peak_bytes(self) -> float:
        """What set-up keeps plus what a call borrows, in Python or in native code."""
        return float(self._stopwatch.peak_bytes())


@dataclass(frozen=True)
class SteadyTime:
    """What a `track_` benchmark returns: NaN if it was skipped, and AssertionError if it failed."""

    cell: Timed | None

    def seconds(self) -> float:
        """Per call."""
        return self.cell.call_seconds if self.cell and _is_timed(self.cell) else math.nan

    def error(self) -> float:
        """Of Σ, or of ρ for a run."""
        return float(self.cell.error or 0.0) if self.cell and _is_timed(self.cell) else math.nan

    def relative(self) -> Any:
        """Each process's time per call over that of the yardstick beside it. asv takes their median and interval."""
        if not (self.cell and _is_timed(self.cell)):
            return math.nan
        batch = self.cell.batch if isinstance(self.cell, Cell) else 1
        pairs = zip(self.cell.samples, self.cell.yardsticks, strict=True)
        return {"samples": [batch * seconds / reading for seconds, reading in pairs], "number": 1}


def _is_timed(cell: Timed) -> bool:
    if cell.failed:
        raise AssertionError(f"{', '.join(cell.key)}: {cell.status}: {cell.detail}")
    return cell.ok


def steady_times(
    kernels: Sequence[str], interactions: Sequence[str], sizes: Sequence[int]
) -> dict[tuple[str, str, int], SteadyTime]:
    """Time the batches of `KernelBenchmark` as `negfbench bench` does, for asv's `setup_cache`.

    The result has an entry for each (kernel, interaction, size), with the methods `seconds`, `relative` and `error`.
    """
    tasks = [task for label in interactions for size in sorted(sizes) if (task := _task(label, size))]
    with Conditions() as conditions:
        entrants = [Entrant(name, plugin, conditions.worker()) for name in kernels if (plugin := _plugin(name))]
        cells = run_passes([KernelContest(entrants, task, 0, LONGEST_CALL_SECONDS / 2) for task in tasks], conditions)
    found = {(cell.kernel, cell.interaction, cell.size): cell for cell in cells.values() if isinstance(cell, Cell)}
    keys = [(kernel, label, size) for kernel in kernels for label in interactions for size in sizes]
    return {key: SteadyTime(found.get(key)) for key in keys}


def _plugin(name: str) -> Plugin | None:
    """None if this commit lacks the kernel, or one of the options in its name."""
    installed, (base, *assignments) = timed_package().kernels(), name.split(":")
    if name in installed:
        return Plugin(name)
    options = getattr(installed.get(base), "options", {})
    return (
        Plugin(name, base=base) if options and all(each.partition("=")[0] in options for each in assignments) else None
    )


def _task(label: str, size: int) -> Task | None:
    """None if this commit lacks the case."""
    if label in FAMILIES:
        return Task(label, size, BATCH[kind_of(label)])
    if label not in (cases := timed_package().cases()):
        return None
    interaction, motion = of_case(cases[label], size)
    return Task(label, size, BATCH[interaction.kind], interaction, motion)


def run_passes(contests: Sequence[Contest], conditions: Conditions) -> Cells:
    cells: Cells = {}
    while unfinished(contests, cells):
        conditions.renew_workers()
        this_pass = Pass(conditions.core)
        for contest in [*contests] * rounds_per_pass(len(contests)):
            cells |= {cell.key: cell for cell in this_pass.visit(contest, cells)}
    return cells
