"""Repeat the benchmarks of Tuovinen, Covito and Sentef, arXiv:1905.01180."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..registry.loading import registry
from ..running.cores import limited_threads
from ..running.propagate import pose, solve
from ..running.run import Run
from ..running.self_energy import self_energy
from .statistics import power_law

LOOPS, CONTRACTIONS, TUNED = KERNELS = ("numba", "einsum", "gemm")
SCHEME = "plain"
PUBLISHED_HARDWARE = "Intel Core i5-4460, one core"
PUBLISHED_SECONDS = {"hubbard": (177, 164), "ohno": (1213, 731), "methane": (1527, 1333)}
PUBLISHED_EXPONENT = (4.34, 0.17)
FIT_RANGE = (14, 24)
SCALING_SIZES = (6, 8, 10, 12, 14, 16, 18, 20, 22, 24)

SHORT_STEPS = {"hubbard": 2000, "ohno": 800, "methane": 200}
# The paper gives no step count for its scaling figure. With 1000 steps it would take days.
SCALING_STEPS = {False: 12, True: 40}


@dataclass(frozen=True)
class Reproduction:
    transients: dict[str, dict[str, Run]]
    """By case, then kernel."""
    scaling: dict[str, dict[int, float]]
    """Seconds for a methane run, by kernel, then N_b."""
    scaling_steps: int

    def exponent(self, kernel: str) -> tuple[float, float | None]:
        sizes = [size for size in self.scaling[kernel] if FIT_RANGE[0] <= size <= FIT_RANGE[1]]
        return power_law(sizes, [self.scaling[kernel][size] for size in sizes])

    def difference(self, case: str) -> float:
        """The largest difference in ρ between any kernel and the loops."""
        runs = self.transients[case]
        return max(float(np.abs(run.rho - runs[LOOPS].rho).max()) for run in runs.values())

    def flop_rate(self, kernel: str, size: int) -> float | None:
        """The kernel's own flops per second over a scaling run, which evaluates 2 (n + 1) Σ in step n."""
        flops = registry().find("kernel", kernel).flops
        if flops is None:
            return None
        interaction = registry().find("case", "methane").build(size).system.interaction
        evaluations = self.scaling_steps * (self.scaling_steps + 3)
        return float(evaluations * flops(interaction) / self.scaling[kernel][size])


def reproduce(full: bool, progress: Callable[[int, int], None], shorten: float = 1.0) -> Reproduction:
    """`shorten` scales all step counts."""
    steps = {name: registry().find("case", name).steps if full else n for name, n in SHORT_STEPS.items()}
    scaling_steps = max(2, round(shorten * SCALING_STEPS[full]))
    jobs = [(name, None, max(2, round(shorten * count))) for name, count in steps.items()]
    runs = []
    with limited_threads(1):
        for done, job in enumerate([*jobs, *(("methane", size, scaling_steps) for size in SCALING_SIZES)]):
            progress(done, len(jobs) + len(SCALING_SIZES))
            runs.append(_side_by_side(*job))
    by_size = dict(zip(SCALING_SIZES, runs[len(jobs) :], strict=True))
    return Reproduction(
        transients=dict(zip(steps, runs, strict=False)),
        scaling={k: {size: by_size[size][k].settings["seconds"] for size in by_size} for k in KERNELS},
        scaling_steps=scaling_steps,
    )


def _side_by_side(name: str, size: int | None, steps: int) -> dict[str, Run]:
    case, gkba = registry().find("case", name), registry().find("propagator", "gkba")
    setup = case.build(size or case.size)
    warm_up, problem = (pose(setup, case.dt, count, gkba, {"scheme": SCHEME}) for count in (1, steps))
    runs = {}
    for kernel in KERNELS:
        sigma = self_energy(setup.system.interaction, kernel)
        solve(warm_up, gkba, sigma)
        runs[kernel] = solve(problem, gkba, sigma)
    return runs
