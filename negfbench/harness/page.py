"""The self-contained HTML report, and the plots that `bench` saves beside its results."""

import base64
import io
from collections import defaultdict
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from os import PathLike
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

from ..arguments import listed
from ..display import Table, as_html
from ..errors import InputError
from ..host.files import atomic_write, user_path
from ..host.outputs import Outputs, Place, is_figure, is_report
from .history.report import history_figures, regressions, step_table
from .history.steps import Step, find_steps
from .history.stored import History, read_history
from .results.file import Results, with_short_paths
from .results.section import Plot, findings, sections
from .results.tables import (
    Sweeps,
    all_times,
    conditions,
    failure_tables,
    labelled,
    scaling_tables,
    side_by_side,
    timing_tables,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Folders = str | PathLike[str] | Sequence[str | PathLike[str]] | None

FIGURE_FORMATS = ("png", "svg", "pdf")
METHOD = (
    "A cell is one plugin on one workload, of size N or with N_b basis functions. Each was verified at the timed size. "
    "Its time is the best of several processes, and its noise says where another sweep would put it. "
    "Ratios come from turns taken side by side. The limit is set by the fewest flops known at the best rate, or by "
    "the bandwidth."
)
HISTORY_METHOD = (
    "A ring marks a real step. A hollow point is carried over, as its code did not change. A point that took no turns "
    "with another commit may have a bar, which is asv's 99 % interval. A yardstick is the time of a frozen DGEMM."
)


def figures(results: Results | Sequence[Results] | None, asv: Folders = None) -> dict[str, "Figure"]:
    """Return the report's matplotlib figures by name. `asv` is a folder of asv results, or a list, for the history.

    `results` are those of one sweep or a list of them, or None for a history alone.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> figure = nb.figures(results)["scaling"]
    >>> figure.savefig("scaling.png")
    """
    history = read_history(*_folders(asv))
    return _by_name(_plots(_sweeps(results))) | history_figures(history, find_steps(history))


def _sweeps(results: Results | Sequence[Results] | None) -> Sweeps:
    if not all(isinstance(each, Results) for each in listed(results)):
        raise InputError("a report takes Results, as `measure` or `load_results` give them, or a list of them")
    return labelled(listed(results))


def _folders(asv: Folders) -> list[Path]:
    return [user_path(each) for each in listed(asv or None)]


def _plots(sweeps: Sweeps) -> dict[Plot, "Figure"]:
    """Return the figures of the sweeps. With several, the same plot of each stands beside the others."""
    if len(sweeps) == 1:
        return next(iter(sweeps.values()))._plots()
    alike = defaultdict(list)
    for index, (label, results) in enumerate(sweeps.items(), 1):
        for plot, figure in results._plots().items():
            alike[plot.name].append(
                (plot._replace(name=f"{plot.name}-{index}", heading=f"{plot.heading}, on {label}"), figure)
            )
    return dict(each for drawn in alike.values() for each in drawn)


def _by_name(plots: Mapping[Plot, "Figure"]) -> dict[str, "Figure"]:
    return {plot.name: figure for plot, figure in plots.items()}


def write_report(
    results: Results | Sequence[Results] | None,
    path: str | PathLike[str],
    *,
    asv: Folders = None,
    figure_folder: str | PathLike[str] | None = None,
    fit_range: tuple[int, int] | None = None,
    force: bool = False,
) -> None:
    """Write one HTML page to `path` that works offline, from a sweep's results, a folder of asv results, or both.

    Lists of either show several machines side by side. With `figure_folder`, each figure is also saved as PNG, SVG and
    PDF. `fit_range` chooses the sizes of the fits. An earlier report or figure is replaced, and any other file only
    with `force`.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> nb.write_report(results, path="report.html")
    """
    sweeps, history = _sweeps(results), read_history(*_folders(asv))
    folder = None if figure_folder is None else user_path(figure_folder)
    with Outputs(force=force) as outputs:
        outputs.reserve([(page := user_path(path), is_report)])
        write_page(sweeps, history, find_steps(history), page, outputs, folder, fit_range)


def write_page(
    sweeps: Sweeps,
    history: History,
    steps: Sequence[Step],
    path: Path,
    outputs: Outputs,
    figure_folder: Path | None = None,
    fit_range: tuple[int, int] | None = None,
) -> None:
    """Write the page to a path that `outputs` has reserved. They may refuse the figures, before any is written."""
    from .results.style import save_figure

    if not sweeps and not history.order:
        raise InputError("a report needs results, a folder of asv results, or both")
    sweeps = {label: with_short_paths(results) for label, results in sweeps.items()}
    plots = _plots(sweeps)
    of_history = history_figures(history, steps)
    opening = []
    sections = [(plot.heading, _image(figure, plot.heading)) for plot, figure in plots.items()]
    where = {label: f", on {label}" if len(sweeps) > 1 else "" for label in sweeps}
    if len(sweeps) > 1:
        opening.append(("Machines", as_html(side_by_side(sweeps))))
        sections.insert(0, _section(all_times(sweeps)))
    for label, results in sweeps.items():
        opening.append((f"Findings{where[label]}", as_html([*findings(results), f"{conditions(results)}\n{METHOD}"])))
    if history.order:
        opening.append(("Latest regressions", as_html(regressions(history, steps))))
        images = [_image(figure, name) for name, figure in of_history.items()]
        sections.append(("History", "\n".join([as_html([HISTORY_METHOD]), *images])))
        sections += [_section(step_table("All steps", steps))] if steps else []
    for label, results in sweeps.items():
        tables = timing_tables(results) + scaling_tables(results, fit_range) + failure_tables(results)
        sections += [_section(table, where[label]) for table in (*tables, _provenance(results))]
    if figure_folder is not None:
        drawn = _by_name(plots) | of_history
        outputs.reserve([(figure_folder / f"{name}.{kind}", is_figure) for name in drawn for kind in FIGURE_FORMATS])
        for name, figure in drawn.items():
            save_figure(figure, figure_folder / name, FIGURE_FORMATS)

    links = "".join(f'<li><a href="#part-{n}">{escape(title)}</a></li>' for n, (title, _) in enumerate(sections))
    parts = [
        f"<h2>{escape(title)}</h2>{content}"
        for title, content in (*opening, ("Contents", f"<nav><ol>{links}</ol></nav>"))
    ]
    parts += [f'<h2 id="part-{n}">{escape(title)}</h2>{content}' for n, (title, content) in enumerate(sections)]
    template = Template((files(__package__) / "page.html").read_text("utf-8"))
    with atomic_write(path) as scratch:
        scratch.write_text(template.substitute(body="\n".join(parts)), "utf-8", errors="replace")


def _provenance(results: Results) -> Table:
    facts: dict[str, Any] = {"created": results.created, **results.machine, **results.settings}
    facts |= {key: value for key, value in results.software.items() if not isinstance(value, dict | list)}
    facts |= results.software.get("plugins", {})
    for name, build in results.software.get("builds", {}).items():
        facts |= {f"{name}, {key}": value for key, value in build.items()}
    rows = [
        [key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for key, value in facts.items()
        if value is not None
    ]
    return Table("Machine and software", ["item", "value"], rows)


def _image(figure: "Figure", description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="{source}">'


def _section(table: Table, where: str = "") -> tuple[str, str]:
    return table.title + where, f"<div>{table.html(sortable=True)}</div>"


def saved_plot_endings() -> list[str]:
    """Return what may follow the name of the results in the names of their plots."""
    saved = [plot.name for section in sections() for plot in section.plots if plot.saved]
    # The very first always leads.
    return ["", *(f"-{name}" for name in dict.fromkeys(saved) if name != saved[0])]


def save_plots(results: Results, stem: Path, place: Place) -> list[Path]:
    from .results.style import save_figure

    drawn, paths = results._plots(only_saved=True), []
    leading = next((plot for plot in drawn if plot.may_lead), None)
    for plot, figure in drawn.items():
        paths += save_figure(
            figure, stem if plot is leading else stem.with_name(f"{stem.name}-{plot.name}"), place=place
        )
    return paths
