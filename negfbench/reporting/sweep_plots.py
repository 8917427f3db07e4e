"""The plots that `bench` saves beside its results."""

from pathlib import Path

from ..results.file import Results
from ..results.section import sections
from .authorship import Place


def saved_plot_endings() -> list[str]:
    """What may follow the name of the results in the names of their plots."""
    saved = [plot.name for section in sections() for plot in section.plots if plot.saved]
    # The very first always leads.
    return ["", *(f"-{name}" for name in dict.fromkeys(saved) if name != saved[0])]


def save_plots(results: Results, stem: Path, place: Place) -> list[Path]:
    from .style import save_figure

    drawn, paths = results._plots(only_saved=True), []
    leading = next((plot for plot in drawn if plot.may_lead), None)
    for plot, figure in drawn.items():
        paths += save_figure(
            figure, stem if plot is leading else stem.with_name(f"{stem.name}-{plot.name}"), place=place
        )
    return paths
