"""Kernels side by side on one interaction, basis size and batch length."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...evaluating.kernel_roles import BASELINE_KERNEL
from ...evaluating.portable import defining_array
from ...evaluating.sigma_call import SigmaCall
from ...harness.conditions import Conditions
from ...harness.failure import Failure
from ...harness.quiet_core import QuietCore
from ...harness.runner import Runner
from ...harness.turns import Sampling, Timing
from ...model.interactions import General, Interaction
from ...registry.record import DEFAULT_BENCHMARK
from ...results.rankings import KernelCell
from ..ranking.workload import KernelWorkload
from .tasks import Task


@dataclass(frozen=True, kw_only=True)
class SigmaCell(KernelCell):
    """Its samples are seconds per Σ."""

    benchmark: str = DEFAULT_BENCHMARK
    interaction: str

    per = "Σ"
    baseline = BASELINE_KERNEL

    @property
    def subject(self) -> str:
        return self.interaction

    @property
    def series_title(self) -> str:
        return f"{self.interaction}, {'single calls' if self.batch == 1 else f'batches of {self.batch}'}"


class SigmaWorkload(KernelWorkload):
    """With `skips_stand_ins`, a kernel that hands its work to another is left out."""

    def __init__(
        self,
        runners: Sequence[Runner],
        task: Task,
        conditions: Conditions,
        seed: int = 0,
        skips_stand_ins: bool = False,
    ) -> None:
        place: dict[str, Any] = {"interaction": task.label, "size": task.size, "batch": task.batch}
        super().__init__(
            {runner: SigmaCell(kernel=runner.label, status="ok", **place) for runner in runners}, conditions
        )
        self.task, self.seed, self.skips_stand_ins, self.results_per_call = task, seed, skips_stand_ins, task.batch
        self._is_kept = False

    def time(
        self, runners: Sequence[Runner], sampling: Sampling, core: QuietCore, limit: float
    ) -> dict[Runner, Timing]:
        if not self._is_kept:
            interaction = self.task.interaction(self.seed)
            self._call = SigmaCall(interaction, self.task.batch, self.seed, self.task.motion)
            array = defining_array(interaction)
            # The limit is that of exact sums over a dense v.
            is_sparse = self.task.own and np.count_nonzero(array) < array.size / 4
            self._flops = None if is_sparse else fewest_flops(interaction)
            self._is_kept = self.conditions.may_keep(array.nbytes + 2 * self._call.G.nbytes)
        try:
            return super().time(runners, sampling, core, limit)
        finally:
            if not self._is_kept:
                del self._call

    def call(self, runner: Runner) -> SigmaCall:
        return self._call

    def verify(self, runner: Runner, timing: Timing) -> None:
        if self.skips_stand_ins and timing.facts["handed_on"]:
            raise Failure("skipped", timing.facts["detail"])
        super().verify(runner, timing)

    def verify_further(self, runner: Runner, timing: Timing) -> float:
        """The call carries its answer, so the runner's process can do it."""
        for count in self.further_calls(runner, timing):
            runner.worker.ask("verify_calls", count)
        return 0.0

    def fewest_flops(self) -> float | None:
        return self._flops

    def streamed_bytes(self) -> int:
        """G, Ḡ and Σ."""
        return 3 * 16 * self.task.batch * self.task.size**2


def fewest_flops(interaction: Interaction) -> float:
    """Real flops for one Σ, to leading order, with three real products for a complex one.

    A general Σ is four sums over one index. Each costs 4 N⁵ where one factor is a real v, and else 6 N⁵: 20 N⁵ for
    a real v, and 24 N⁵ for a complex one. With eight-fold symmetry, three of them run over packed pairs only: G on
    each vertex (2 + 2), Ḡ on one (3), and the product of the two (6).
    """
    n = interaction.size
    if isinstance(interaction, General):
        return (13 if interaction.eightfold else 24 if np.iscomplexobj(interaction.v) else 20) * n**5
    return 4 * n**4 if interaction.kind == "symmetric" else 14 * n**2
