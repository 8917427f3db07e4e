"""The paper's table and figures, with our numbers beside its own."""

import numpy as np
from matplotlib.figure import Figure

from ...display import Number, Table, duration, number, with_error
from ...propagating.run_figure import TIME_LABEL
from ...reporting.style import DASHES, log_size_axis, panels, shared_legend, styles
from ...results.statistics import local_slopes
from . import reproduction as paper
from .reproduction import CONTRACTIONS, FIT_RANGE, TUNED, Reproduction


def paper_tables(found: Reproduction) -> list[Table]:
    runtimes: list[list[str | Number]] = []
    for case, runs in found.transients.items():
        seconds = {kernel: run.settings["seconds"] for kernel, run in runs.items()}
        loops, contractions = paper.PUBLISHED_SECONDS[case]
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
    sizes = [size for size in paper.SCALING_SIZES if FIT_RANGE[0] <= size <= FIT_RANGE[1]]
    exponents: list[list[str | Number]] = [
        [
            kernel,
            with_error(*found.exponent(kernel), noisy=kernel in found.noisy),
            " ".join(f"{s:.1f}" for s in local_slopes(sizes, [found.scaling[kernel][size] for size in sizes])),
            " ".join(f"{rate / 1e9:.1f}" for size in sizes if (rate := found.flop_rate(kernel, size))),
        ]
        for kernel in found.kernels
    ]
    exponents.append(["paper, other hardware", with_error(*paper.PUBLISHED_EXPONENT), "", ""])
    titles = {found.loops: f"loops ({found.loops})", CONTRACTIONS: f"contractions ({CONTRACTIONS})"}
    headers = ["case", "steps", *(titles.get(kernel, kernel) for kernel in found.kernels), "gain"]
    headers += [f"gain of {TUNED}", "max Δρ", "paper, other hardware"]
    return [
        Table(f"Run times at N_b = 10, one thread, {paper.SCHEME} stepping as in the paper", headers, runtimes),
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
    axes.plot([], [], " ", label=f"paper, other hardware: {with_error(*paper.PUBLISHED_EXPONENT).text}")
    log_size_axis(axes, paper.SCALING_SIZES)
    axes.set(yscale="log", ylabel=f"methane, {found.scaling_steps} steps (s)")
    axes.legend(title="fitted exponent", fontsize="small")
    return figure
