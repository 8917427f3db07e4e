"""Which approximation buys how much accuracy, for how much time."""

from collections import defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ...reporting.style import literal, panels, plain_log_ticks, shared_legend, styles
from .workload import DiagramCell


def diagram_figure(all_cells: Sequence[DiagramCell]) -> Figure | None:
    """Error and time against the coupling, in a row for each case and size. A cross marks a ρ that is unphysical."""
    rows: dict[tuple[str, int, float], dict[str, list[DiagramCell]]] = defaultdict(lambda: defaultdict(list))
    for cell in sorted(all_cells, key=lambda cell: cell.coupling):
        if cell.ok and cell.error:
            rows[cell.case, cell.size, cell.duration][cell.solver].append(cell)
    if not rows:
        return None
    figure, all_axes = panels(2 * len(rows), columns=2, height=3.3)
    figure.set_figwidth(8.5)
    style, lines = styles(cell.solver for cell in all_cells), {}
    for ((case, size, duration), curves), errors, times in zip(
        rows.items(), all_axes[::2], all_axes[1::2], strict=True
    ):
        for name, cells in curves.items():
            couplings, look = [cell.coupling for cell in cells], style[name]
            (lines[cells[0].candidate],) = errors.loglog(couplings, [cell.error for cell in cells], **look)
            times.loglog(couplings, [cell.seconds for cell in cells], **look)
            times.vlines(couplings, *zip(*(cell.interval for cell in cells), strict=True), color=look["color"])
            for cell in [cell for cell in cells if cell.unphysical]:
                (lines["occupations leave [0, 1]"],) = errors.plot(
                    cell.coupling, cell.error or 0, "x", color="black", markersize=8
                )
        ticks = sorted({cell.coupling for cells in curves.values() for cell in cells})
        for axes, label in ((errors, r"largest error in $\rho$, against exact"), (times, "run time (s)")):
            axes.set(xlabel="factor on the interaction", ylabel=label)
            axes.set_title(literal(case) + f", $N_b$ = {size}, to t = {duration:g}", fontsize="medium")
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.xaxis.set_minor_locator(NullLocator())
        plain_log_ticks(times.yaxis)
    shared_legend(figure, lines)
    return figure
