"""The figures of ranked kernels."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from ..harness.results.rankings import KernelCell, baseline_of, ranked_rows, rankings, trade_offs
from ..harness.results.section import Curves
from ..harness.results.style import literal, log_size_axis, panels, plain_log_ticks, shared_legend, styles

COLUMNS = {"scaling": "seconds", "speedup": "speedup", "limit": "share_of_limit"}
LONGEST_LABEL = 30


def sweep_figure(plot: str, cells: Sequence[KernelCell], all_curves: Sequence[Curves]) -> Figure | None:
    """Draw one panel per series, or return None if there is nothing to draw."""
    values = {cell.key: row[COLUMNS[plot]] for cell, row in ranked_rows(cells)}
    series = []
    for curves in all_curves:
        shown = {
            kernel: [cell for cell in curve.values() if values[cell.key] is not None]
            for kernel, curve in curves.by_candidate.items()
        }
        if shown := {kernel: points for kernel, points in shown.items() if points}:
            series.append((next(cell for cell in cells if cell.series_title == curves.title), shown))
    if not series:
        return None
    style, lines = styles(cell.kernel for cell in cells), {}
    figure, all_axes = panels(len(series), columns=2 if len(series) == 4 else 3)
    for axes, (first, shown) in zip(all_axes, sorted(series, key=lambda each: each[0].batch), strict=True):
        for kernel, points in shown.items():
            sizes = [cell.extent for cell in points]
            (lines[_label(kernel, cells)],) = axes.plot(sizes, [values[cell.key] for cell in points], **style[kernel])
            if plot == "scaling":
                axes.vlines(sizes, *zip(*(cell.interval for cell in points), strict=True), color=style[kernel]["color"])
        log_size_axis(axes, (cell.extent for points in shown.values() for cell in points), f"${first.size_name}$")
        axes.set_title(literal(first.series_title), fontsize="medium")
        if plot == "scaling":
            axes.set(ylabel=f"time per {first.per} (s)", yscale="log")
        elif plot == "speedup":
            baseline = baseline_of([cell for cell in cells if cell.benchmark == first.benchmark])
            axes.set_yscale("log")
            axes.set_ylabel(literal(textwrap.fill(f"speed-up over {baseline}", LONGEST_LABEL)))
            plain_log_ticks(axes.yaxis, "×")
        else:
            axes.axhline(1, color="grey", linestyle=":")
            axes.set_ylabel("share of the machine's limit")
            axes.set_ylim(bottom=0)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    shared_legend(figure, lines)
    return figure


def _label(kernel: str, cells: Sequence[KernelCell]) -> str:
    errors = [cell.error or 0.0 for cell in cells if cell.kernel == kernel and cell.approximate]
    return f"{kernel} (error up to {max(errors):.0e})" if errors else kernel


def trade_off_figure(cells: Sequence[KernelCell]) -> Figure | None:
    """Draw error against time, for each subject at the largest size with an approximate kernel."""
    with_any = [ranked for ranked in rankings(cells).values() if any(c.approximate and not c.handed_on for c in ranked)]
    with_any.sort(key=lambda ranked: (ranked[0].size, -ranked[0].batch))
    largest = {ranked[0].subject: ranked for ranked in with_any}
    if not largest:
        return None
    figure, all_axes = panels(len(largest), height=3.6)
    style, lines = styles(cell.kernel.partition(":")[0] for cell in cells), {}
    for axes, ranked in zip(all_axes, largest.values(), strict=True):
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
        axes.set(xscale="log", yscale="log", xlabel=f"time per {ranked[0].per} (s)", ylabel="relative error")
        low, high = axes.get_xlim()
        axes.set_xlim(low / 1.3, high * (high / low) ** 0.45)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(y=0.1)
        title = literal(ranked[0].series_title) + f", ${ranked[0].size_name}$ = {ranked[0].size}"
        axes.set_title(title, fontsize="medium")
    if lines:
        shared_legend(figure, lines)
    return figure
