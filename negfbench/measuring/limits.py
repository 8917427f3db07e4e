"""The most that the machine can do: the fewest flops known for Σ, at the best DGEMM rate that was seen."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model.interactions import General, Interaction
from ..timing.entrant import Entrant
from ..timing.forecast import Cost
from ..timing.heat import Pace, run_heat
from ..timing.plugin import Plugin
from ..timing.quiet_core import QuietCore
from ..timing.stopwatch import Sample, Stopwatch
from ..timing.worker import Worker

GEMM_SIZES = (480, 960)
STREAM_ENTRIES = 2**24
PACE = Pace(seconds=0.06, most_seconds=0.2, patience=0.5)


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


@dataclass(frozen=True)
class _Operation:
    """A NumPy function of two arrays, as a workload."""

    function: np.ufunc
    shape: tuple[int, ...]

    @property
    def cost(self) -> Cost:
        return Cost(self, 1, (1.0,))

    def rungs(self) -> Iterator["_Operation"]:
        return iter(())

    def stopwatch(self, plugin: Plugin) -> Stopwatch:
        a, b, c = np.full((3, *self.shape), 1 / 3)
        return Stopwatch(lambda: self.function(a, b, out=c if self.function is np.matmul else a))


def measure_limits(worker: Worker, core: QuietCore, bandwidth: bool = False) -> dict[str, float]:
    """The DGEMM rate at the size where it is highest, and if asked the memory bandwidth."""
    entrant = Entrant("NumPy", Plugin("NumPy"), worker)

    def best(operation: _Operation) -> Sample:
        outcome = run_heat({entrant: operation}, PACE, core)[entrant]
        if outcome.failure:
            raise OSError(f"cannot measure the machine's limits: {outcome.failure}")
        return min(outcome.samples)

    samples = {size: best(_Operation(np.matmul, (size, size))) for size in GEMM_SIZES}
    rate, reading = max((2 * size**3 / seconds, reading) for size, (seconds, reading) in samples.items())
    limits = {"gemm_flops_per_second": rate, "gemm_flops_per_yardstick": rate * reading}
    if bandwidth:
        limits["memory_bytes_per_second"] = 3 * 8 * STREAM_ENTRIES / best(_Operation(np.add, (STREAM_ENTRIES,))).seconds
    return limits
