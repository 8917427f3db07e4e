"""The figure of timed runs."""

from collections import defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure

from ...reporting.style import literal, log_size_axis, panels, plain_log_ticks, shared_legend, styles
from .workload import RunCell, run_series


def propagator_figure(cells: Sequence[RunCell]) -> Figure | None:
    """Run time against N_t and N_b, and the work-precision diagram."""
    scalings = [(study, *item) for study in ("steps", "size") for item in run_series(cells, study).items()]
    precision: dict[str, dict[str, list[RunCell]]] = defaultdict(lambda: defaultdict(list))
    for run in cells:
        if run.ok and run.study == "precision" and run.error:
            precision[f"{run.case}, N_b = {run.size}, to t = {run.dt * run.steps:g}"][run.propagator].append(run)
    if not scalings and not precision:
        return None
    figure, all_axes = panels(len(scalings) + len(precision))
    style, lines = styles(run.propagator for run in cells), {}
    for axes, (study, title, by_name) in zip(all_axes, scalings, strict=False):
        for name, curve in by_name.items():
            (lines[name],) = axes.plot(list(curve), [run.seconds for run in curve.values()], **style[name])
            lows, highs = zip(*(run.interval for run in curve.values()), strict=True)
            axes.vlines(list(curve), lows, highs, color=style[name]["color"])
        log_size_axis(axes, (n for curve in by_name.values() for n in curve), "$N_t$" if study == "steps" else "$N_b$")
        axes.set(yscale="log", ylabel="run time (s)")
        plain_log_ticks(axes.yaxis)
        axes.set_title(literal(title).replace("N_b", "$N_b$"), fontsize="medium")
    for axes, (title, runs_by_name) in zip(all_axes[len(scalings) :], precision.items(), strict=True):
        for name, runs in runs_by_name.items():
            (lines[name],) = axes.loglog([run.seconds for run in runs], [run.error for run in runs], **style[name])
        plain_log_ticks(axes.xaxis)
        axes.set(xlabel="run time (s)", ylabel=r"error in $\rho$")
        axes.set_title(literal(title).replace("N_b", "$N_b$"), fontsize="medium")
    shared_legend(figure, lines)
    return figure
