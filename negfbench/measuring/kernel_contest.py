"""Kernels side by side on one interaction, basis size and batch length."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..timing.entrant import Entrant
from ..timing.failure import Failure
from ..timing.heat import Outcome, Pace
from ..timing.kernel_workload import KernelWorkload
from ..timing.plugin import defining_array
from ..timing.quiet_core import QuietCore
from .cells import Cell
from .limits import fewest_flops
from .passes import Contest
from .plan import Task


@dataclass
class KernelContest(Contest):
    entrants: Sequence[Entrant]
    task: Task
    seed: int
    limit: float
    limits: Mapping[str, float] | None = None
    """The machine's. Without them, only times are taken."""
    admit: Callable[[Entrant], None] = lambda entrant: None
    """Raises Failure for a kernel that its results alone cannot verify, and that fails its checks."""
    skips_stand_ins: bool = False
    """Whether a kernel that hands its work to another is left out."""

    def __post_init__(self) -> None:
        place: dict[str, Any] = {"interaction": self.task.label, "size": self.task.size, "batch": self.task.batch}
        self.blanks = {entrant: Cell(kernel=entrant.label, status="ok", **place) for entrant in self.entrants}
        self.results_per_call = self.task.batch

    def run(self, entrants: Sequence[Entrant], pace: Pace, core: QuietCore, limit: float) -> dict[Entrant, Outcome]:
        self._workload = KernelWorkload(self.task.interaction(self.seed), self.task.batch, self.seed, self.task.motion)
        self._series, self._flops = self._workload.cost.series, fewest_flops(self._workload.interaction)
        array = defining_array(self._workload.interaction)
        self._sparse = bool(self.task.own) and np.count_nonzero(array) < array.size / 4
        try:
            return super().run(entrants, pace, core, limit)
        finally:
            # The interactions of a whole sweep need not fit in memory together.
            del self._workload

    def workload(self, entrant: Entrant) -> KernelWorkload:
        self.admit(entrant)
        return self._workload

    def verify(self, entrant: Entrant, outcome: Outcome) -> None:
        """The workload carries its answer, so the entrant's process has done it."""
        if self.skips_stand_ins and outcome.facts["detail"]:
            raise Failure("skipped", outcome.facts["detail"])

    def fields(self, entrant: Entrant, outcome: Outcome, earlier: Cell | None) -> dict[str, Any]:
        facts = outcome.facts
        if earlier:
            setup = min(facts["setup_seconds"], earlier.setup_seconds or facts["setup_seconds"])
            return {"error": max(facts["error"], earlier.error or 0), "setup_seconds": setup}
        if self.limits is None:
            return facts
        return facts | {
            "compile_seconds": entrant.compile_seconds.get(self._series, 0.0),
            "peak_bytes": entrant.worker.ask("peak_bytes"),
            # The limit is that of exact sums over a dense v.
            "limit_seconds": None
            if facts["approximate"] or self._sparse
            else self._flops / self.limits["gemm_flops_per_second"],
        }
