"""Repeat the benchmarks of Tuovinen, Covito and Sentef, arXiv:1905.01180, with our numbers beside the paper's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..display import Number, Table, duration, number, with_error
from ..errors import Failed
from ..harness.candidates.finding import by_name
from ..harness.results.cells import NOISY, local_slopes, power_law
from ..harness.results.style import DASHES, log_size_axis, panels, shared_legend, styles
from ..harness.timing.conditions import Conditions
from ..harness.timing.runner import Runner
from ..harness.timing.suite import Workload
from ..harness.timing.sweep import timed_in_passes
from ..harness.timing.turns import Timing
from ..physics.run.figure import TIME_LABEL
from ..physics.run.run import Run
from ..registry.loading import registry
from .runs import RunCall, RunCell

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
    """The runs, by case and then kernel."""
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
        """Return the largest difference in ρ between any kernel and the loops, on this case."""
        runs = self.transients[case]
        return max(float(np.abs(run.rho - runs[self.loops].rho).max()) for run in runs.values())

    def flop_rate(self, kernel: str, size: int) -> float | None:
        """Return the kernel's own flops per second over a scaling run, which evaluates 2 (n + 1) Σ in step n."""
        flops = registry().find("kernel", kernel).flops
        if flops is None:
            return None
        interaction = registry().find("case", "methane").build(size).system.interaction
        evaluations = self.scaling_steps * (self.scaling_steps + 3)
        return float(evaluations * flops(interaction) / self.scaling[kernel][size])


def reproduce(full: bool, progress: Callable[[int, int], None], shorten: float = 1.0) -> Reproduction:
    """Time the paper's runs with each kernel, at its own step counts if `full`. `shorten` scales all step counts."""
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
                raise Failed(f"{PROPAGATOR} with {runner.label} failed on {shape[0]}: {cell.detail}")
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
    """Tell whether no second process bears the best time out."""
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


def paper_tables(found: Reproduction) -> list[Table]:
    runtimes: list[list[str | Number]] = []
    for case, runs in found.transients.items():
        seconds = {kernel: run.settings["seconds"] for kernel, run in runs.items()}
        loops, contractions = PUBLISHED_SECONDS[case]
        runtimes.append(
            [
                case,
                number(runs[found.loops].settings["steps"]),
                *(duration(seconds[kernel]) for kernel in found.kernels),
                number(seconds[found.loops] / seconds[CONTRACTIONS], "{:.2f}"),
                number(seconds[found.loops] / seconds[TUNED], "{:.2f}"),
                number(found.difference(case), "{:.0e}"),
                f"{loops} s / {contractions} s = {loops / contractions:.2f}",
            ]
        )
    sizes = [size for size in SCALING_SIZES if FIT_RANGE[0] <= size <= FIT_RANGE[1]]
    exponents: list[list[str | Number]] = [
        [
            kernel,
            with_error(*found.exponent(kernel), noisy=kernel in found.noisy),
            " ".join(f"{s:.1f}" for s in local_slopes(sizes, [found.scaling[kernel][size] for size in sizes])),
            " ".join(f"{rate / 1e9:.1f}" for size in sizes if (rate := found.flop_rate(kernel, size))),
        ]
        for kernel in found.kernels
    ]
    exponents.append(["paper, other hardware", with_error(*PUBLISHED_EXPONENT), "", ""])
    titles = {found.loops: f"loops ({found.loops})", CONTRACTIONS: f"contractions ({CONTRACTIONS})"}
    headers = ["case", "steps", *(titles.get(kernel, kernel) for kernel in found.kernels), "gain"]
    headers += [f"gain of {TUNED}", "max Δρ", "paper, other hardware"]
    return [
        Table(f"Run times at N_b = 10, one thread, {SCHEME} stepping as in the paper", headers, runtimes),
        Table(
            f"Scaling of methane over N_b = {FIT_RANGE[0]} to {FIT_RANGE[1]}, {found.scaling_steps} steps",
            ["kernel", "exponent", "local slopes", "GFLOP/s at each N_b"],
            exponents,
        ),
    ]


def transients_figure(found: Reproduction) -> Figure:
    figure, all_axes = panels(len(found.transients), height=3.4)
    style, lines = styles(found.kernels), {}
    for axes, (case, runs) in zip(all_axes, found.transients.items(), strict=True):
        loops = runs[found.loops].occupations
        orbital = int(np.ptp(loops, axis=0).argmax())
        inset = axes.inset_axes((0.56, 0.69, 0.41, 0.22))
        for (kernel, run), dashes in zip(runs.items(), DASHES, strict=False):
            curve, colour = run.occupations[:, orbital], style[kernel]["color"]
            (lines[kernel],) = axes.plot(run.times, curve, dashes, color=colour)
            if kernel != found.loops:
                difference = np.abs(curve - loops[:, orbital]) / np.abs(loops[:, orbital]).max()
                inset.plot(run.times, 1e15 * difference, color=colour, linewidth=0.6)
        inset.set_title(r"relative difference / $10^{-15}$", fontsize=7, pad=2)
        inset.tick_params(labelsize=6)
        bottom, top = axes.get_ylim()
        axes.set_yticks([tick for tick in axes.get_yticks() if bottom <= tick <= top])
        axes.set(title=case, xlabel=TIME_LABEL, ylabel=rf"$\rho_{{{orbital},{orbital}}}$")
        axes.set_ylim(bottom, top + 0.6 * (top - bottom))
    shared_legend(figure, lines)
    return figure


def scaling_figure(found: Reproduction) -> Figure:
    figure, (axes,) = panels(1, height=3.8)
    for kernel, style in styles(found.kernels).items():
        curve, (exponent, error) = found.scaling[kernel], found.exponent(kernel)
        label = f"{kernel}: {with_error(exponent, error).text}"
        axes.plot(list(curve), list(curve.values()), linestyle="", label=label, **style)
        sizes = np.array([size for size in curve if FIT_RANGE[0] <= size <= FIT_RANGE[1]])
        prefactor = np.exp(np.mean(np.log([curve[size] / size**exponent for size in sizes])))
        axes.plot(sizes, prefactor * sizes**exponent, color=style["color"], linewidth=1)
    axes.plot([], [], " ", label=f"paper, other hardware: {with_error(*PUBLISHED_EXPONENT).text}")
    log_size_axis(axes, SCALING_SIZES)
    axes.set(yscale="log", ylabel=f"methane, {found.scaling_steps} steps (s)")
    axes.legend(title="fitted exponent", fontsize="small")
    return figure
