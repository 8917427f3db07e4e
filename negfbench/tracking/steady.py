"""Time workloads as a sweep does, for a `track_` benchmark of asv to return."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..harness.candidates import Candidate, by_name
from ..harness.conditions import Conditions
from ..harness.passes import Cells, Pass, rounds_per_pass, unfinished
from ..harness.workload import Workload
from ..results.cells import Cell


@dataclass(frozen=True)
class SteadyTime:
    """What a `track_` benchmark returns: NaN if it was skipped, and AssertionError if it failed."""

    cell: Cell | None

    def seconds(self) -> float:
        """Per call."""
        return self.cell.call_seconds if self.cell and _is_timed(self.cell) else math.nan

    def error(self) -> float:
        """Of the result, or of ρ for a run."""
        return float(self.cell.error or 0.0) if self.cell and _is_timed(self.cell) else math.nan

    def relative(self) -> Any:
        """Each process's time per call over that of the yardstick beside it. asv takes their median and interval."""
        if not (self.cell and _is_timed(self.cell)):
            return math.nan
        scale = self.cell.bursts * self.cell.call_seconds / self.cell.seconds
        pairs = zip(self.cell.samples, self.cell.yardsticks, strict=True)
        return {"samples": [scale * seconds / reading for seconds, reading in pairs], "number": 1}


def _is_timed(cell: Cell) -> bool:
    if cell.failed:
        raise AssertionError(f"{', '.join(cell.key)}: {cell.status}: {cell.detail}")
    return cell.ok


def run_passes(workloads: Sequence[Workload], conditions: Conditions) -> Cells:
    cells: Cells = {}
    while unfinished(workloads, cells):
        conditions.renew_workers()
        this_pass = Pass(conditions.core)
        for workload in [*workloads] * rounds_per_pass(len(workloads)):
            cells |= {cell.key: cell for cell in this_pass.visit(workload, cells)}
    return cells


def if_present(name: str, installed: Mapping[str, Any]) -> Candidate | None:
    """None if this commit lacks the plugin, or one of the options in its name."""
    candidate = Candidate(label=name, plugin=name) if name in installed else by_name(name)
    if candidate.plugin not in installed:
        return None
    return candidate if candidate.options.keys() <= getattr(installed[candidate.plugin], "options", {}).keys() else None
