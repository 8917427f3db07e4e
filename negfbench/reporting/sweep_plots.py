"""The plots of a sweep, as its sections draw them."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..results.file import Results
from ..results.section import Plot, sections
from .authorship import Place

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def drawn_plots(results: Results, only_saved: bool = False) -> dict[Plot, "Figure"]:
    """Of two with one name, the later is told apart by its section's."""
    drawn: dict[Plot, Figure] = {}
    for section, cells in results._sections():
        for plot in section.plots:
            if (plot.saved or not only_saved) and (figure := section.draw(plot.name, cells)):
                if plot.name in [each.name for each in drawn]:
                    plot = plot._replace(name=f"{plot.name}-{section.name}", heading=f"{plot.heading}: {section.name}")
                drawn[plot] = figure
    return drawn


def saved_plot_endings() -> list[str]:
    """What may follow the name of the results in the names of their plots."""
    saved = [plot.name for section in sections() for plot in section.plots if plot.saved]
    # The very first always leads.
    return ["", *(f"-{name}" for name in dict.fromkeys(saved) if name != saved[0])]


def save_plots(results: Results, stem: Path, place: Place) -> list[Path]:
    from .style import save_figure

    drawn, paths = drawn_plots(results, only_saved=True), []
    leading = next((plot for plot in drawn if plot.may_lead), None)
    for plot, figure in drawn.items():
        paths += save_figure(
            figure, stem if plot is leading else stem.with_name(f"{stem.name}-{plot.name}"), place=place
        )
    return paths
