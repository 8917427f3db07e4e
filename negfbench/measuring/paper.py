"""Repeat the benchmarks of Tuovinen, Covito and Sentef, arXiv:1905.01180."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..propagating.trajectory import Run
from ..registry.loading import registry
from ..timing.entrant import Entrant
from ..timing.heat import run_heat
from ..timing.plugin import installed_plugin
from ..timing.run_workload import RunWorkload
from .cells import NOISY
from .conditions import Conditions
from .passes import PACE
from .statistics import power_law

# The first that is available stands for the paper's loops.
LOOP_KERNELS = ("cpp", "numba")
CONTRACTIONS, TUNED = "einsum", "gemm"
SCHEME = "plain"
PUBLISHED_HARDWARE = "Intel Core i5-4460, one core"
PUBLISHED_SECONDS = {"hubbard": (177, 164), "ohno": (1213, 731), "methane": (1527, 1333)}
PUBLISHED_EXPONENT = (4.34, 0.17)
FIT_RANGE = (14, 24)
SCALING_SIZES = (6, 8, 10, 12, 14, 16, 18, 20, 22, 24)

SHORT_STEPS = {"hubbard": 2000, "ohno": 800, "methane": 200}
# The paper gives no step count for its scaling figure. With 1000 steps it would take days.
SCALING_STEPS = {False: 12, True: 40}
PROCESSES = 2
LONGEST_RUN_SECONDS = 86400.0

Job = tuple[str, int, int]
"""Case, N_b and steps."""


@dataclass(frozen=True)
class Reproduction:
    transients: dict[str, dict[str, Run]]
    """By case, then kernel."""
    scaling: dict[str, dict[int, float]]
    """Seconds for a methane run, by kernel, then N_b."""
    scaling_steps: int
    disagreement: float
    """The largest difference in ρ between a kernel and the loops, in any timed run."""
    noisy: set[str]
    """The kernels whose exponent rests on a time that did not repeat."""

    @property
    def kernels(self) -> list[str]:
        return list(self.scaling)

    @property
    def loops(self) -> str:
        return self.kernels[0]

    def exponent(self, kernel: str) -> tuple[float, float | None]:
        sizes = [size for size in self.scaling[kernel] if FIT_RANGE[0] <= size <= FIT_RANGE[1]]
        return power_law(sizes, [self.scaling[kernel][size] for size in sizes])

    def difference(self, case: str) -> float:
        """The largest difference in ρ between any kernel and the loops."""
        runs = self.transients[case]
        return max(float(np.abs(run.rho - runs[self.loops].rho).max()) for run in runs.values())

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
    transients: list[Job] = [
        (name, registry().find("case", name).size, max(2, round(shorten * count))) for name, count in steps.items()
    ]
    scaling: list[Job] = [("methane", size, scaling_steps) for size in SCALING_SIZES]
    # The paper's full runs are long enough to average over a machine's moods, and too long to repeat.
    passes = [transients + scaling, *[scaling if full else transients + scaling] * (PROCESSES - 1)]
    done, kernels = 0, [*(name for name in LOOP_KERNELS if name in registry().records["kernel"]), CONTRACTIONS, TUNED]
    samples: dict[tuple[Job, str], list[float]] = defaultdict(list)
    runs: dict[tuple[Job, str], Run] = {}
    with Conditions(timeout=LONGEST_RUN_SECONDS) as conditions:
        entrants = [Entrant(kernel, installed_plugin("propagator", "gkba"), conditions.worker()) for kernel in kernels]
        for jobs in passes:
            conditions.renew_workers()
            for job in jobs:
                progress(done, sum(map(len, passes)))
                done += 1
                for kernel, (seconds, run) in _side_by_side(entrants, conditions, *job).items():
                    runs[job, kernel] = run
                    samples[job, kernel].append(seconds)
    runs = {key: replace(run, settings=run.settings | {"seconds": min(samples[key])}) for key, run in runs.items()}
    return Reproduction(
        transients={job[0]: {kernel: runs[job, kernel] for kernel in kernels} for job in transients},
        scaling={kernel: {job[1]: min(samples[job, kernel]) for job in scaling} for kernel in kernels},
        scaling_steps=scaling_steps,
        disagreement=max(float(np.abs(run.rho - runs[job, kernels[0]].rho).max()) for (job, _), run in runs.items()),
        noisy={k for job in scaling if FIT_RANGE[0] <= job[1] for k in kernels if _is_noisy(samples[job, k])},
    )


def _is_noisy(seconds: list[float]) -> bool:
    """Whether no second process bears the best one out."""
    best, second, *_ = sorted(seconds)
    return second > (1 + NOISY) * best


def _side_by_side(
    entrants: list[Entrant], conditions: Conditions, name: str, size: int, steps: int
) -> dict[str, tuple[float, Run]]:
    case = registry().find("case", name)
    workload = RunWorkload.of(case.build(size), case.dt, steps, options={"scheme": SCHEME})
    workloads = {entrant: replace(workload, kernel=installed_plugin("kernel", entrant.label)) for entrant in entrants}
    found = {}
    for entrant, outcome in run_heat(workloads, PACE, conditions.core).items():
        if outcome.failure:
            raise OSError(f"gkba with {entrant.label} failed on {name}: {outcome.failure}")
        found[entrant.label] = min(outcome.samples).seconds, entrant.worker.ask("trajectory")
    return found
