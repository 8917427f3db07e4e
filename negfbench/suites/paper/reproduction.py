"""Repeat the benchmarks of Tuovinen, Covito and Sentef, arXiv:1905.01180."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...harness.candidates import by_name
from ...harness.conditions import Conditions
from ...harness.passes import timed_in_passes
from ...harness.runner import Runner
from ...harness.turns import Timing
from ...harness.workload import Workload
from ...propagating.run import Run
from ...registry.loading import registry
from ...results.cells import NOISY
from ...results.statistics import power_law
from ..propagation.call import RunCall
from ..propagation.workload import RunCell

# The first that is available stands for the paper's loops.
LOOP_KERNELS = ("cpp", "numba")
CONTRACTIONS, TUNED = "einsum", "gemm"
PROPAGATOR, SCHEME = "gkba", "plain"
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

Shape = tuple[str, int, int]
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
    transients: list[Shape] = [
        (name, registry().find("case", name).size, max(2, round(shorten * count))) for name, count in steps.items()
    ]
    scaling: list[Shape] = [("methane", size, scaling_steps) for size in SCALING_SIZES]
    kernels = [*(name for name in LOOP_KERNELS if name in registry().of("kernel")), CONTRACTIONS, TUNED]
    with Conditions(timeout=LONGEST_RUN_SECONDS) as conditions:
        runners = [conditions.runner(replace(by_name(PROPAGATOR), label=kernel)) for kernel in kernels]
        workloads = {shape: _PaperRuns(runners, *shape) for shape in transients + scaling}
        # The paper's full runs are long enough to average over a machine's moods, and too long to repeat.
        once = transients if full else []
        cells = timed_in_passes([workloads[shape] for shape in once], conditions, 1, progress)
        cells |= timed_in_passes(
            [workloads[shape] for shape in workloads if shape not in once], conditions, PROCESSES, progress
        )
    samples, runs = {}, {}
    for shape, workload in workloads.items():
        for runner, blank in workload.blanks.items():
            if not (cell := cells[blank.key]).ok:
                raise OSError(f"{PROPAGATOR} with {runner.label} failed on {shape[0]}: {cell.detail}")
            run, samples[shape, runner.label] = workload.runs[runner], cell.samples
            runs[shape, runner.label] = replace(run, settings=run.settings | {"seconds": min(cell.samples)})
    return Reproduction(
        transients={shape[0]: {kernel: runs[shape, kernel] for kernel in kernels} for shape in transients},
        scaling={kernel: {shape[1]: min(samples[shape, kernel]) for shape in scaling} for kernel in kernels},
        scaling_steps=scaling_steps,
        disagreement=max(
            float(np.abs(run.rho - runs[shape, kernels[0]].rho).max()) for (shape, _), run in runs.items()
        ),
        noisy={k for shape in scaling if FIT_RANGE[0] <= shape[1] for k in kernels if _is_noisy(samples[shape, k])},
    )


def _is_noisy(seconds: list[float]) -> bool:
    """Whether no second process bears the best one out."""
    best, second, *_ = sorted(seconds)
    return second > (1 + NOISY) * best


@dataclass(frozen=True, kw_only=True)
class _PaperCell(RunCell):
    # Each of its few processes counts.
    long_call_seconds = math.inf


class _PaperRuns(Workload):
    """One run with each kernel. The runs are kept, since the paper's own test is that they agree."""

    limit = math.inf

    def __init__(self, runners: list[Runner], name: str, size: int, steps: int) -> None:
        case = registry().find("case", name)
        cell = partial(_PaperCell, case=name, study="paper", size=size, steps=steps, dt=case.dt, status="ok")
        self.blanks = {runner: cell(propagator=runner.label) for runner in runners}
        self.runs: dict[Runner, Run] = {}
        self._call = RunCall.of(case.build(size), case.dt, steps, options={"scheme": SCHEME})

    def call(self, runner: Runner) -> RunCall:
        return replace(self._call, kernel=by_name(runner.label))

    def fields(self, runner: Runner, timing: Timing, earlier: Any) -> dict[str, Any]:
        self.runs[runner] = runner.worker.ask("trajectory")
        return {}
