"""Repeat the benchmarks of Tuovinen, Covito and Sentef, arXiv:1905.01180."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...harness.candidates import by_name
from ...harness.conditions import Conditions
from ...harness.passes import SAMPLING
from ...harness.runner import Runner
from ...harness.turns import time_in_turns
from ...propagating.run import Run
from ...registry.loading import registry
from ...results.cells import NOISY
from ...results.statistics import power_law
from ..propagation.call import RunCall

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
    # The paper's full runs are long enough to average over a machine's moods, and too long to repeat.
    passes = [transients + scaling, *[scaling if full else transients + scaling] * (PROCESSES - 1)]
    done, kernels = 0, [*(name for name in LOOP_KERNELS if name in registry().of("kernel")), CONTRACTIONS, TUNED]
    samples: dict[tuple[Shape, str], list[float]] = defaultdict(list)
    runs: dict[tuple[Shape, str], Run] = {}
    with Conditions(timeout=LONGEST_RUN_SECONDS) as conditions:
        runners = [conditions.runner(replace(by_name(PROPAGATOR), label=kernel)) for kernel in kernels]
        for shapes in passes:
            conditions.renew_workers()
            for shape in shapes:
                progress(done, sum(map(len, passes)))
                done += 1
                for kernel, (seconds, run) in _side_by_side(runners, conditions, *shape).items():
                    runs[shape, kernel] = run
                    samples[shape, kernel].append(seconds)
    runs = {key: replace(run, settings=run.settings | {"seconds": min(samples[key])}) for key, run in runs.items()}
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


def _side_by_side(
    runners: list[Runner], conditions: Conditions, name: str, size: int, steps: int
) -> dict[str, tuple[float, Run]]:
    case = registry().find("case", name)
    call = RunCall.of(case.build(size), case.dt, steps, options={"scheme": SCHEME})
    calls = {runner: replace(call, kernel=by_name(runner.label)) for runner in runners}
    found = {}
    for runner, timing in time_in_turns(calls, SAMPLING, conditions.core).items():
        if timing.failure:
            raise OSError(f"{PROPAGATOR} with {runner.label} failed on {name}: {timing.failure}")
        found[runner.label] = min(timing.samples).seconds, runner.worker.ask("trajectory")
    return found
