"""Figures of a sweep."""

from collections import defaultdict

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from ..measuring.cells import RunCell, series_title
from ..measuring.results import Results
from ..measuring.scaling import curves, run_series
from ..measuring.trade_offs import trade_offs
from .result_tables import kernel_labels
from .style import literal, log_size_axis, panels, plain_log_ticks, shared_legend, styles

QUANTITIES = {
    "scaling": ("seconds", "time per Σ (s)"),
    "speedup": ("speedup", "speed-up over einsum"),
    "limit": ("share_of_limit", "share of the machine's limit"),
}


def sweep_figure(results: Results, name: str) -> Figure | None:
    """One panel per interaction and batch length, or None if there is nothing to draw."""
    column, label = QUANTITIES[name]
    series = curves(results, column)
    if not series:
        return None
    style = styles(cell.kernel for cell in results.cells)
    low, high = curves(results, "seconds_low"), curves(results, "seconds_high")
    figure, all_axes = panels(len(series), columns=2 if len(series) == 4 else 3)
    lines = {}
    for axes, key in zip(all_axes, sorted(series, key=lambda key: key[1]), strict=True):
        for kernel, curve in series[key].items():
            (lines[kernel],) = axes.plot(list(curve), list(curve.values()), **style[kernel])
            if name == "scaling":
                lows, highs = (list(each[key][kernel].values()) for each in (low, high))
                axes.vlines(list(curve), lows, highs, color=style[kernel]["color"])
        log_size_axis(axes, (size for curve in series[key].values() for size in curve))
        axes.set_title(literal(series_title(*key)), fontsize="medium")
        axes.set(ylabel=label, yscale="linear" if name == "limit" else "log")
        if name == "limit":
            axes.axhline(1, color="grey", linestyle=":")
            axes.set_ylim(bottom=0)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        elif name == "speedup":
            plain_log_ticks(axes.yaxis, "×")
    label_of = kernel_labels(results)
    shared_legend(figure, {label_of.get(kernel, kernel): line for kernel, line in lines.items()})
    return figure


def trade_off_figure(results: Results) -> Figure | None:
    """Error against time, for each interaction at the largest N_b with an approximate kernel."""
    rankings = sorted(results.rankings().items(), key=lambda item: (item[0][1], -item[0][2]))
    largest = {
        group[0]: (group, ranked)
        for group, ranked in rankings
        if any(c.approximate and not c.handed_on for c in ranked)
    }
    if not largest:
        return None
    figure, all_axes = panels(len(largest), height=3.6)
    style, lines = styles(cell.kernel.partition(":")[0] for cell in results.cells), {}
    for axes, ((interaction, size, batch), ranked) in zip(all_axes, largest.values(), strict=True):
        by_kernel = defaultdict(list)
        for each in trade_offs(ranked):
            name, _, setting = each.cell.kernel.partition(":")
            if each.cell.handed_on or not each.cell.error:
                continue
            by_kernel[name].append(point := (each.cell.seconds, each.cell.error))
            axes.annotate(literal(setting), point, xytext=(7, 2), textcoords="offset points", fontsize="x-small")
            if each.best:
                (lines["best at its error"],) = axes.plot(*point, "o", markersize=11, color="black", fillstyle="none")
        for name, points in by_kernel.items():
            (lines[name],) = axes.plot(*zip(*sorted(points), strict=True), **style[name])
        if not ranked[0].approximate:
            lines["fastest exact kernel"] = axes.axvline(ranked[0].seconds, color="grey", linestyle=":")
        axes.set(xscale="log", yscale="log", xlabel="time per Σ (s)", ylabel="error of Σ")
        low, high = axes.get_xlim()
        axes.set_xlim(low / 1.3, high * (high / low) ** 0.45)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(y=0.1)
        axes.set_title(literal(series_title(interaction, batch)) + f", $N_b$ = {size}", fontsize="medium")
    if lines:
        shared_legend(figure, lines)
    return figure


def propagator_figure(results: Results) -> Figure | None:
    """Run time against N_t and N_b, and the work-precision diagram."""
    scalings = [(study, *item) for study in ("steps", "size") for item in run_series(results, study).items()]
    precision: dict[str, dict[str, list[RunCell]]] = defaultdict(lambda: defaultdict(list))
    for run in results.runs:
        if run.ok and run.study == "precision" and run.error:
            precision[f"{run.case}, N_b = {run.size}, to t = {run.dt * run.steps:g}"][run.propagator].append(run)
    if not scalings and not precision:
        return None
    figure, all_axes = panels(len(scalings) + len(precision))
    style, lines = styles(run.propagator for run in results.runs), {}
    for axes, (study, title, by_name) in zip(all_axes, scalings, strict=False):
        for name, curve in by_name.items():
            (lines[name],) = axes.plot(list(curve), [run.seconds for run in curve.values()], **style[name])
            lows, highs = zip(*(run.interval for run in curve.values()), strict=True)
            axes.vlines(list(curve), lows, highs, color=style[name]["color"])
        log_size_axis(axes, (n for curve in by_name.values() for n in curve), "$N_t$" if study == "steps" else "$N_b$")
        axes.set(yscale="log", ylabel="run time (s)")
        plain_log_ticks(axes.yaxis)
        axes.set_title(literal(title.rpartition(",")[0]).replace("N_b", "$N_b$"), fontsize="medium")
    for axes, (title, runs_by_name) in zip(all_axes[len(scalings) :], precision.items(), strict=True):
        for name, runs in runs_by_name.items():
            (lines[name],) = axes.loglog([run.seconds for run in runs], [run.error for run in runs], **style[name])
        plain_log_ticks(axes.xaxis)
        axes.set(xlabel="run time (s)", ylabel=r"error in $\rho$")
        axes.set_title(literal(title).replace("N_b", "$N_b$"), fontsize="medium")
    shared_legend(figure, lines)
    return figure
