"""The look that all figures share."""

import io
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter, NullLocator

from ...host.files import atomic_write
from ...host.outputs import FIGURE_MARK, Place, as_named, is_figure
from .section import sections

# Okabe and Ito's colours, which stay distinct for colour-blind readers, then darker extras.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255", "#999933")
MARKERS = "os^DvPX*hp"

DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

Styles = dict[str, dict[str, Any]]


class ShownFigure(Figure):
    """A figure that a notebook always shows. It shows a plain Figure only once pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with rc_context({"agg.path.chunksize": 10_000}):
            self.savefig(image, format="png")
        return image.getvalue()


def styles(names: Iterable[str]) -> Styles:
    ordered = sorted(set(names))
    usual = {name: colour for section in sections() for name, colour in section.colours.items()}
    numbers = {name: usual[name] for name in ordered if name in usual}
    taken = {number % len(COLOURS) for number in numbers.values()}
    free = (number for number in itertools.count() if number not in taken)
    numbers = {name: numbers[name] if name in numbers else next(free) for name in ordered}
    return {
        name: {"color": COLOURS[n % len(COLOURS)], "marker": MARKERS[n % len(MARKERS)], "markersize": 4}
        for name, n in numbers.items()
    }


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def panels(count: int, columns: int = 3, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = ShownFigure(figsize=(max(5.0, 3.7 * columns), height * rows + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        each.grid(alpha=0.25)
    return figure, axes


def log_size_axis(axes: Axes, sizes: Iterable[int], label: str = "$N_b$") -> None:
    ticks = sorted(set(sizes))
    ticks = ticks[:: math.ceil(len(ticks) / 10)]
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(ticks, [str(size) for size in ticks])
    axes.xaxis.set_minor_locator(NullLocator())


def plain_log_ticks(axis: Axis, unit: str = "") -> None:
    """Label the ticks with plain numbers, at 1, 2 and 5 where whole decades would be too few."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}{unit}"))
    axis.set_minor_formatter(NullFormatter())


def time_axis(axes: Axes, label: str) -> None:
    """Make the y axis one of seconds, with units at its ticks. It starts at 0, unless the times span a decade."""
    low, high = axes.dataLim.intervaly
    if high > 10 * low:
        axes.set(yscale="log", ylim=(low / (high / low) ** 0.1, high * (high / low) ** 0.1))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1.12 * high)
    axes.yaxis.set_major_formatter(EngFormatter("s"))
    axes.set_ylabel(label)


def shared_legend(figure: Figure, lines: dict[str, Any]) -> None:
    names = sorted(lines)
    columns = min(len(names), max(1, int(figure.get_figwidth() / max(1.5, 0.6 + 0.08 * max(map(len, names))))))
    labels = [literal(name) for name in names]
    # The panels keep their height, however many rows the legend has.
    figure.set_figheight(figure.get_figheight() + 0.21 * (math.ceil(len(names) / columns) - 1))
    figure.legend([lines[name] for name in names], labels, loc="outside upper center", ncols=columns, frameon=False)


def save_figure(figure: Figure, stem: Path, formats: Sequence[str] = ("png",), place: Place = as_named) -> list[Path]:
    paths = [place(stem.with_name(f"{stem.name}.{extension}"), is_figure) for extension in formats]
    for path, extension in zip(paths, formats, strict=True):
        # Journals ask for TrueType fonts in PDF, and Agg draws a very long curve only in chunks.
        with atomic_write(path) as scratch, rc_context({"pdf.fonttype": 42, "agg.path.chunksize": 10_000}):
            mark = {"Software" if extension == "png" else "Creator": FIGURE_MARK}
            figure.savefig(scratch, format=extension, dpi=150, metadata=mark)
    return paths
